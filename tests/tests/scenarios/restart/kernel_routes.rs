//! Where zebra is silent, Linux decides.

use holdfast_fpm::{Path, Protocol};
use holdfast_tests::lab::Network;
use holdfast_tests::{FpmMode, Frr};

use super::*;
use crate::messages::{by_id, key};

/// FRR 10 sends the routes that it learns from Linux, and never their deletion.
#[test]
fn a_kernel_route_goes_when_linux_loses_its_last_copy() {
    let network = Network::new(1, None);
    let linux = &network.router;
    let daemon = Holdfastd::builder().netns(linux).start();
    let path = Path::via([198, 18, 0, 2].into(), linux.ifindex("eth0"));
    let inline = Target::Paths(vec![path.weighted(1)]);
    let routes = [
        ("203.0.113.1/32", Protocol::KERNEL, inline.clone()),
        ("203.0.113.2/32", Protocol::KERNEL, inline.clone()),
        ("203.0.113.3/32", Protocol::BGP, inline),
        ("203.0.113.4/32", Protocol::KERNEL, by_id(99)),
    ];
    let mut fpm = daemon.fpm();
    for (prefix, protocol, target) in routes {
        linux.ip(&format!("route add {prefix} via 198.18.0.2"));
        let mut route = Route::new(key(prefix), target);
        route.protocol = protocol;
        fpm.send(&[Message::NewRoute(route)]);
    }
    linux.ip("route add 203.0.113.2 via 198.18.0.2 metric 9");
    for last in [2, 3, 4, 1] {
        linux.ip(&format!("route del 203.0.113.{last}"));
    }
    let left = || daemon.cli("route show root 203.0.113.0/24");
    wait_until("the route is gone", || !left().contains("203.0.113.1 "));
    assert_eq!(left().lines().count(), 2, "{}", left());
    assert_eq!(daemon.fpm_stats().held_routes, 0);
}

#[test]
fn a_table_that_zebra_does_not_replay_is_swept_only_of_what_linux_lacks() {
    let network = Network::new(1, None);
    let daemon = Holdfastd::builder().netns(&network.router);
    let daemon = daemon.config("[fpm]\nsweep-quiet = 1").start();
    let frr = Frr::builder(&network.router).fpm(FpmMode::Nhg, daemon.fpm_address());
    let frr = frr.daemon("staticd", "").start();
    wait_until("zebra is connected", || daemon.status().fpm_peer.is_some());
    let line = |last| format!("ip route 203.0.113.{last}/32 198.18.0.2 table 10\n");
    frr.configure(&(line(1) + &line(2)));
    let in_table = |daemon: &Holdfastd| daemon.cli("route show table all root 203.0.113.0/24");
    wait_until("both have come", || in_table(&daemon).lines().count() == 2);

    let again = daemon.end_with(nix::sys::signal::Signal::SIGTERM);
    frr.configure(&format!("no {}", line(2)));
    wait_until("Linux has lost one", || {
        network.router.ip("route show table 10").lines().count() == 1
    });
    let daemon = again.start();
    wait_until("the sweep is over", || daemon.fpm_stats().swept_routes > 0);
    let left = in_table(&daemon);
    assert!(
        left.starts_with("203.0.113.1 ") && left.lines().count() == 1,
        "{left}"
    );
}
