//! What the command line says with no daemon to ask.

use std::process::Command;

use holdfast_tests::{Finished, binary, run, scratch_dir};

fn holdfast(words: &str) -> Finished {
    let empty = scratch_dir();
    let mut command = Command::new(binary("holdfast"));
    command.arg("--run-dir").arg(empty.path());
    run(command.args(words.split_whitespace()), "")
}

#[test]
fn every_object_has_help() {
    let overview = holdfast("help").success();
    assert_eq!(holdfast("--help").success(), overview);
    for object in [
        "status", "route", "nexthop", "link", "neigh", "fpm", "check", "rib",
    ] {
        assert!(overview.contains(&format!("\n  {object} ")));
        let help = holdfast(&format!("{object} help")).success();
        assert!(help.starts_with("Usage: holdfast") && help.contains(object));
        assert_eq!(holdfast(&format!("help {object}")).success(), help);
    }
    assert_eq!(holdfast("").status.code(), Some(255));
}

#[test]
fn the_version_is_the_workspaces() {
    let expected = format!("holdfast {}\n", env!("CARGO_PKG_VERSION"));
    for option in ["--version", "-V"] {
        assert_eq!(holdfast(option).success(), expected);
    }
}

#[test]
fn a_missing_daemon_is_one_line_with_the_remedy() {
    let finished = holdfast("-j route show");
    assert_eq!(
        (finished.status.code(), finished.stdout.as_str()),
        (Some(1), "")
    );
    assert_eq!(finished.stderr.lines().count(), 1);
    assert!(finished.stderr.contains("--run-dir"), "{finished:?}");
}

#[test]
fn changes_need_the_rib() {
    for words in [
        "nexthop add id 1 blackhole",
        "nexthop flush",
        "route del 192.0.2.0/24",
        "r a blackhole default",
        "rib show ip route",
    ] {
        let finished = holdfast(words);
        assert_eq!(finished.status.code(), Some(1));
        assert!(
            finished.stderr.contains("cannot reach holdfast-rib"),
            "{finished:?}"
        );
    }
}
