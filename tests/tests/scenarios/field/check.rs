//! `holdfast check` names each kind of difference, and no route that is merely on its way.

use holdfast_fpm::*;
use holdfast_tests::lab::{Lab, Ports};
use holdfast_tests::{HoldfastRib, wait_until};
use serde_json::json;

use super::differences;
use crate::messages::{by_id, group, nexthop, route};

#[test]
fn each_kind_of_difference_from_linux_is_listed() {
    let lab = Lab::start(3, Ports::Xdp);
    let path = |number: usize, family| {
        let host = &lab.hosts[number];
        Path::via(host.address(family), lab.router.ifindex(&host.port()))
    };
    let via = |number, family| Target::Paths(vec![path(number, family).weighted(1)]);
    let (v4, v6) = (Family::Ipv4, Family::Ipv6);
    lab.router.sysctl("net.ipv4.nexthop_compat_mode", "0");
    lab.router.ip_batch(
        "nexthop add id 71 via 198.18.1.2 dev eth1
         nexthop add id 72 via 198.18.2.2 dev eth2
         nexthop add id 73 group 72,20/71,10
         route add 203.0.113.1 nhid 73
         route add 203.0.113.2 nhid 73
         route add 203.0.113.3 via 198.18.1.2
         route add 203.0.113.4 via 198.18.1.2 metric 5
         route add 203.0.113.4 via 198.18.2.2 metric 9
         route add blackhole 203.0.113.5
         route add 203.0.113.7 via 198.18.1.2
         route add 203.0.113.8 via 198.18.1.2
         route add 203.0.113.3 via 198.18.1.2 table 10
         route add 2001:db8:f::/48 from 2001:db8:e::/48 via 2001:db8:1::2",
    );
    lab.daemon
        .fpm()
        .send(&[route("203.0.113.8/32", via(1, v4))]);
    let mut fpm = lab.daemon.fpm();
    fpm.send(&[
        nexthop(1, NexthopKind::Path(path(1, v4))),
        nexthop(2, NexthopKind::Path(path(2, v4))),
        nexthop(3, group(&[(1, 1), (2, 2)], None)),
        nexthop(4, group(&[(1, 2), (2, 1)], None)),
        route("203.0.113.1/32", by_id(3)),
        route("203.0.113.2/32", by_id(4)),
        route("203.0.113.4/32", via(2, v4)),
        route("203.0.113.5/32", Target::Discard(Discard::Prohibit)),
        route("203.0.113.6/32", via(1, v4)),
        route("203.0.113.7/32", by_id(99)),
        route("2001:db8:f::/48", via(1, v6)),
    ]);

    let all = [
        "missing 203.0.113.3/32 table 10",
        "weights 203.0.113.2/32",
        "missing 203.0.113.3/32",
        "paths 203.0.113.4/32",
        "type 203.0.113.5/32",
        "extra 203.0.113.6/32",
        "held 203.0.113.7/32",
        "stale 203.0.113.8/32",
        "extra 2001:db8:f::/48",
        "missing 2001:db8:f::/48 from 2001:db8:e::/48",
    ];
    // Each waits a second for the differences to last.
    std::thread::scope(|scope| {
        for (words, due) in [
            ("check", &all[..]),
            ("-6 check kernel", &all[8..]),
            ("-4 check table main", &all[1..8]),
            ("check table 10", &all[..1]),
            ("check table 11", &[]),
        ] {
            let daemon = &lab.daemon;
            scope.spawn(move || assert_eq!(differences(daemon, words), due, "{words}"));
        }
        let finished = lab.daemon.try_cli("-j check");
        let report: serde_json::Value = serde_json::from_str(&finished.stdout).unwrap();
        assert_eq!(finished.status.code(), Some(1));
        assert_eq!(
            [&report["equal"], &report["compared"]],
            [&json!(false), &json!(17)]
        );
        assert_eq!(
            report["differences"][3],
            json!({
                "difference": "paths",
                "dst": "203.0.113.4/32",
                "dataplane": {"nexthops": [{"gateway": "198.18.2.2", "dev": "eth2"}]},
                "kernel": {"nexthops": [{"gateway": "198.18.1.2", "dev": "eth1"}]},
            })
        );
    });
    let no_rib = lab.daemon.try_cli("check rib");
    assert!(
        no_rib.stderr.contains("cannot reach holdfast-rib"),
        "{no_rib:?}"
    );
    assert_eq!(lab.daemon.try_cli("check zebra").status.code(), Some(255));
}

#[test]
fn the_rib_is_the_default_where_it_runs_and_churn_is_no_difference() {
    let lab = Lab::start(3, Ports::Xdp);
    let rib = HoldfastRib::builder(&lab.router)
        .feeding(&lab.daemon)
        .start();
    rib.batch(
        "nexthop add id 1 via 198.18.1.2 dev eth1
         nexthop add id 2 via 198.18.2.2 dev eth2
         nexthop add id 3 group 1,3/2,5
         nexthop add id 4 blackhole
         route add 203.0.113.1 nhid 3
         route add 203.0.113.2 nhid 4
         route add prohibit 203.0.113.3 table 5000
         route add 203.0.113.4 via inet6 fe80::2 dev eth1
         route add 203.0.113.5 nhid 2
         route add 2001:db8:f::/48 from 2001:db8:e::/48 via 2001:db8:1::2
         rib ip route 203.0.113.6/32 203.0.113.1",
    );
    let expect_equal = || {
        for words in ["check", "check kernel"] {
            assert_eq!(differences(&lab.daemon, words), [""; 0], "{words}");
        }
    };
    let report = lab.daemon.cli_json("check");
    assert_eq!(
        [&report["against"], &report["compared"]],
        [&json!("rib"), &json!(13)]
    );
    expect_equal();
    lab.hosts[2].set_link(false);
    expect_equal();
    lab.hosts[2].set_link(true);

    std::thread::scope(|scope| {
        let checks = scope.spawn(|| (0..5).for_each(|_| expect_equal()));
        for turn in (0..).take_while(|_| !checks.is_finished()) {
            let line = |n| format!("route replace 198.19.{n}.0/24 nhid {}\n", 1 + turn % 3);
            rib.batch(&(0..=255).map(line).collect::<String>());
        }
    });

    rib.configure("no fpm address");
    wait_until("the RIB has gone", || lab.daemon.fpm_stats().peer.is_none());
    rib.batch(
        "route del 203.0.113.2\nroute replace 203.0.113.5 nhid 1\nroute add 203.0.113.9 nhid 1",
    );
    let due = [
        "extra 203.0.113.2/32",
        "paths 203.0.113.5/32",
        "missing 203.0.113.9/32",
    ];
    assert_eq!(differences(&lab.daemon, "check rib"), due);
}
