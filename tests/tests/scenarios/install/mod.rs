//! What a user installs works outside the checkout.

mod completions;
mod configuration;
mod docker_lab;
mod manual;
mod package;
mod programs;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;
use std::{env, fs};

use holdfast_tests::{binary, command, run, scratch_dir};
use tempfile::TempDir;

const DAEMONS: [&str; 2] = ["holdfastd", "holdfast-rib"];

fn in_checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// A path in the unpacked package: `$HOLDFAST_DEB`, or one made of the programs under test.
fn packaged(path: &str) -> PathBuf {
    static UNPACKED: OnceLock<TempDir> = OnceLock::new();
    let dir = UNPACKED.get_or_init(|| {
        let dir = scratch_dir();
        let package = env::var("HOLDFAST_DEB").unwrap_or_else(|_| build_package(dir.path()));
        let mut unpack = command("dpkg-deb --raw-extract");
        run(unpack.arg(package).arg(dir.path().join("root")), "").success();
        dir
    });
    dir.path().join("root").join(path.trim_start_matches('/'))
}

fn build_package(output: &Path) -> String {
    let mut build = Command::new(in_checkout("scripts/build-deb.sh"));
    build.arg(binary("holdfastd").parent().unwrap()).arg(output);
    let path = run(build.env("COMPRESSION", "none"), "").success();
    path.trim().into()
}

fn packaged_text(path: &str) -> String {
    fs::read_to_string(packaged(path)).unwrap_or_else(|error| panic!("{path}: {error}"))
}

fn packaged_program(name: &str) -> Command {
    let dir = if name == "holdfast" { "bin" } else { "sbin" };
    Command::new(packaged(&format!("/usr/{dir}/{name}")))
}

/// Every long flag that a daemon's help names.
fn flags_of(daemon: &str) -> Vec<String> {
    let help = run(packaged_program(daemon).arg("--help"), "").success();
    let words = help.split(|it: char| !it.is_alphanumeric() && !"-_".contains(it));
    let flags = words.filter(|word| word.starts_with("--"));
    let flags: Vec<String> = flags.map(Into::into).collect();
    assert!(flags.contains(&"--run-dir".into()), "{help}");
    flags
}

/// Every object that `holdfast help` lists.
fn objects() -> Vec<String> {
    let help = run(packaged_program("holdfast").arg("help"), "").success();
    let lines = help.lines().skip_while(|line| *line != "Objects:").skip(1);
    let names = lines.map_while(|line| line.split_whitespace().next());
    let objects: Vec<String> = names.map(Into::into).collect();
    assert!(objects.contains(&"route".into()), "{help}");
    objects
}
