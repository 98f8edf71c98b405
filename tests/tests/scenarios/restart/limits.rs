//! A RIB that asks for too much is refused, within a cap on the daemon's memory.

use holdfast_fpm::{IfIndex, NexthopKind, Path, Resilience};
use holdfast_tests::{command, run};

use super::*;
use crate::messages::{by_id, group, nexthop};

const LIMITS: &str = "
[fpm]
offload-replies = true
[limits]
routes = 10_000
nexthops = 1000
groups = 2000
bucket-memory = 16";
/// Granting the groups below would take 3.7 GB.
const HEADROOM: u64 = 300 << 20;

/// The tables' arrays are reserved whole at the start, so the cap is on what comes after.
fn cap_memory(daemon: &Holdfastd) {
    let pid = daemon.process().pid();
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let size = status.split_whitespace().skip_while(|&it| it != "VmSize:");
    let kib: u64 = size.skip(1).map(|it| it.parse().unwrap()).next().unwrap();
    let cap = (kib << 10) + HEADROOM;
    run(&mut command(&format!("prlimit --pid {pid} --as={cap}")), "").success();
}

#[test]
fn each_excess_is_counted_and_logged_and_the_rest_keeps_working() {
    let (_netns, daemon) = lone_daemon(LIMITS);
    let mut fpm = daemon.fpm();
    wait_until_saved(&daemon, &mut fpm);
    cap_memory(&daemon);

    let member = |id| {
        let gateway = Ipv4Addr::from_bits(0xc612_0000 + id).into();
        nexthop(id, NexthopKind::Path(Path::via(gateway, IfIndex(1))))
    };
    let resilience = Resilience {
        buckets: Some(u16::MAX),
        ..Resilience::default()
    };
    let huge = |id| nexthop(id, group(&[(1, 1), (2, 1)], Some(resilience)));
    fpm.send(&blackholes(0..200_000));
    fpm.send(&Vec::from_iter((1..=3000).map(member)));
    fpm.send(&Vec::from_iter((10_000..14_000).map(huge)));

    let refused = daemon.fpm_stats().refused;
    let counts = ["routes", "nexthops", "groups", "bucket_memory"];
    let counts = counts.map(|limit| refused[&format!("{limit}_limit")]);
    assert_eq!(counts, [190_002, 2000, 2000, 2000 - 18]);
    assert_eq!(daemon.status().routes.ipv4, 10_000);
    let log = daemon.process().log();
    assert!(log.contains("the limit on routes is reached"), "{log}");
    assert!(log.lines().count() < 1000);
    assert!(daemon.metrics().contains("{cause=\"routes_limit\"} 190002"));

    fpm.send(&[numbered(1, by_id(7))]);
    assert!(daemon.cli("route show 240.0.0.1").contains("198.18.0.7"));
    daemon.stop();
}
