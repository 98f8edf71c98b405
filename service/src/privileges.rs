//! Giving up the capabilities that only start-up needs.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use anyhow::{Context, Result, ensure};
use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::unistd::{AccessFlags, faccessat};
pub use rustix::thread::CapabilitySet;
use rustix::thread::capabilities;
use tracing::warn;

use crate::sys;

/// How long the other threads get to follow.
const CONFINE_TIMEOUT: Duration = Duration::from_secs(5);

/// What a daemon goes on needing once it has started.
pub struct Needs<'a> {
    pub capabilities: CapabilitySet,
    /// If only root's privilege opens one of these, that is kept too.
    pub writes_in: Option<&'a Path>,
    pub reads: Option<&'a Path>,
}

impl Needs<'_> {
    /// Takes every other capability from every thread, for good. A failure is logged.
    pub fn drop_the_rest(&self) {
        if let Err(error) = self.to_keep().and_then(confine_all_threads) {
            warn!("cannot drop unneeded capabilities: {error:#}");
        }
    }

    fn to_keep(&self) -> Result<CapabilitySet> {
        let (held, mut kept) = (capabilities(None)?.permitted, self.capabilities);
        // Linux takes CAP_SYS_ADMIN in place of these two.
        if (kept - held).intersects(CapabilitySet::BPF | CapabilitySet::PERFMON) {
            kept |= CapabilitySet::SYS_ADMIN;
        }
        let (read_all, change_all) = (CapabilitySet::DAC_READ_SEARCH, CapabilitySet::DAC_OVERRIDE);
        let change = AccessFlags::R_OK | AccessFlags::W_OK | AccessFlags::X_OK;
        for (path, access) in [(self.writes_in, change), (self.reads, AccessFlags::R_OK)] {
            let Some(path) = path else { continue };
            for extra in [CapabilitySet::empty(), read_all, change_all] {
                if is_open_with((kept | extra) & held, path, access)? {
                    kept |= extra;
                    break;
                }
            }
        }
        Ok(kept & held)
    }
}

/// Asks Linux, on a thread that has only these capabilities.
fn is_open_with(capabilities: CapabilitySet, path: &Path, access: AccessFlags) -> io::Result<bool> {
    thread::scope(|scope| {
        let trial = thread::Builder::new().spawn_scoped(scope, || {
            sys::confine_this_thread(capabilities);
            faccessat(AT_FDCWD, path, access, AtFlags::AT_EACCESS).is_ok()
        })?;
        Ok(trial.join().unwrap_or(false))
    })
}

/// A thread may start another meanwhile, so the list is read until all in it are confined.
fn confine_all_threads(kept: CapabilitySet) -> Result<()> {
    sys::confine_this_thread(kept);
    let (start, mut asked) = (Instant::now(), BTreeSet::new());
    loop {
        let mut unconfined = Vec::new();
        for entry in fs::read_dir("/proc/self/task").context("cannot read /proc")? {
            let entry = entry?;
            // A thread that has ended needs nothing.
            let Ok(status) = fs::read(entry.path().join("status")) else {
                continue;
            };
            let number = |key| number_in(&String::from_utf8_lossy(&status), key);
            if number("CapPrm")? & !kept.bits() != 0 || number("NoNewPrivs")? == 0 {
                unconfined.push(entry.file_name().to_string_lossy().parse()?);
            }
        }
        if unconfined.is_empty() {
            return Ok(());
        }
        ensure!(
            start.elapsed() < CONFINE_TIMEOUT,
            "threads {unconfined:?} keep theirs"
        );
        for thread in unconfined.into_iter().filter(|&it| asked.insert(it)) {
            match sys::confine_thread(thread, kept) {
                Err(error) if error.raw_os_error() != Some(libc::ESRCH) => return Err(error.into()),
                _ => {}
            }
        }
        thread::sleep(Duration::from_millis(1));
    }
}

fn number_in(status: &str, key: &str) -> Result<u64> {
    let mut lines = status.lines();
    let value = lines.find_map(|line| line.strip_prefix(key)?.strip_prefix(':'));
    let value = value.with_context(|| format!("/proc shows no {key}"))?;
    Ok(u64::from_str_radix(value.trim(), 16)?)
}
