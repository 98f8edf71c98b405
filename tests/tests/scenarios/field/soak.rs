//! A short soak passes, and one that is interfered with does not.

use std::process::Command;

use holdfast_fpm::Message;
use holdfast_tests::soak::{Leg, Soak};
use holdfast_tests::{Process, binary, wait_until, wait_within};

use crate::messages::key;
use crate::probes::route_via;

#[test]
fn a_round_of_each_kill_passes() {
    let mut command = Command::new(binary("holdfast-soak"));
    command.args(["--seconds", "0", "--seed", "1", "--prefixes", "200"]);
    let soak = Process::spawn("holdfast-soak", &mut command);
    let status = wait_within(10 * holdfast_tests::DEADLINE, "the soak ends", || {
        soak.exit_status().ok_or_else(|| soak.log())
    });
    let log = soak.log();
    assert!(status.success(), "{log}");
    for (figure, count) in [(", 0 misrouted", 2), (", flat", 3), ("no differences", 3)] {
        assert_eq!(log.matches(figure).count(), count, "{log}");
    }
}

#[test]
fn a_lost_route_shows_as_misrouted_packets_and_unequal_tables() {
    let soak = Soak::start(Leg::HoldfastRib, 1, 20);
    assert_eq!(soak.packets().misrouted, 0);
    let daemon = &soak.lab().daemon;
    daemon.cli("rib no fpm address");
    // Another sender's copy has only the covering route, so the rest are swept.
    let (lab, key) = (soak.lab(), key("198.19.0.0/16"));
    let mut covering = route_via(lab, key.table, key.destination.addr(), &lab.hosts[1]);
    covering.key = key;
    daemon
        .fpm()
        .send(&[Message::NewRoute(covering), Message::EndOfCopy]);
    wait_until("packets go astray", || soak.packets().misrouted > 0);
    let report = soak.finish();
    assert!(!report.passed() && !report.tables_are_equal(), "{report}");
    assert!(report.to_string().contains("reached host 1"), "{report}");
}
