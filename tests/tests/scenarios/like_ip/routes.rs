//! `route show` and `route get`.

use holdfast_fpm::*;
use holdfast_tests::Netns;

use super::{Twins, onlink, via};
use crate::messages::{by_id, key, route};

fn routes(router: &Netns) -> Vec<Message> {
    let inline = |paths: &[(&str, &str, u16)]| {
        let path = |&(gateway, dev, weight)| via(router, gateway, dev).weighted(weight);
        Target::Paths(paths.iter().map(path).collect())
    };
    let edited = |prefix, target, edit: fn(&mut Route)| {
        let mut route = Route::new(key(prefix), target);
        edit(&mut route);
        Message::NewRoute(route)
    };
    let off_link = onlink(via(router, "198.19.0.1", "eth2")).weighted(1);
    vec![
        route("198.18.0.0/24", Target::Discard(Discard::Unreachable)),
        route("198.18.1.0/24", Target::Discard(Discard::Prohibit)),
        route("198.18.2.0/24", Target::Discard(Discard::Blackhole)),
        route("198.18.3.0/24", by_id(4)),
        route("198.51.100.0/25", Target::Paths(vec![off_link])),
        route(
            "198.51.100.128/25",
            inline(&[("192.0.2.2", "eth1", 1), ("fe80::1", "eth2", 5)]),
        ),
        edited("203.0.113.0/24", by_id(11), |new| {
            (new.protocol, new.metric) = (Protocol::BGP, Some(20));
        }),
        edited("203.0.113.1/32", by_id(1), |new| {
            (new.preferred_source, new.mtu) = ("192.0.2.65".parse().ok(), Some(1400));
        }),
        route("203.0.113.2/32", by_id(3)),
        route("203.0.113.3/32", by_id(2)),
        edited("0.0.0.0/0", inline(&[("192.0.2.2", "eth1", 1)]), |new| {
            new.key.table = TableId(1000);
        }),
        route("2001:db8:8::/48", Target::Discard(Discard::Blackhole)),
        edited("2001:db8:9::/48", by_id(3), |new| new.metric = Some(20)),
        edited(
            "2001:db8:a::/48",
            inline(&[("2001:db8:2::2", "eth2", 1)]),
            |new| {
                new.key.source = "2001:db8:b::/48".parse().ok();
            },
        ),
        route(
            "2001:db8:c::/48",
            inline(&[("2001:db8:1::2", "eth1", 1), ("2001:db8:2::2", "eth2", 2)]),
        ),
    ]
}

#[test]
fn routes_are_listed_alike() {
    let twins = Twins::new(routes);
    for (words, items) in [
        ("route", 12),
        ("r", 12),
        ("-4 ro list", 12),
        ("-oneline route show", 12),
        ("route show 203.0.113.0/24", 1),
        ("route show to exact 203.0.113.1", 1),
        ("route show 203.0.113.0/25", 0),
        ("route show root 198.18/15", 4),
        ("route show match 203.0.113.1", 2),
        ("route show proto bgp", 1),
        ("route show proto kernel", 2),
        ("route show via 198.19.0.1", 1),
        ("route show dev eth1 root 192.0.2.0/24", 1),
        ("route show table 1000", 1),
        ("route show table 1000 default", 1),
        ("route show table all exact 0/0", 1),
        ("route show table local root 192.0.2.0/24", 4),
        ("-d route show root 198.51.100.0/24", 2),
        ("-6 route show root 2001:db8::/32", 6),
        ("-6 route show table local root 2001:db8:1::1/128", 1),
    ] {
        twins.assert_same(words, items);
    }
}

#[test]
fn the_family_follows_the_selector_and_table_all_has_both() {
    let twins = Twins::new(routes);
    let theirs = twins.router.ip("-6 route show 2001:db8:9::/48");
    assert_eq!(twins.daemon.cli("route show 2001:db8:9::/48"), theirs);

    let (ours, theirs) = twins.both("-oneline route show table all proto zebra");
    let sorted =
        |text: String| std::collections::BTreeSet::from_iter(text.lines().map(str::to_owned));
    let theirs = sorted(theirs.success());
    assert_eq!(theirs.len(), 14);
    assert_eq!(sorted(ours.success()), theirs);

    let summary = twins.daemon.cli_json("route summary proto zebra");
    assert_eq!([&summary["ipv4"], &summary["ipv6"]], [10, 4]);
}

#[test]
fn lookups_are_answered_alike() {
    let twins = Twins::new(routes);
    for words in [
        "route get 203.0.113.1",
        "ro g 203.0.113.2",
        "route get to 203.0.113.3 ipproto tcp sport 1234 dport 80",
        "route get 203.0.113.1 from 192.0.2.1",
        "route get 203.0.113.1 from 192.0.2.70 iif eth2",
        "route get 198.51.100.1",
        "route get 192.0.2.5",
        "route get 192.0.2.1",
        "route get 192.0.2.63",
        "route get fibmatch 203.0.113.9",
        "route get 2001:db8:9::1",
        "route get 2001:db8:2::9",
        "route get 2001:db8:1::1",
        "route get 2001:db8:9::1 from 2001:db8:2::5 iif eth2",
        "route get 2001:db8:a::1 from 2001:db8:b::1 iif eth1",
    ] {
        twins.assert_same(words, 1);
    }
    let answer = &twins.daemon.cli_json("route get 203.0.113.9")[0];
    assert_eq!(answer["prefix"], "203.0.113.0/24");
}

#[test]
fn mistakes_fail_alike() {
    let twins = Twins::new(routes);
    for words in [
        "route get",
        "route get 198.18.0.1",
        "route get 198.18.1.1",
        "route get 198.18.2.1",
        "route get 198.18.3.1",
        "route get 198.19.9.9",
        "route get 2001:db8:8::1",
        "route get 2001:db8:f::1",
        "route get nowhere",
        "route get 192.0.2.5 iif absent0",
        "route get 192.0.2.5 sport 65536",
        "route get 192.0.2.5 ipproto x",
        "route show nowhere",
        "route show 192.0.2.0/33",
        "-6 route show 192.0.2.0/24",
        "route show dev absent0",
        "route show proto x",
        "route show table x",
        "route show table",
    ] {
        twins.assert_same_error(words);
    }
    for words in [
        "route paint",
        "paint",
        "-paint route",
        "-batch /nonexistent",
    ] {
        twins.assert_same_failure(words);
    }
}
