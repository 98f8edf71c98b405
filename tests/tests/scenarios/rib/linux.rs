//! The RIB programs Linux as zebra does.

use holdfast_tests::wait_until;

use super::Router;
use super::tables::{expect, expect_in_both, of_dataplane, of_linux};

const CONFIG: &str = "
ip route 203.0.113.0/24 198.18.1.2
ip route 203.0.113.0/24 198.18.2.2
ipv6 route 2001:db8:a::/48 2001:db8:1::2";
const TABLE: &[(&str, &str)] = &[
    ("203.0.113.0/24", "198.18.1.2 198.18.2.2"),
    ("2001:db8:a::/48", "2001:db8:1::2"),
];

fn started(flags: &str) -> Router {
    let router = Router::start(flags, CONFIG);
    expect_in_both(&router.daemon, &router.network.router, TABLE);
    router
}

#[test]
fn routes_have_metric_20_and_name_objects() {
    let router = started("");
    let linux = &router.network.router;
    for show in ["route show 203.0.113.0/24", "-6 route show 2001:db8:a::/48"] {
        let route = &linux.ip_json(&format!("-N {show}"))[0];
        assert_eq!(route["metric"], 20, "{route}");
        assert_eq!(route["protocol"], "196", "{route}");
        let object = linux.ip_json(&format!("nexthop get id {}", route["nhid"]));
        assert!(object[0]["group"].is_array(), "{object}");
    }
}

#[test]
fn what_linux_drops_with_a_link_comes_back_with_it() {
    let router = started("");
    let (daemon, linux) = (&router.daemon, &router.network.router);
    let narrowed = [("203.0.113.0/24", "198.18.2.2")];
    linux.sysctl("net.ipv6.conf.eth1.keep_addr_on_down", "1");
    linux.ip("link set eth1 down");
    expect_in_both(daemon, linux, &narrowed);
    linux.ip("link set eth1 up");
    expect_in_both(daemon, linux, TABLE);

    router.network.hosts[1].set_link(false);
    expect_in_both(daemon, linux, &narrowed);
    router.network.hosts[1].set_link(true);
    expect_in_both(daemon, linux, TABLE);

    // So quickly that the RIB may find nothing changed.
    linux.ip_batch("link set eth1 down\nlink set eth1 up");
    expect_in_both(daemon, linux, TABLE);
}

#[test]
fn sigterm_takes_our_routes_and_objects_and_no_others() {
    let router = started("");
    let linux = &router.network.router;
    linux.ip_batch("nexthop add id 7 via 198.18.0.2 dev eth0\nroute add 192.0.2.0/24 nhid 7");
    router.rib.stop();
    assert_eq!(Vec::from_iter(of_linux(linux).keys()), ["192.0.2.0/24"]);
    assert_eq!(linux.ip("nexthop show").lines().count(), 1);
}

#[test]
fn retained_routes_outlive_the_rib_until_the_next_one_sweeps() {
    let router = started("-r");
    let linux = &router.network.router;
    let again = router.rib.terminate();
    assert_eq!(of_linux(linux).len(), TABLE.len());

    let new_route = ("192.0.2.0/24", "198.18.0.2");
    let again = again.config("ip route 192.0.2.0/24 198.18.0.2");
    let patient = again.flags("-r -K 3600").start();
    expect(|| of_linux(linux), &[TABLE, &[new_route]].concat());

    let _hasty = patient.terminate().flags("-K 1").start();
    expect(|| of_linux(linux), &[new_route]);
    wait_until("the old objects are gone too", || {
        !linux.ip("nexthop show").contains("eth1")
    });
}

#[test]
fn a_route_of_linuxs_own_wins_and_reaches_the_dataplane() {
    let router = started("");
    let linux = &router.network.router;
    linux.ip("route add 203.0.113.0/24 via 198.18.0.2");
    let overridden = [("203.0.113.0/24", "198.18.0.2"), TABLE[1]];
    expect_in_both(&router.daemon, linux, &overridden);
    linux.ip("route del 203.0.113.0/24 via 198.18.0.2");
    expect_in_both(&router.daemon, linux, TABLE);
}

#[test]
fn no_kernel_leaves_linux_alone() {
    let router = Router::start("--no-kernel", CONFIG);
    let linux = &router.network.router;
    expect(|| of_dataplane(&router.daemon), TABLE);
    assert!(of_linux(linux).is_empty());
    assert_eq!(linux.ip("nexthop show"), "");

    // It looks like one of ours, so a sweep or a flush would take it.
    linux.ip("route add 192.0.2.0/24 via 198.18.0.2 proto 196 metric 20");
    router.rib.terminate().start().stop();
    assert_eq!(Vec::from_iter(of_linux(linux).keys()), ["192.0.2.0/24"]);
}
