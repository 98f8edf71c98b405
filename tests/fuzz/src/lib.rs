//! The fuzz targets, as plain functions that libFuzzer and the seeded tests both call.

pub mod configuration;
pub mod fpm;
pub mod packets;
pub mod state;
pub mod zapi;

mod tables;

// The ports crate keeps its frame parsers private, so their source is compiled here too.
#[path = "../../../dataplane/ports/src/checksum.rs"]
mod checksum;
#[allow(dead_code, reason = "only the parser is of use here")]
#[path = "../../../dataplane/ports/src/dpdk/classifier.rs"]
mod classifier;
#[allow(dead_code, reason = "only the parsers are of use here")]
#[path = "../../../dataplane/ports/src/headers.rs"]
mod headers;
mod attachment {
    pub const VLAN_IDS: u16 = 4096;
}

use std::path::{Path, PathBuf};
use std::{env, fs};

pub struct Target {
    pub name: &'static str,
    /// Panics on a fault, and returns whether the parser took the input as valid.
    pub check: fn(&[u8]) -> bool,
    /// Valid inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

impl Target {
    /// The inputs that once showed a fault.
    pub fn findings(&self) -> Vec<Vec<u8>> {
        let is_ours = |path: &PathBuf| path.extension().is_some_and(|it| it == self.name);
        let files = entries(&in_package("findings")).into_iter();
        files.filter(is_ours).map(read).collect()
    }

    /// Writes the seeds and findings into the first directory on libFuzzer's command line.
    pub fn seed_corpus(&self) {
        let mut arguments = env::args_os().skip(1).map(PathBuf::from);
        let Some(corpus) = arguments.find(|path| path.is_dir()) else {
            return;
        };
        for (number, input) in (self.seeds)().iter().chain(&self.findings()).enumerate() {
            fs::write(corpus.join(format!("seed-{number}")), input).expect("a writable corpus");
        }
    }

    /// Checks each file on the command line.
    pub fn replay(&self) {
        for path in env::args().skip(1) {
            let is_valid = (self.check)(&read(&path));
            println!("{path}: {}", if is_valid { "taken" } else { "refused" });
        }
    }
}

/// A target's program: libFuzzer's under `cargo fuzz`, and otherwise [`Target::replay`].
#[macro_export]
macro_rules! program {
    ($target:expr) => {
        #[cfg(fuzzing)]
        libfuzzer_sys::fuzz_target!(init: $target.seed_corpus(), |input: &[u8]| {
            ($target.check)(input);
        });

        #[cfg(not(fuzzing))]
        fn main() {
            $target.replay();
        }
    };
}

fn in_package(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// In order, so that a seeded run is the same everywhere.
fn entries(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory);
    let entries = entries.unwrap_or_else(|error| panic!("{}: {error}", directory.display()));
    let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
}

fn read(path: impl AsRef<Path>) -> Vec<u8> {
    let path = path.as_ref();
    fs::read(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}
