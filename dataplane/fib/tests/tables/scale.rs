//! Many tables: none is copied without need, and no flow moves for want of one.

use std::collections::BTreeMap;

use holdfast_fib::*;
use holdfast_fpm::*;
use rand::prelude::*;

use crate::rig::*;

/// The gateways of a few flows of each route, which mark their buckets busy.
fn flows(rig: &mut Rig, routes: u32) -> Vec<Vec<u32>> {
    let mut of_route = |n: u32| {
        let hashes = (0..7u32).map(|flow| (7 * n + flow).wrapping_mul(0x9e37_79b1));
        Vec::from_iter(hashes.map(|hash| rig.packet(host(n), hash)))
    };
    (0..routes).map(&mut of_route).collect()
}

fn without_handover(buckets: Option<u16>) -> Rig {
    let mut policy = Policy::default();
    policy.global.buckets = buckets;
    Rig::without_handover(policy)
}

fn limit_buckets(rig: &mut Rig, buckets: u64) {
    let mut limits = Limits::default();
    limits.bucket_memory = buckets * Limits::BYTES_A_BUCKET;
    rig.fib.set_limits(limits);
}

fn some_of_twelve(random: &mut StdRng) -> Vec<u32> {
    let count = random.random_range(3..=4);
    let mut servers = (1..=12).choose_multiple(random, count);
    servers.sort();
    servers
}

#[test]
fn ten_thousand_services_that_each_change_four_times_keep_every_flow_whose_server_stayed() {
    let (mut rig, mut random) = (without_handover(None), StdRng::seed_from_u64(1));
    let mut before = vec![Vec::new(); 10_000];
    for _ in 0..5 {
        let sets = Vec::from_iter((0..10_000).map(|_| some_of_twelve(&mut random)));
        rig.send(
            sets.iter()
                .zip(0..)
                .map(|(servers, n)| inline(host(n), servers)),
        );
        let after = flows(&mut rig, 10_000);
        for ((old, new), servers) in before.iter().zip(&after).zip(&sets) {
            assert!(
                old.iter()
                    .zip(new)
                    .all(|(old, new)| old == new || !servers.contains(old))
            );
        }
        before = after;
    }
    let totals = rig.fib.totals();
    assert!(
        totals.extra_tables > 4096 && totals.table_cap_hits == 0,
        "{totals:?}"
    );
}

/// As a RIB sends them: each group before its first route. `ids` gives a set's id.
fn announce(
    rig: &mut Rig,
    routes: &[(u32, Vec<u32>)],
    buckets: Option<u16>,
    mut ids: impl FnMut(&[u32]) -> u32,
) {
    for (n, servers) in routes {
        let id = ids(servers);
        let definition = buckets.map_or(group(id, servers), |_| resilient(id, servers, buckets));
        rig.send([definition, via(host(*n), id)]);
    }
}

#[test]
fn a_replay_that_changes_nothing_makes_no_table_in_any_order_and_under_any_ids() {
    for buckets in [None, Some(64)] {
        let (mut rig, mut random) = (without_handover(Some(64)), StdRng::seed_from_u64(2));
        let mut routes = Vec::new();
        let mut known = BTreeMap::new();
        // Services of two addresses, with a history that gives most a table of their own.
        for _ in 0..2 {
            let sets = (0..400).map(|_| some_of_twelve(&mut random));
            let pairs = sets
                .zip(0..)
                .flat_map(|(set, n)| [(n, set.clone()), (400 + n, set)]);
            routes = pairs.collect();
            announce(&mut rig, &routes, buckets, |set| {
                let next = 100 + known.len() as u32;
                *known.entry(set.to_vec()).or_insert(next)
            });
            flows(&mut rig, 800);
        }
        let before = flows(&mut rig, 800);
        let last_serial = |rig: &Rig| rig.fib.tables(0).map(|it| it.serial()).max();
        let serial = last_serial(&rig);
        limit_buckets(&mut rig, 0);

        for _ in 0..3 {
            rig.fib.begin_connection();
            rig.send((1..=12).map(|n| object(n, n)));
            routes.shuffle(&mut random);
            let mut ids = Vec::from_iter(100..100 + known.len() as u32);
            ids.shuffle(&mut random);
            known.values_mut().zip(ids).for_each(|(id, new)| *id = new);
            announce(&mut rig, &routes, buckets, |set| known[set]);
            assert_eq!(rig.fib.sweep_step(), (0, false));
            assert!(last_serial(&rig) <= serial);
            assert_eq!(
                (flows(&mut rig, 800), rig.fib.totals().table_cap_hits),
                (before.clone(), 0)
            );
            let has_its_id = |(n, set): &(u32, Vec<u32>)| {
                rig.table(host(*n)).id() == Some(NexthopId(known[set]))
            };
            assert!(routes.iter().all(has_its_id));
        }
    }
}

#[test]
fn groups_that_share_a_table_part_when_one_changes() {
    let mut rig = without_handover(None);
    rig.send([group(20, &[1, 2, 3]), via(host(1), 20), via(host(2), 20)]);
    let before = rig.flood(host(1));
    rig.send([group(21, &[3, 2, 1]), via(host(2), 21)]);
    assert_eq!(rig.fib.totals().bucket_tables, 1);
    rig.send([group(21, &[1, 2])]);
    assert_eq!(rig.layout(host(1)), before);
    assert_only_lost(&before, &rig.layout(host(2)), &[3]);
    rig.send([Message::DeleteNexthop(NexthopId(20))]);
    assert_eq!(
        (rig.peek(host(1), 0), rig.fib.totals().bucket_tables),
        (0, 1)
    );
}

#[test]
fn a_route_whose_table_is_refused_forwards_until_there_is_room() {
    let mut rig = without_handover(None);
    limit_buckets(&mut rig, 1100);
    rig.send([
        group(20, &[1, 2, 3]),
        via(host(1), 20),
        via(host(2), 20),
        inline(host(3), &[4, 5]),
    ]);
    let before = rig.flood(host(1));
    let moves = [
        group(21, &[1, 2]),
        via(host(1), 21),
        group(22, &[2, 3]),
        via(host(2), 22),
    ];
    assert_eq!(rig.try_send(moves), [Refusal::BUCKET_MEMORY_LIMIT; 2]);
    rig.send([Message::DeleteNexthop(NexthopId(20))]);
    rig.wait(seconds(5));
    assert_eq!(
        [1, 2].map(|n| rig.flood(host(n))),
        [before.clone(), before.clone()]
    );
    assert_eq!(
        (rig.fib.totals().awaiting_room, rig.fib.take_refusals()),
        (2, vec![])
    );

    // One route gets a copy, and the other then has the old table to itself.
    rig.send([delete(host(3))]);
    rig.wait(seconds(1));
    assert_only_lost(&before, &rig.layout(host(1)), &[3]);
    assert_only_lost(&before, &rig.layout(host(2)), &[1]);
    assert_eq!(rig.fib.totals().awaiting_room, 0);
}

#[test]
fn routes_that_all_make_one_move_need_no_room() {
    let mut rig = without_handover(None);
    limit_buckets(&mut rig, 600);
    rig.send((1..=3).map(|n| inline(host(n), &[1, 2, 3])));
    let before = rig.flood(host(1));
    assert_eq!(
        rig.try_send((1..=3).map(|n| inline(host(n), &[1, 2])))
            .len(),
        3
    );
    rig.wait(seconds(1));
    (1..=3).for_each(|n| assert_only_lost(&before, &rig.layout(host(n)), &[3]));
}

#[test]
fn a_refused_route_or_group_comes_later_unless_it_is_deleted_meanwhile() {
    let mut rig = without_handover(None);
    limit_buckets(&mut rig, 0);
    let updates = [
        inline(host(1), &[1, 2]),
        inline(host(2), &[1, 3]),
        resilient(20, &[1, 2], Some(8)),
    ];
    assert_eq!(rig.try_send(updates).len(), 3);
    rig.send([delete(host(2))]);
    rig.wait(seconds(1));
    limit_buckets(&mut rig, 10_000);
    rig.wait(seconds(1));
    assert_eq!(
        (rig.held(host(1)), rig.peek(host(2), 0)),
        (vec![256, 256], 0)
    );
    assert_eq!(rig.fib.tables_of(NexthopId(20)).count(), 1);
}

/// 200 groups, each with eight of the first sixteen gateways.
fn with_groups() -> Rig {
    let (mut rig, mut random) = (Rig::new(), StdRng::seed_from_u64(3));
    for n in 0..200 {
        rig.send([
            group(100 + n, &(1..=16).choose_multiple(&mut random, 8)),
            via(host(n), 100 + n),
        ]);
    }
    rig.fib.set_watched(true);
    rig
}

#[test]
fn an_unchanged_next_hop_touches_no_table() {
    let mut rig = with_groups();
    rig.send((1..=16).map(|n| object(n, n)));
    assert_eq!(rig.fib.take_watched().unwrap().tables.len(), 0);
    rig.send([object(1, 17)]);
    assert!(rig.fib.take_watched().unwrap().tables.len() > 50);
}

#[test]
fn changes_that_come_together_move_each_bucket_once() {
    let fail = |fib: &mut Fib, n| fib.set_neighbour(neighbour(n), Some(Neighbour::Failed));
    let change = |fib: &mut Fib, n| fib.apply(&[object(n, 100 + n)]);
    for lose in [fail, change] {
        let mut rig = with_groups();
        let before = Vec::from_iter((0..200).map(|n| rig.layout(host(n))));
        rig.fib.together(|fib| (1..=6).for_each(|n| lose(fib, n)));
        // A layout has eight flows for each bucket.
        let lost = before.iter().flatten().filter(|&&it| it <= 6).count() as u64 / 8;
        assert_eq!(rig.fib.totals().migrations.member_lost, lost);
        for (before, n) in before.iter().zip(0..) {
            let after = rig.layout(host(n));
            assert!(after.iter().all(|&it| it > 6));
            assert!(
                before
                    .iter()
                    .zip(after)
                    .filter(|&(&old, new)| old > 6 && old != new)
                    .count()
                    < 64
            );
        }
    }
}
