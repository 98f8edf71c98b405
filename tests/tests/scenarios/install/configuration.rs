//! The configuration files load as they are shipped, and with their examples in force.

use std::fs;

use holdfast_tests::lab::{Network, Ports};
use holdfast_tests::{Holdfastd, Netns, scratch_dir};

use super::{packaged, packaged_program, packaged_text};

const DATAPLANE: &str = "/etc/holdfast/holdfastd.toml";

/// An example is a comment with no space after its mark.
fn with_examples(text: &str, mark: char) -> String {
    let uncomment = |line: &str| match line.strip_prefix(mark) {
        Some(example) if !example.starts_with(' ') => format!("{example}\n"),
        _ => format!("{line}\n"),
    };
    text.lines().map(uncomment).collect()
}

fn check_with_and_without_examples(router: &Netns, daemon: &str, path: &str, mark: char) {
    let dir = scratch_dir();
    let (examples, text) = (dir.path().join("examples"), packaged_text(path));
    assert_ne!(with_examples(&text, mark), text);
    fs::write(&examples, with_examples(&text, mark)).unwrap();
    for file in [packaged(path), examples] {
        let mut check = packaged_program(daemon);
        check.arg("--check").arg("--config").arg(file);
        check.arg("--run-dir").arg(dir.path());
        router.run(&mut check, "").success();
    }
}

#[test]
fn every_example_loads() {
    let network = Network::new(3, Some(Ports::Xdp));
    let router = &network.router;
    check_with_and_without_examples(router, "holdfastd", DATAPLANE, '#');
    check_with_and_without_examples(router, "holdfast-rib", "/etc/holdfast/rib.conf", '!');
}

#[test]
fn as_shipped_it_takes_no_interface() {
    let network = Network::new(1, Some(Ports::Xdp));
    let daemon = Holdfastd::builder()
        .netns(&network.router)
        .program(&packaged("/usr/sbin/holdfastd"))
        .config(&packaged_text(DATAPLANE))
        .start();
    assert!(daemon.links().is_empty());
    daemon.stop();
}
