//! Either daemon can be killed while the other runs.

use super::Router;
use super::tables::{expect, expect_in_both, of_dataplane, of_linux};

const BEFORE: &str = "
ip route 203.0.113.0/26 198.18.1.2
ip route 203.0.113.64/26 198.18.1.2
ipv6 route 2001:db8:a::/48 2001:db8:1::2";
const TABLE_BEFORE: &[(&str, &str)] = &[
    ("203.0.113.0/26", "198.18.1.2"),
    ("203.0.113.64/26", "198.18.1.2"),
    ("2001:db8:a::/48", "2001:db8:1::2"),
];
/// One route goes, one gains a path, one stays and one is new. The ids come in another order.
const AFTER: &str = "
ip route 192.0.2.0/24 198.18.0.2
ip route 203.0.113.64/26 198.18.1.2
ip route 203.0.113.64/26 198.18.2.2
ipv6 route 2001:db8:a::/48 2001:db8:1::2";
const TABLE_AFTER: &[(&str, &str)] = &[
    ("192.0.2.0/24", "198.18.0.2"),
    ("203.0.113.64/26", "198.18.1.2 198.18.2.2"),
    ("2001:db8:a::/48", "2001:db8:1::2"),
];

#[test]
fn the_dataplane_keeps_its_routes_and_then_follows_the_new_rib() {
    let router = Router::start("", BEFORE);
    let (daemon, linux) = (&router.daemon, &router.network.router);
    expect_in_both(daemon, linux, TABLE_BEFORE);

    let again = router.rib.kill();
    holdfast_tests::wait_until("holdfastd has noticed", || {
        daemon.status().fpm_peer.is_none()
    });
    expect_in_both(daemon, linux, TABLE_BEFORE);

    let rib = again.config(AFTER).start();
    expect_in_both(daemon, linux, TABLE_AFTER);
    let routes = daemon.status().routes;
    assert_eq!((routes.stale, routes.held), (0, 0));
    rib.stop();
}

#[test]
fn a_new_dataplane_gets_what_changed_while_there_was_none() {
    let mut router = Router::start("", BEFORE);
    let linux = &router.network.router;
    expect_in_both(&router.daemon, linux, TABLE_BEFORE);

    let again = router.daemon.kill();
    router.rib.reload(AFTER);
    expect(|| of_linux(linux), TABLE_AFTER);

    let daemon = again.start();
    expect(|| of_dataplane(&daemon), TABLE_AFTER);
    router.rib.stop();
    daemon.stop();
}
