//! What must hold of the tables, whatever filled them.

use std::net::IpAddr;
use std::time::Duration;

use holdfast_fib::{Fib, Interface, Lower, NextHop, NextStep, Outlet, TableIndex, Time};
use holdfast_fpm::{Family, IfIndex, RouteKey, TableId};

/// Covers the interfaces of the captures, so that their paths are alive.
const INTERFACES: u32 = 12;

pub fn add_links(fib: &mut Fib) {
    for index in 1..=INTERFACES {
        let link = Interface::new(
            [2, 0, 0, 0, 1, index as u8],
            1500,
            Lower::Port(index as u16),
        );
        fib.set_interface(IfIndex(index), Some(link));
    }
}

pub fn routes(fib: &Fib) -> Vec<RouteKey> {
    let mut keys = Vec::new();
    for table in fib.routing_tables() {
        for family in [Family::Ipv4, Family::Ipv6] {
            fib.visit_routes((table, family), None, usize::MAX, |it| keys.push(it.key));
        }
    }
    keys
}

/// A worker must find the route that the writer lists, and leave by one of its paths.
pub fn check_lookups(fib: &mut Fib, now: Time) {
    let mut reader = fib.reader().unwrap();
    fib.commit();
    let view = reader.enter();
    for key in routes(fib).iter().filter(|key| key.table == TableId::MAIN) {
        for to in [key.destination.addr(), key.destination.broadcast()] {
            let from = key.source.map_or(to, |from| IpAddr::V6(from.addr()));
            let listed = fib.matching_route(TableId::MAIN, to, from).unwrap();
            let (leaf, selector) = view.route(TableIndex::MAIN, to, from);
            assert_eq!(leaf, listed.leaf, "the route to {to}");
            for hash in [0, 0x6000_0000, u32::MAX] {
                let adjacency = view.adjacency(view.use_bucket(selector, hash, now.tick()));
                let step = adjacency.step();
                let leads_there = |next_hop: &NextHop| match next_hop.outlet() {
                    Some(Outlet::Interface(interface, _)) => {
                        view.slot(adjacency.slot).interface() == interface
                    }
                    Some(_) => !matches!(step, NextStep::Output | NextStep::Attached),
                    None => !matches!(step, NextStep::Output | NextStep::NoRoute),
                };
                let mut members = listed.spec.members.iter();
                assert!(
                    members.any(|it| leads_there(&it.next_hop)),
                    "{to}: {step:?}"
                );
            }
        }
    }
    for table in fib.tables(0) {
        let held: u32 = table.members().iter().map(|member| member.held).sum();
        assert_eq!(held, table.size());
    }
}

/// Takes the tables through a link's loss, their timers and a sweep, which must leave nothing.
pub fn check_remaining_life(fib: &mut Fib, mut now: Time) {
    fib.commit();
    check_lookups(fib, now);
    fib.set_interface(IfIndex(2), None);
    add_links(fib);
    for _ in 0..2 {
        now = now + Duration::from_secs(200);
        fib.set_time(now);
        fib.upkeep();
    }
    check_lookups(fib, now);

    fib.begin_connection();
    while fib.sweep_step().1 {}
    // A deleted service's table is kept for one idle timer.
    fib.set_time(now + Duration::from_secs(200));
    fib.upkeep();
    assert_eq!(routes(fib), []);
    assert_eq!((fib.label_count(), fib.policy_rules().count()), (0, 0));
    let totals = fib.totals();
    assert_eq!((totals.bucket_tables, totals.extra_tables), (0, 0));
}
