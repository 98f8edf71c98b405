//! What the daemon needs to start, and what it says when that is missing.

use std::fs;

use holdfast_fpm::{Discard, Target};
use holdfast_tests::lab::{Network, Ports};
use holdfast_tests::{Finished, Holdfastd, Netns, binary, scratch_dir};

use crate::messages::route;

const NO_CAPABILITIES: &str = "setpriv --bounding-set=-all --inh-caps=-all";

#[track_caller]
fn assert_one_line_naming(finished: &Finished, words: &[&str]) {
    assert_eq!(finished.status.code(), Some(1), "{finished:?}");
    assert_eq!(finished.stderr.lines().count(), 1, "{finished:?}");
    for word in words {
        assert!(finished.stderr.contains(word), "no {word}: {finished:?}");
    }
}

#[test]
fn a_missing_interface_is_one_line() {
    let daemon = Holdfastd::builder()
        .netns(&Netns::new("router"))
        .port("absent0");
    assert_one_line_naming(
        &daemon.run_to_end(),
        &["absent0", "no such interface", "ip link"],
    );
}

on_every_port_kind!(a_missing_capability_is_one_line);
fn a_missing_capability_is_one_line(ports: Ports) {
    let network = Network::new(1, Some(ports));
    let finished = network.holdfastd().wrapper(NO_CAPABILITIES).run_to_end();
    assert_one_line_naming(&finished, &["CAP_NET_ADMIN", "root"]);
}

#[test]
fn without_ports_no_privilege_is_needed() {
    // The build directory may be closed to other users.
    let dir = scratch_dir();
    let program = dir.path().join("holdfastd");
    let mut install = holdfast_tests::command("install --mode=755");
    holdfast_tests::run(install.arg(binary("holdfastd")).arg(&program), "").success();
    let daemon = Holdfastd::builder()
        .netns(&Netns::new("router"))
        .wrapper(&format!(
            "{NO_CAPABILITIES} --reuid=65534 --regid=65534 --clear-groups"
        ))
        .program(&program)
        .start();
    let status = fs::read_to_string(format!("/proc/{}/status", daemon.process().pid())).unwrap();
    assert!(status.contains("Uid:\t65534") && status.contains("CapEff:\t0000000000000000"));

    daemon
        .fpm()
        .send(&[route("203.0.113.0/24", Target::Discard(Discard::Blackhole))]);
    assert_eq!(
        daemon.cli("route show"),
        "blackhole 203.0.113.0/24 proto zebra \n"
    );
    daemon.stop();
}
