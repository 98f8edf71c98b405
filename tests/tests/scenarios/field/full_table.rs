//! A full table from stock zebra, on default settings: scraped, dumped, stalled and sent again.
//!
//! zebra learns the routes from Linux, which costs far less than a bgpd. No packet follows them.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::ops::Range;
use std::time::{Duration, Instant};

use holdfast_api::{Request, RouteFilter};
use holdfast_fpm::*;
use holdfast_tests::lab::{Lab, Ports};
use holdfast_tests::{DEADLINE, FpmMode, wait_within};
use nix::sys::signal::Signal;

use super::{disconnect, reconnect};

const IPV4_ROUTES: u32 = 1_000_000;
const IPV6_ROUTES: u32 = 250_000;
const STALL: Duration = Duration::from_secs(20);
/// Room for the news of every IPv6 route, since zebra exits if it loses any.
const ZEBRA_FLAGS: &str = "--nl-bufsize 500000000";

fn key(family: Family, n: u32) -> RouteKey {
    let prefix = match family {
        Family::Ipv4 => format!("{}/28", Ipv4Addr::from_bits(10 << 24 | n << 4)),
        Family::Ipv6 => {
            let bits = 0x2001_0db8_8000 << 80 | u128::from(n) << 68;
            format!("{}/60", Ipv6Addr::from_bits(bits))
        }
    };
    RouteKey::main(prefix.parse().unwrap())
}

fn give_linux(lab: &Lab, family: Family, numbers: Range<u32>) {
    let host = &lab.hosts[1];
    let path = Path::via(host.address(family), lab.router.ifindex(&host.port()));
    let route = |n| {
        let mut route = Route::new(
            key(family, n),
            Target::Paths(vec![path.clone().weighted(1)]),
        );
        // Linux's `static`. zebra would take one of its own protocols for a leftover.
        route.protocol = Protocol(4);
        Message::NewRoute(route)
    };
    for numbers in Vec::from_iter(numbers).chunks(10_000) {
        let routes: Vec<_> = numbers.iter().copied().map(route).collect();
        lab.router.netlink(&routes).unwrap();
    }
}

/// Waits until the dataplane has so many routes besides the links' own, none of them stale.
#[track_caller]
fn wait_for_counts(lab: &Lab, connections: u64, ipv6: u32, mut meanwhile: impl FnMut()) {
    wait_within(5 * DEADLINE, "the table has arrived", || {
        meanwhile();
        let (stats, routes) = (lab.daemon.fpm_stats(), lab.daemon.status().routes);
        assert!(stats.connections <= connections, "the session was reset");
        let is_whole =
            routes.ipv4 >= u64::from(IPV4_ROUTES) + 2 && routes.ipv6 >= u64::from(ipv6) + 2;
        let is_fresh = stats.connections == connections && routes.stale == 0;
        (is_whole && is_fresh)
            .then_some(())
            .ok_or(format!("{routes:?}"))
    });
}

#[test]
fn it_loads_under_scrapes_and_dumps_and_converges_after_a_stall() {
    let lab = Lab::start(2, Ports::Xdp);
    give_linux(&lab, Family::Ipv4, 0..IPV4_ROUTES);
    let frr = lab.frr(FpmMode::Nhg).zebra_flags(ZEBRA_FLAGS).start();

    // Each dump is left half read, with its connection open for a while.
    let (everything, mut unread) = (Request::Routes(RouteFilter::default()), Vec::new());
    let (mut dumping, mut dumped) = (lab.daemon.client(), 0);
    wait_for_counts(&lab, 1, 0, || {
        assert!(lab.daemon.metrics().contains("holdfast_routes"));
        dumped += dumping.request(&everything).unwrap().take(2000).count();
        let next = std::mem::replace(&mut dumping, lab.daemon.client());
        unread.push(next);
        unread.drain(..unread.len().saturating_sub(4));
    });
    assert!(dumped >= 2000);
    drop(unread);

    let stalled = Instant::now();
    lab.daemon.process().signal(Signal::SIGSTOP);
    give_linux(&lab, Family::Ipv6, 0..IPV6_ROUTES);
    std::thread::sleep(STALL.saturating_sub(stalled.elapsed()));
    lab.daemon.process().signal(Signal::SIGCONT);

    // FRR 10 would have ended the connection by now, where 8.4 waits.
    disconnect(&frr, &lab.daemon);
    reconnect(&frr, &lab.daemon);
    wait_for_counts(&lab, 2, IPV6_ROUTES, || ());

    let report = lab.daemon.cli_json("check");
    assert_eq!(report["compared"], IPV4_ROUTES + IPV6_ROUTES + 4);
    let stats = lab.daemon.fpm_stats();
    let faults = stats.refused.values().sum::<u64>();
    assert_eq!(faults, 0, "{stats:?}");
    lab.daemon.stop();
}
