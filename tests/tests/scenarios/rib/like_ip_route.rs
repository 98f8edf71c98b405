//! `holdfast route` accepts and refuses what `ip route` does, and ends with the same routes.

use serde_json::{Value, json};

use super::twins::Twins;

/// What decides where packets go. The metric and the ids are the RIB's own.
fn essentials(listing: Value) -> Vec<String> {
    let pick = |item: &Value, keys: &[&str]| Vec::from_iter(keys.iter().map(|&k| item[k].clone()));
    let describe = |route: &Value| {
        let paths = route["nexthops"].as_array().cloned();
        let path = |path: &Value| {
            let weight = path["weight"].as_u64().unwrap_or(1);
            json!([pick(path, &["gateway", "via", "dev"]), weight]).to_string()
        };
        let mut paths = Vec::from_iter(paths.unwrap_or(vec![route.clone()]).iter().map(path));
        // Linux puts IPv6's discarding routes on `lo`.
        paths.retain(|_| route["type"].is_null());
        paths.sort();
        let own = pick(
            route,
            &["type", "dst", "from", "table", "prefsrc", "metrics"],
        );
        format!("{} {}", json!(own), paths.join(" "))
    };
    let routes = listing.as_array().unwrap().iter();
    let added = routes.filter(|route| route["protocol"] != "kernel");
    let mut routes: Vec<_> = added.map(describe).collect();
    routes.sort();
    routes
}

#[track_caller]
fn assert_same_routes(twins: &Twins, count: usize) {
    let (ours, theirs) = twins.both("-j route show table all");
    let theirs = essentials(theirs.json());
    assert_eq!(theirs.len(), count, "{theirs:#?}");
    assert_eq!(essentials(ours.json()), theirs);
}

#[test]
fn every_form_gives_linuxs_route() {
    let twins = Twins::new();
    twins.accept(
        "nexthop add id 1 via 198.18.1.2 dev eth1
         route add 203.0.113.1 via 198.18.1.2
         route add to unicast 203.0.113.2/32 dev eth1 scope link
         route add 203.0.113.3 via 192.0.2.9 dev eth1 onlink
         route add 203.0.113.4 via inet6 fe80::2 dev eth1
         route add 203.0.113.5 nexthop via 198.18.1.2 weight 3 nexthop via 198.18.2.2 dev eth2
         route add 203.0.113.6 nhid 1
         route add 203.0.113.7 via 198.18.1.2 table 1000 metric 7 proto bgp
         route add 203.0.113.8 via 198.18.1.2 src 198.18.0.1 mtu 1400
         route add blackhole 203.0.113.9
         route add unreachable 203.0.113.10
         route add prohibit 2001:db8:a::/48
         route add 2001:db8:b::1/48 from 2001:db8:c::/48 via 2001:db8:1::2
         route add default via 2001:db8:2::2
         r a default via 198.18.2.2",
    );
    assert_same_routes(&twins, 14);
    let bgp = twins.ours.daemon.cli_json("route show table 1000");
    assert_eq!(bgp[0]["protocol"], "bgp");

    twins.accept(
        "route change 203.0.113.1 via 198.18.2.2
         route replace 203.0.113.2 via 198.18.2.2
         route replace 203.0.113.11 dev eth2
         route del 203.0.113.3
         route del 203.0.113.7 table 1000
         route delete blackhole 203.0.113.9
         route del 203.0.113.8 via 198.18.1.2 dev eth1
         -6 route del default
         nexthop del id 1",
    );
    assert_same_routes(&twins, 9);
}

#[test]
fn the_lowest_metric_forwards_and_is_deleted_first() {
    let twins = Twins::new();
    let gateway = || twins.ours.daemon.cli_json("route get 203.0.113.1")[0]["gateway"].clone();
    twins.accept(
        "route add 203.0.113.0/24 via 198.18.1.2 metric 20
         route add 203.0.113.0/24 via 198.18.2.2 metric 10",
    );
    assert_eq!(gateway(), "198.18.2.2");
    twins.accept("route del 203.0.113.0/24");
    assert_eq!(gateway(), "198.18.1.2");
    assert_same_routes(&twins, 1);
}

#[test]
fn refusals_change_nothing() {
    let twins = Twins::new();
    twins.prepare("link add down0 type veth peer name down1");
    twins.accept(
        "nexthop add id 1 via 198.18.1.2 dev eth1
         nexthop add id 2 via 198.18.1.5 fdb
         route add 203.0.113.0/24 via 198.18.1.2",
    );
    twins.refuse(
        "route add 203.0.113.0/24 via 198.18.2.2
         route add
         route add via 198.18.1.2
         route add 192.0.2.0/24
         route add 192.0.2.1/24 via 198.18.1.2
         route add 192.0.2.0/33 via 198.18.1.2
         route add 192.0.2.0/24 198.51.100.0/24 dev eth1
         route add 192.0.2.0/24 via
         route add 192.0.2.0/24 via 198.51.100.1
         route add 192.0.2.0/24 via 203.0.113.1
         route add 192.0.2.0/24 via 198.18.1.2 dev eth2
         route add 192.0.2.0/24 via 198.18.1.2 scope link
         route add 192.0.2.0/24 via 2001:db8:1::2
         route add 192.0.2.0/24 via 198.51.100.1 onlink
         route add 192.0.2.0/24 dev eth1 onlink
         route add 192.0.2.0/24 dev nothing
         route add 192.0.2.0/24 dev down0
         route add 192.0.2.0/24 dev eth1 src 192.0.2.1
         route add 192.0.2.0/24 dev eth1 metric -1
         route add 192.0.2.0/24 dev eth1 table nonsense
         route add 192.0.2.0/24 dev eth1 proto nonsense
         route add 192.0.2.0/24 dev eth1 mtu big
         route add 192.0.2.0/24 nhid 99
         route add 192.0.2.0/24 nhid 2
         route add 192.0.2.0/24 nhid 1 via 198.18.1.2
         route add 192.0.2.0/24 nexthop via 198.18.1.2 weight 0
         route add 192.0.2.0/24 nexthop via 198.18.1.2 weight 257
         route add 192.0.2.0/24 nexthop via 198.18.1.2 metric 5
         route add 192.0.2.0/24 nexthop via 198.18.1.2 nexthop via 198.51.100.1
         route add 192.0.2.0/24 via 198.18.2.2 nexthop via 198.18.1.2
         route add blackhole 192.0.2.0/24 via 198.18.1.2
         -6 route add 192.0.2.0/24 dev eth1
         route add 2001:db8:a::/48 nhid 1
         route add 2001:db8:a::/48 via fe80::2
         route add 2001:db8:a::/48 via 2001:db8:9::1
         route add 2001:db8:a::/48 via 2001:db8:1::1
         route add 2001:db8:a::/48 via inet 198.18.1.2
         route change 192.0.2.0/24 via 198.18.1.2
         route del 192.0.2.0/24
         route del 203.0.113.0/24 via 198.18.2.2
         route del 203.0.113.0/24 metric 5
         route del 203.0.113.0/24 table 7",
    );
    assert_same_routes(&twins, 1);
}

#[test]
fn labels_reach_the_dataplane_and_what_we_lack_is_named() {
    let router = super::Router::start("--no-kernel", "");
    let rib = &router.rib;
    rib.cli("route add 192.0.2.0/24 encap mpls 16/17 via 198.18.1.2");
    let route = router.daemon.cli_json("route show 192.0.2.0/24");
    assert_eq!(route[0]["encap"]["dst"], "16/17", "{route}");
    for (words, named) in [
        ("route add throw 192.0.2.0/24", "throw"),
        ("route add 192.0.2.0/24 dev eth1 initcwnd 10", "initcwnd"),
        ("route append 192.0.2.0/24 dev eth1", "route append"),
    ] {
        let refused = rib.try_cli(words);
        let expected = format!("Error: Holdfast does not support \"{named}\".\n");
        assert_eq!((refused.status.code(), refused.stderr), (Some(2), expected));
    }
}
