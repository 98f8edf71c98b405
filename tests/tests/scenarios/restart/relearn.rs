//! FRR restarts, and a slow BGP peer takes its time to send its routes again.

use std::time::{Duration, Instant};

use holdfast_api::{RouteFilter, record};
use holdfast_tests::lab::{Network, host_bgp_config};
use holdfast_tests::{FpmMode, Frr};

use super::*;

const QUIET: Duration = Duration::from_secs(5);
const LIMIT: Duration = Duration::from_secs(15);
const ROUTER_BGP: &str = "
    router bgp 64500
     no bgp ebgp-requires-policy
     neighbor 198.18.1.2 remote-as 64501
     neighbor 198.18.1.2 timers connect 1";
const SLOW_ROUTE: &str = "203.0.113.0/25";
const LOST_ROUTE: &str = "203.0.113.128/25";

#[test]
fn nothing_is_swept_while_routes_trickle_in_until_the_hard_limit() {
    let network = Network::new(2, None);
    let (quiet, limit) = (QUIET.as_secs(), LIMIT.as_secs());
    let timers = format!("[fpm]\nsweep-quiet = {quiet}\nsweep-limit = {limit}");
    let daemon = Holdfastd::builder()
        .netns(&network.router)
        .config(&timers)
        .start();
    let start_router = || {
        let frr = Frr::builder(&network.router).fpm(FpmMode::Nhg, daemon.fpm_address());
        frr.daemon("bgpd", ROUTER_BGP).start()
    };
    let host = &network.hosts[1];
    let peer = Frr::builder(&host.netns).daemon("bgpd", &host_bgp_config(host));
    let peer = peer.start();
    let configure = |line: &str| {
        peer.configure(&format!("router bgp 64501\naddress-family ipv4\n{line}"));
    };
    let is_stale = |prefix: &str| {
        let exact = Some(prefix.parse().unwrap());
        Some(daemon.routes(record!(RouteFilter { exact })).first()?.stale)
    };
    let router = start_router();
    configure(&format!("network {SLOW_ROUTE}\nnetwork {LOST_ROUTE}"));
    wait_until("both are learned", || {
        [SLOW_ROUTE, LOST_ROUTE].map(is_stale) == [Some(false); 2]
    });

    // zebra dies first, so nothing is withdrawn.
    drop(router);
    network.router.ip("nexthop flush");
    configure(&format!("no network {SLOW_ROUTE}\nno network {LOST_ROUTE}"));
    let restarted = Instant::now();
    let _router = start_router();
    wait_until("zebra is back", || daemon.fpm_stats().connections == 2);

    let (connected, mut trickle) = (Instant::now(), 0..=u8::MAX);
    let mut trickle_until = |what: &str, done: &dyn Fn() -> bool| {
        let mut due = Instant::now();
        wait_until(what, || {
            if due <= Instant::now() {
                configure(&format!("network 192.0.2.{}/32", trickle.next().unwrap()));
                due = Instant::now() + Duration::from_millis(500);
            }
            done()
        });
    };
    trickle_until("the quiet period alone is long over", &|| {
        assert_eq!(is_stale(SLOW_ROUTE), Some(true));
        connected.elapsed() > QUIET * 3 / 2
    });
    configure(&format!("network {SLOW_ROUTE}"));
    trickle_until("the hard limit ends the wait", &|| {
        assert_ne!(is_stale(SLOW_ROUTE), None);
        is_stale(LOST_ROUTE).is_none()
    });
    assert!(restarted.elapsed() >= LIMIT);
    assert_eq!(is_stale(SLOW_ROUTE), Some(false));
}
