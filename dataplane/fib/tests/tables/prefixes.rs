//! The prefix tables against a naive longest match.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use holdfast_fib::*;
use holdfast_fpm::*;
use ipnet::{IpNet, Ipv6Net};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::rig::*;

/// Addresses that differ in a few bits, so that prefixes nest and collide at every depth.
fn bits() -> impl Strategy<Value = u128> {
    let base = prop_oneof![Just(0), Just(u128::MAX), Just(0x2001_0db8_5a5a << 80)];
    (base, vec(prop_oneof![0..34_u32, 0..128_u32], 0..3))
        .prop_map(|(base, flips)| flips.iter().fold(base, |bits, at| bits ^ 1 << (127 - at)))
}

fn key() -> impl Strategy<Value = RouteKey> {
    let ipv6 = || {
        (bits(), 0..=128_u8).prop_map(|(bits, len)| Ipv6Net::new_assert(bits.into(), len).trunc())
    };
    let ipv4 = (bits(), 0..=32_u8).prop_map(|(bits, len)| {
        IpNet::new_assert(Ipv4Addr::from_bits((bits >> 96) as u32).into(), len)
    });
    prop_oneof![
        4 => ipv4.prop_map(RouteKey::main),
        4 => ipv6().prop_map(|to| RouteKey::main(to.into())),
        1 => (ipv6(), ipv6()).prop_map(|(to, from)| RouteKey {
            source: Some(from).filter(|from| from.prefix_len() > 0),
            ..RouteKey::main(to.into())
        }),
    ]
}

#[derive(Clone, Debug)]
enum Step {
    Add(RouteKey, u32),
    Delete(prop::sample::Index),
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        3 => (key(), 1..=GATEWAYS).prop_map(|(key, gateway)| Step::Add(key, gateway)),
        2 => any::<prop::sample::Index>().prop_map(Step::Delete),
    ]
}

fn naive(routes: &BTreeMap<RouteKey, u32>, to: IpAddr, from: IpAddr) -> Option<(RouteKey, u32)> {
    let takes_source = |key: &RouteKey| key.source.is_none_or(|it| IpNet::V6(it).contains(&from));
    let matching = routes
        .iter()
        .filter(|(key, _)| key.destination.contains(&to) && takes_source(key));
    let longest = matching.max_by_key(|(key, _)| {
        (
            key.destination.prefix_len(),
            key.source.map(|it| it.prefix_len()),
        )
    });
    longest.map(|(&key, &gateway)| (key, gateway))
}

/// The first and last address of a prefix, and the ones just outside it.
fn edges(prefix: IpNet) -> [IpAddr; 4] {
    let shifted = |address: IpAddr, by: i32| match address {
        IpAddr::V4(it) => Ipv4Addr::from_bits(it.to_bits().wrapping_add_signed(by)).into(),
        IpAddr::V6(it) => Ipv6Addr::from_bits(it.to_bits().wrapping_add_signed(by.into())).into(),
    };
    let (first, last) = (prefix.network(), prefix.broadcast());
    [first, last, shifted(first, -1), shifted(last, 1)]
}

fn listing(fib: &Fib, budget: usize) -> Vec<RouteKey> {
    let mut keys = Vec::new();
    for family in [Family::Ipv4, Family::Ipv6] {
        let mut visit = |after| {
            fib.visit_routes((TableId::MAIN, family), after, budget, |it| {
                keys.push(it.key)
            })
        };
        let mut after = visit(None);
        while after.is_some() {
            after = visit(after);
        }
    }
    keys
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(96))]

    #[test]
    fn lookups_match_a_naive_table(batches in vec(vec(step(), 1..8), 1..25), wide_leaves: bool) {
        let mut rig = Rig::new();
        // Routes in another table use up the leaves that fit in one byte.
        let elsewhere = |n| Message::NewRoute(Route::new(
            RouteKey::new(TableId(7), host(n)),
            Target::Paths(vec![path(n).weighted(2)]),
        ));
        rig.send((1..if wide_leaves { 250 } else { 1 }).map(elsewhere));
        let empty = rig.fib.totals().bytes;

        let mut routes = BTreeMap::new();
        let mut touched = Vec::new();
        for batch in batches {
            let messages: Vec<_> = batch.into_iter().filter_map(|step| match step {
                Step::Add(key, gateway) => {
                    routes.insert(key, gateway);
                    touched.push(key);
                    Some(Message::NewRoute(Route::new(key, Target::Paths(vec![path(gateway).weighted(1)]))))
                }
                Step::Delete(_) if touched.is_empty() => None,
                Step::Delete(index) => {
                    routes.remove(index.get(&touched));
                    Some(Message::DeleteRoute(*index.get(&touched)))
                }
            }).collect();
            rig.send(messages);

            for key in &touched {
                let sources = edges(key.source.map_or(key.destination, IpNet::V6));
                for (to, from) in edges(key.destination).into_iter().flat_map(|to| [(to, sources[0]), (to, sources[3])]) {
                    let expected = naive(&routes, to, from);
                    prop_assert_eq!(rig.gateway(to, from, 0, false), expected.map_or(0, |it| it.1), "{} from {}", to, from);
                    let matched = rig.fib.matching_route(TableId::MAIN, to, from);
                    prop_assert_eq!(matched.map(|it| it.key), expected.map(|it| it.0));
                }
            }
        }

        let mut listed = listing(&rig.fib, 3);
        prop_assert!(listed.is_sorted_by_key(|key| key.destination));
        listed.sort();
        prop_assert_eq!(listed, routes.keys().copied().collect::<Vec<_>>());
        let counts = rig.fib.route_counts(Some(TableId::MAIN));
        prop_assert_eq!(counts.ipv4 + counts.ipv6, routes.len() as u64);

        rig.send(routes.into_keys().map(Message::DeleteRoute));
        prop_assert_eq!(rig.fib.totals().bytes, empty, "memory was not given back");
    }
}

#[test]
fn a_table_is_compiled_when_it_is_first_needed_and_stays_apart() {
    let mut rig = Rig::new();
    let (wide, narrow) = (prefix("203.0.0.0/12"), prefix("203.0.113.128/25"));
    let in_table = |to, id| {
        Message::NewRoute(Route::new(
            RouteKey::new(TableId(5000), to),
            Target::Nexthop(NexthopId(id)),
        ))
    };
    rig.send([via(narrow, 1), in_table(wide, 2), in_table(narrow, 3)]);
    assert_eq!([rig.peek(wide, 0), rig.peek(narrow, 0)], [0, 1]);
    assert_eq!(rig.fib.table_index(TableId(5000)), None);
    rig.send([Message::NewRule(PolicyRule::new(
        1,
        Family::Ipv4,
        TableId(5000),
    ))]);
    rig.table = rig.fib.table_index(TableId(5000)).unwrap();
    assert_eq!([rig.peek(wide, 0), rig.peek(narrow, 0)], [2, 3]);
}

#[test]
fn a_delete_without_a_table_never_hits_the_wrong_one() {
    let mut rig = Rig::new();
    let to = prefix("203.0.113.0/24");
    let key = |table| RouteKey::new(TableId(table), to);
    let add = |table| Message::NewRoute(Route::new(key(table), Target::Nexthop(NexthopId(1))));
    let refusals = rig.try_send([add(254), add(10), Message::DeleteRoute(key(0))]);
    assert_eq!(refusals, [Refusal::AmbiguousDelete(key(0))]);
    assert_eq!(rig.fib.route_counts(None).ipv4, 2);
    rig.send([delete(to), Message::DeleteRoute(key(0))]);
    assert_eq!(rig.fib.route_counts(None).ipv4, 0);
}

#[test]
fn an_own_prefix_overrides_the_ribs_and_takes_zebras_copy_with_it() {
    let mut rig = Rig::new();
    let (subnet, address) = (prefix("192.0.2.0/24"), prefix("192.0.2.1/32"));
    let interface = IfIndex(5);
    let mut copy = Route::new(
        RouteKey::main(address),
        Target::Paths(vec![Path::direct(interface).weighted(1)]),
    );
    copy.protocol = Protocol::KERNEL;
    let source = address.addr();
    rig.fib.set_own_route(
        RouteKey::main(subnet),
        Some(OwnRoute::Connected { interface, source }),
    );
    rig.fib
        .set_own_route(RouteKey::main(address), Some(OwnRoute::Local { interface }));
    rig.send([via(subnet, 1), Message::NewRoute(copy)]);

    let action = |rig: &mut Rig, to: IpNet| {
        let view = rig.reader.enter();
        let (_, selector) = view.route(rig.table, to.addr(), to.addr());
        view.adjacency(view.peek_bucket(selector, 0)).step()
    };
    assert_eq!(
        [subnet, address].map(|to| action(&mut rig, to)),
        [NextStep::Attached, NextStep::Local]
    );
    assert_eq!(rig.fib.route_counts(None).ipv4, 1);

    rig.fib.set_own_route(RouteKey::main(subnet), None);
    rig.fib.set_own_route(RouteKey::main(address), None);
    rig.send([]);
    assert_eq!([subnet, address].map(|to| rig.peek(to, 0)), [1, 1]);
    assert_eq!(listing(&rig.fib, 10), [RouteKey::main(subnet)]);
}
