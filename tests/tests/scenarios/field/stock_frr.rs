//! Every kind of route from stock FRR arrives in its table, leaves nothing behind, and checks equal.

use holdfast_api::{FlowQuery, RouteFilter, record};
use holdfast_fpm::TableId;
use holdfast_tests::lab::{Lab, Network, Ports};
use holdfast_tests::{FpmMode, wait_for, wait_until};

use super::{differences, wait_for_equal_tables};

const STATIC_ROUTES: &str = "
    ip route 203.0.113.1/32 198.18.1.2
    ip route 203.0.113.1/32 198.18.2.2 table 10
    ip route 203.0.113.1/32 198.18.3.2 table 5000
    ipv6 route 2001:db8:f::1/128 2001:db8:1::2
    ipv6 route 2001:db8:f::1/128 2001:db8:2::2 table 10
    ipv6 route 2001:db8:f::1/128 2001:db8:3::2 table 5000
    ip route 0.0.0.0/0 198.18.0.2
    ip route 203.0.113.2/32 198.18.1.2
    ip route 203.0.113.2/32 198.18.3.2
    ip route 203.0.113.3/32 blackhole
    ip route 203.0.113.4/32 reject
    ip route 203.0.113.5/32 eth2
    ip route 203.0.113.6/32 198.18.2.2
    ip route 203.0.113.7/32 203.0.113.2
    ipv6 route 2001:db8:f::2/128 fe80::2 eth1
    ipv6 route 2001:db8:f::2/128 fe80::2 eth3
    ipv6 route 2001:db8:f::3/128 blackhole
    ipv6 route 2001:db8:f::4/128 reject
    ipv6 route 2001:db8:d::/48 from 2001:db8:e::/48 2001:db8:1::2";

/// The metric that FRR reads as distance 255, so that its own route wins.
const LAST_RESORT: u32 = 0xff00_2000;

cases!(routes_of_every_kind {
    nhg: (FpmMode::Nhg, "1"),
    nhg_without_compat_mode: (FpmMode::Nhg, "0"),
    inline: (FpmMode::Inline, "1"),
    legacy: (FpmMode::Legacy, "1"),
});

fn routes_of_every_kind(mode: FpmMode, compat_mode: &str) {
    let lab = Network::new(4, Some(Ports::Xdp)).start(mode.holdfastd_config());
    lab.router
        .sysctl("net.ipv4.nexthop_compat_mode", compat_mode);
    lab.router.ip_batch(&format!(
        "address add 198.18.9.1/32 dev lo
         address add 2001:db8:9::1/128 dev lo
         route add 203.0.113.6 via 198.18.1.2 metric {LAST_RESORT}
         route add 203.0.113.8 via 198.18.1.2 metric 5
         route add 203.0.113.8 via 198.18.2.2 metric 9"
    ));
    let frr = lab.frr(mode).daemon("staticd", "").start();
    // zebra's replay leaves out the tables that belong to no VRF, so these must be sent live.
    wait_until("zebra connects", || lab.daemon.fpm_stats().peer.is_some());
    frr.configure(STATIC_ROUTES);

    for to in ["203.0.113.1", "2001:db8:f::1"] {
        for (table, dev) in [(254, "eth1"), (10, "eth2"), (5000, "eth3")] {
            let (table, destination) = (Some(TableId(table)), to.parse().ok());
            let exact = destination.map(|it: std::net::IpAddr| it.into());
            wait_until(&format!("{to} is in table {table:?}"), || {
                !lab.daemon
                    .routes(record!(RouteFilter { table, exact }))
                    .is_empty()
            });
            let found = lab.daemon.lookup(record!(FlowQuery { table, destination }));
            assert_eq!(found.path.unwrap().dev.unwrap(), dev, "{to} in {table:?}");
        }
    }
    lab.wait_for_route("203.0.113.7/32", &[1, 3]);
    wait_for_equal_tables(&lab.daemon);
    kernel_routes_and_addresses_leave_nothing(&lab);

    // Linux keeps the subnet, flagged `linkdown`, and zebra withdraws it.
    lab.hosts[3].set_link(false);
    lab.wait_for_route("203.0.113.7/32", &[1]);
    assert!(lab.router.ip("route show").contains("linkdown"));
    wait_for_equal_tables(&lab.daemon);
    lab.daemon.stop();
}

fn kernel_routes_and_addresses_leave_nothing(lab: &Lab) {
    let listing = || lab.daemon.cli("route show table all") + &lab.daemon.cli("route show held");
    let change = |verb: &str| {
        lab.router.ip_batch(&format!(
            "address {verb} 192.0.2.1/24 dev eth1
             address {verb} 2001:db8:a::1/64 dev eth1
             route {verb} 198.51.100.0/24 via 198.18.2.2
             route {verb} 2001:db8:b::/48 via 2001:db8:2::2"
        ))
    };
    change("add");
    for (prefix, host) in [
        ("192.0.2.0/24", 1),
        ("2001:db8:a::/64", 1),
        ("198.51.100.0/24", 2),
        ("2001:db8:b::/48", 2),
    ] {
        lab.wait_for_route(prefix, &[host]);
    }
    assert_eq!(differences(&lab.daemon, "check"), [""; 0]);
    change("del");
    wait_for("they are gone", || {
        let listing = listing();
        let traces = ["192.0.2.", "2001:db8:a:", "198.51.100.", "2001:db8:b:"];
        match traces.iter().any(|trace| listing.contains(trace)) {
            true => Err(listing),
            false => Ok(()),
        }
    });
}
