//! The quirks of zebra's streams, from recordings of old and new releases.

use std::collections::BTreeMap;
use std::fs;

use holdfast_api::{FlowQuery, Request, RouteFilter, RouteKind, record};
use holdfast_fpm::*;
use holdfast_tests::{Holdfastd, Netns, wait_for};
use rand::seq::SliceRandom;
use rand::{SeedableRng, rngs::StdRng};

use crate::captures::{directory, interfaces, lines, replay};

/// The last word on each route and next hop, which is what a replay has.
fn final_state(name: &str) -> Vec<Message> {
    let (mut frames, mut messages) = (FrameBuffer::default(), Vec::new());
    frames.extend(&fs::read(directory().join(format!("{name}.fpm"))).unwrap());
    while let Some(frame) = frames.next_frame().unwrap() {
        Decoder::default().frame(frame, &mut messages).unwrap();
    }
    let mut state = BTreeMap::new();
    for message in messages {
        match &message {
            Message::NewRoute(route) => state.insert(Ok(route.key), message),
            Message::NewNexthop(object) => state.insert(Err(object.id), message),
            Message::DeleteRoute(key) => state.remove(&Ok(*key)),
            Message::DeleteNexthop(id) => state.remove(&Err(*id)),
            _ => None,
        };
    }
    state.into_values().collect()
}

fn routes(daemon: &Holdfastd) -> Vec<String> {
    lines(&daemon.cli_json("route show table all")).collect()
}

/// Where 16 flows to each route go.
fn flows(daemon: &Holdfastd) -> Vec<String> {
    let (mut client, mut paths) = (daemon.client(), Vec::new());
    let routes = daemon.routes(RouteFilter::default());
    for route in routes.iter().filter(|it| it.kind == RouteKind::Unicast) {
        let key = route.key.unwrap();
        for source_port in 0..16 {
            let answer = client.collect(&Request::Lookup(record!(FlowQuery {
                table: Some(key.table),
                destination: Some(key.destination.addr()),
                source: key.source.map(|it| it.addr().into()),
                ip_protocol: 17,
                source_port,
            })));
            let path = answer.map(|mut replies| match replies.pop() {
                Some(holdfast_api::Reply::Lookup(found)) => found.path,
                other => panic!("{other:?}"),
            });
            paths.push(format!("{key} port {source_port}: {path:?}"));
        }
    }
    paths
}

#[test]
fn a_shuffled_replay_forwards_as_the_live_stream_did() {
    let (netns, mut random) = (interfaces(), StdRng::seed_from_u64(5));
    for version in ["8.4.4", "10.3", "10.7.0"] {
        for scenario in [
            "ecmp-member-config",
            "ecmp-wide",
            "replace-delete",
            "tables",
            "weighted",
        ] {
            let name = format!("{version}-nhg/{scenario}");
            let live = replay(&netns, &name);
            let (live_routes, live_flows) = (routes(&live), flows(&live));
            assert!(!live_flows.is_empty());

            let mut state = final_state(&name);
            state.shuffle(&mut random);
            state.push(Message::EndOfCopy);
            let cold = Holdfastd::builder().netns(&netns).start();
            for daemon in [&live, &cold] {
                daemon.fpm().send(&state);
                let counts = daemon.status().routes;
                assert_eq!((counts.held, counts.stale), (0, 0), "{name}");
                assert_eq!(routes(daemon), live_routes, "{name}");
            }
            assert_eq!(flows(&live), live_flows, "{name}");
        }
    }
}

#[test]
fn a_delete_with_table_0_leaves_a_prefix_that_two_tables_have() {
    let netns = interfaces();
    for version in ["10.3", "10.7.0"] {
        // The recording's own delete has table 0, for a prefix that only table 1000 has.
        let daemon = replay(&netns, &format!("{version}-legacy/tables"));
        let before = routes(&daemon);
        let count = |prefix| before.iter().filter(|it| it.starts_with(prefix)).count();
        assert_eq!([count("203.0.113.128/25"), count("203.0.113.0/25")], [0, 3]);

        let key = RouteKey::new(TableId(0), "203.0.113.0/25".parse().unwrap());
        daemon.fpm().send(&[Message::DeleteRoute(key)]);
        assert_eq!(routes(&daemon), before);
        assert_eq!(daemon.fpm_stats().refused["ambiguous_delete"], 1);
        daemon.stop();
    }
}

/// The router of the `connected` recordings, with what their steps add.
fn router_with_additions() -> Netns {
    let netns = interfaces();
    netns.ip_batch(
        "address add 192.0.2.1/26 dev eth1
         address add 192.0.2.65/26 dev eth2
         address add 192.0.2.129/26 dev eth3
         address add 2001:db8:3::1/64 dev eth3
         address add 198.18.0.1/24 dev eth1
         route add 198.18.6.0/24 via 192.0.2.66",
    );
    netns
}

#[test]
fn nothing_stays_of_an_address_or_a_kernel_route_that_frr_10_never_deletes() {
    let one = |mode: &str| {
        let netns = router_with_additions();
        let daemon = replay(&netns, &format!("{mode}/connected"));
        netns.ip_batch(
            "route del 198.18.6.0/24
             address del 198.18.0.1/24 dev eth1
             link set eth3 down",
        );
        let listing =
            || daemon.cli("route show table all") + &daemon.cli("route show table all held");
        wait_for(&format!("{mode} has nothing of them"), || {
            let listing = listing();
            let traces = [
                "198.18.0.",
                "198.18.6.",
                "192.0.2.128/26",
                "2001:db8:3::/64",
            ];
            let is_clean = !traces.iter().any(|trace| listing.contains(trace));
            is_clean.then_some(()).ok_or(listing)
        });
        daemon.stop();
    };
    std::thread::scope(|scope| {
        for mode in [
            "10.3-nhg",
            "10.3-inline",
            "10.3-legacy",
            "10.7.0-nhg",
            "10.7.0-legacy",
        ] {
            scope.spawn(move || one(mode));
        }
    });
}

#[test]
fn check_takes_each_modes_ipv6_gateway_of_an_ipv4_route_for_linuxs() {
    let netns = interfaces();
    netns.ip_batch(
        "route add 203.0.113.0/25 via inet6 fe80::1:2 dev eth1
         route add 203.0.113.128/25 nexthop via inet6 fe80::1:2 dev eth1 nexthop via inet6 fe80::2:2 dev eth2
         address add 192.0.2.1/26 dev eth1
         address add 192.0.2.65/26 dev eth2
         address add 192.0.2.129/26 dev eth3
         address add 198.51.100.1/24 dev eth4",
    );
    for mode in [
        "8.4.4-nhg",
        "8.4.4-inline",
        "8.4.4-legacy",
        "10.3-inline",
        "10.7.0-inline",
    ] {
        let daemon = replay(&netns, &format!("{mode}/bgp-unnumbered"));
        assert_eq!(daemon.cli_json("-4 check")["compared"], 6, "{mode}");
    }
}
