//! Buckets follow the route, case by case, without handover.

use holdfast_fib::*;
use holdfast_fpm::*;
use ipnet::IpNet;

use crate::rig::*;

/// Gives a route other paths, in each of the ways that a RIB has.
type Change = fn(&mut Rig, IpNet, &[(u32, u16)]);

fn id_for(members: &[(u32, u16)]) -> u32 {
    members.iter().fold(100, |id, &(gateway, weight)| {
        id * 7 + gateway * 3 + u32::from(weight)
    })
}

const CHANGES: [(&str, Change); 6] = [
    ("a new group id, or an earlier one", |rig, to, members| {
        rig.send([
            weighted_group(id_for(members), members, None),
            via(to, id_for(members)),
        ]);
    }),
    ("new ids for the members too", |rig, to, members| {
        let id = id_for(members) * 20;
        let renamed: Vec<_> = members
            .iter()
            .map(|&(it, weight)| (id + it, weight))
            .collect();
        rig.send(
            members
                .iter()
                .map(|&(gateway, _)| object(id + gateway, gateway)),
        );
        rig.send([weighted_group(id, &renamed, None), via(to, id)]);
    }),
    ("the same id", |rig, to, members| {
        rig.send([weighted_group(100, members, None), via(to, 100)])
    }),
    ("inline", |rig, to, members| {
        rig.send([weighted_inline(to, members)])
    }),
    ("delete and add in one frame", |rig, to, members| {
        rig.send_frame(&[delete(to), weighted_inline(to, members)]);
    }),
    ("a new resilient group", |rig, to, members| {
        let named = Resilience {
            buckets: Some(512),
            unbalanced_timer: Some(seconds(300)),
            ..Resilience::default()
        };
        rig.send([
            weighted_group(id_for(members), members, Some(named)),
            via(to, id_for(members)),
        ]);
    }),
];

fn in_every_way(scenario: impl Fn(&mut Rig, &dyn Fn(&mut Rig, &[(u32, u16)]))) {
    for (name, change) in CHANGES {
        eprintln!("{name}");
        scenario(
            &mut Rig::without_handover(Policy::default()),
            &|rig, members| change(rig, host(1), members),
        );
    }
}

#[test]
fn a_member_that_leaves_takes_only_its_own_flows_and_returns_to_idle_buckets() {
    in_every_way(|rig, change| {
        let all = [(1, 1), (2, 1), (3, 1), (4, 1)];
        change(rig, &all);
        let before = rig.flood(host(1));
        change(rig, &[(1, 1), (3, 1), (4, 1)]);
        let narrowed = rig.flood(host(1));
        assert_only_lost(&before, &narrowed, &[2]);
        assert_eq!(rig.held(host(1)), [171, 170, 171]);

        change(rig, &all);
        rig.wait(seconds(119));
        assert_eq!(rig.layout(host(1)), narrowed);
        rig.wait(seconds(3));
        assert_eq!(rig.held(host(1)), [128; 4]);
    });
}

#[test]
fn a_new_weight_waits_for_the_unbalanced_timer_while_every_bucket_is_busy() {
    in_every_way(|rig, change| {
        change(rig, &[(1, 1), (2, 1)]);
        let before = rig.flood(host(1));
        change(rig, &[(1, 3), (2, 1)]);
        for _ in 0..5 {
            rig.wait(seconds(60));
            assert_eq!(rig.flood(host(1)), before);
        }
        rig.wait(seconds(1));
        assert_eq!(rig.held(host(1)), [384, 128]);
        assert_eq!(rig.fib.totals().migrations.unbalanced_timer, 128);
    });
}

#[test]
fn a_route_that_narrows_to_one_path_keeps_its_table() {
    in_every_way(|rig, change| {
        change(rig, &[(1, 1), (2, 1)]);
        change(rig, &[(1, 1)]);
        rig.wait(seconds(200));
        let busy = hashes(40);
        assert!(busy.clone().all(|hash| rig.packet(host(1), hash) == 1));
        change(rig, &[(1, 1), (2, 1)]);
        assert!(busy.clone().all(|hash| rig.peek(host(1), hash) == 1));
        assert_eq!(rig.held(host(1)), [256, 256], "the other buckets were idle");
    });
}

#[test]
fn a_single_path_that_gains_another_is_busy_only_if_it_carried_traffic() {
    for (idle_for, expected) in [(119, [512, 0]), (121, [256, 256])] {
        let mut rig = Rig::without_handover(Policy::default());
        rig.send([via(host(1), 1)]);
        rig.packet(host(1), 7);
        rig.wait(seconds(idle_for));
        rig.send([group(100, &[1, 2]), via(host(1), 100)]);
        assert_eq!(rig.held(host(1)), expected);
    }
}

#[test]
fn the_operator_can_force_balance() {
    let mut rig = Rig::without_handover(Policy::default());
    rig.send([inline(host(1), &[1]), inline(host(2), &[3])]);
    let _busy = [1, 2].map(|n| rig.flood(host(n)));
    rig.send([inline(host(1), &[1, 2]), inline(host(2), &[3, 4])]);
    assert_eq!(rig.fib.rebalance(&[rig.table(host(1)).serial()]), 256);
    assert_eq!([1, 2].map(|n| rig.held(host(n))), [[256, 256], [512, 0]]);
}

#[test]
fn doubling_the_buckets_moves_no_flow() {
    let mut rig = Rig::without_handover(Policy::default());
    let gateways: Vec<_> = (1..=512).collect();
    rig.send([inline(host(1), &gateways[..32])]);
    let before = rig.flood(host(1));
    for (members, size) in [(33, 1024), (129, 4096), (512, 8192)] {
        rig.send([inline(host(1), &gateways[..members])]);
        assert_eq!(
            (rig.table(host(1)).size(), rig.layout(host(1))),
            (size, before.clone())
        );
    }
    rig.wait(seconds(122));
    assert_eq!(rig.held(host(1)), [16; 512]);
}

#[test]
fn prefixes_that_share_a_group_diverge_without_disturbing_each_other() {
    let mut rig = Rig::without_handover(Policy::default());
    rig.send([
        group(100, &[1, 2, 3]),
        group(101, &[1, 2]),
        group(102, &[2, 3]),
    ]);
    rig.send((1..=3).map(|n| via(host(n), 100)));
    let before = rig.flood(host(1));
    rig.send([via(host(2), 101), via(host(3), 102)]);
    for (n, lost) in [(1, &[][..]), (2, &[3]), (3, &[1])] {
        assert_only_lost(&before, &rig.layout(host(n)), lost);
    }
}

#[test]
fn prefixes_that_converge_keep_their_tables_until_those_can_merge() {
    let mut rig = Rig::without_handover(Policy::default());
    rig.send([
        group(100, &[1, 2]),
        group(101, &[3, 1, 2]),
        via(host(1), 100),
        via(host(2), 101),
    ]);
    let before = [1, 2].map(|n| rig.flood(host(n)));
    rig.send([via(host(2), 100)]);
    let after = rig.layout(host(2));
    assert_only_lost(&before[1], &after, &[3]);
    for _ in 0..10 {
        assert_eq!(
            [rig.flood(host(1)), rig.flood(host(2))],
            [before[0].clone(), after.clone()]
        );
        rig.wait(seconds(100));
    }
    assert_eq!(rig.fib.totals().bucket_tables, 2);

    // Once the older table is idle, it is the one that gives way.
    assert_eq!(rig.flood(host(2)), after);
    rig.wait(seconds(30));
    assert_eq!(rig.fib.totals().bucket_tables, 1);
    assert_eq!([1, 2].map(|n| rig.layout(host(n))), [after.clone(), after]);
}

#[test]
fn an_id_reused_with_other_contents_counts_as_another_member() {
    let mut rig = Rig::without_handover(Policy::default());
    rig.send([group(100, &[1, 2, 3]), via(host(1), 100)]);
    let before = rig.flood(host(1));
    rig.send([object(2, 9)]);
    let replaced = rig.flood(host(1));
    assert_only_lost(&before, &replaced, &[2]);
    assert!(replaced.contains(&9));
    rig.send_frame(&[object(1, 3), object(3, 1)]);
    assert_eq!(rig.layout(host(1)), replaced);
}

#[test]
fn a_dead_member_gives_up_its_buckets_with_no_word_from_the_rib() {
    type Fault = fn(&mut Fib, bool);
    let faults: [Fault; 3] = [
        |fib, healed| fib.set_interface(IfIndex(2), link(healed)),
        |fib, healed| fib.set_interface(IfIndex(2), link(true).filter(|_| healed)),
        |fib, healed| {
            let state = if healed {
                Neighbour::Known([2; 6])
            } else {
                Neighbour::Failed
            };
            fib.set_neighbour(neighbour(2), Some(state));
        },
    ];
    for fault in faults {
        let mut rig = Rig::without_handover(Policy::default());
        rig.send([
            inline(host(1), &[1, 2, 3, 4]),
            resilient(100, &[1, 2], Some(8)),
            via(host(2), 100),
        ]);
        let before = [1, 2].map(|n| rig.flood(host(n)));
        fault(&mut rig.fib, false);
        let after = [1, 2].map(|n| rig.flood(host(n)));
        assert_only_lost(&before.concat(), &after.concat(), &[2]);
        fault(&mut rig.fib, true);
        assert_eq!([1, 2].map(|n| rig.layout(host(n))), after);
        rig.wait(seconds(122));
        assert_eq!(
            [1, 2].map(|n| rig.held(host(n))),
            [vec![128; 4], vec![4; 2]]
        );
    }
}

#[test]
fn a_million_routes_move_one_by_one_under_traffic_and_make_one_table() {
    const ROUTES: u32 = 1_000_000;
    const BATCH: u32 = 5_000;
    let mut rig = Rig::without_handover(Policy::default());
    rig.send([group(100, &[1, 2, 3, 4]), group(101, &[1, 3, 4, 5, 6])]);
    rig.send((0..ROUTES).map(|n| via(host(n), 100)));

    // New flows keep starting on routes that have yet to move.
    let mut flows = Vec::new();
    for (start, hash) in (0..ROUTES)
        .step_by(BATCH as usize)
        .zip(hashes(ROUTES / BATCH))
    {
        for to in [host(start), host(ROUTES - 1)] {
            flows.push((to, hash, rig.packet(to, hash)));
        }
        rig.send((start..start + BATCH).map(|n| via(host(n), 101)));
        rig.wait(seconds(1) / 20);
    }
    for (to, hash, gateway) in flows {
        assert_only_lost(&[gateway], &[rig.peek(to, hash)], &[2]);
    }
    assert_eq!(
        (rig.fib.totals().bucket_tables, rig.table(host(0)).routes()),
        (1, 1_000_000)
    );

    let before = rig.flood(host(0));
    let migrations = rig.fib.totals().migrations.member_lost;
    rig.fib.set_interface(IfIndex(3), link(false));
    assert_only_lost(&before, &rig.layout(host(ROUTES - 1)), &[3]);
    assert!(rig.fib.totals().migrations.member_lost - migrations < 128);
}

/// Moves random routes among the groups of three out of six gateways, with all buckets busy.
fn churn(rig: &mut Rig, routes: u32, steps: u32, mut after_each: impl FnMut(&Rig)) {
    use rand::prelude::*;
    let mut random = StdRng::seed_from_u64(1);
    for _ in 0..steps {
        let to = host(random.random_range(0..routes));
        let mut gateways: Vec<_> = (1..=6).choose_multiple(&mut random, 3);
        gateways.sort_unstable();
        rig.send([inline(to, &gateways)]);
        assert!(hashes(512).all(|hash| gateways.contains(&rig.packet(to, hash))));
        rig.wait(seconds(1) / 100);
        after_each(rig);
    }
}

#[test]
fn endless_churn_stays_under_the_cap_and_leaves_one_table_for_each_set() {
    let mut rig = Rig::with_policy(&Policy {
        max_extra_tables: 50,
        ..Policy::default()
    });
    let empty = rig.fib.totals().bytes;
    churn(&mut rig, 400, 6000, |rig| {
        assert!(rig.fib.totals().bucket_tables <= 20 + 50)
    });
    assert!(rig.fib.totals().table_cap_hits > 0);
    rig.wait(seconds(300));
    assert_eq!(
        (
            rig.fib.totals().bucket_tables,
            rig.fib.totals().unbalanced_tables
        ),
        (20, 0)
    );
    rig.send((0..400).map(|n| delete(host(n))));
    assert_eq!(rig.fib.totals().bytes, empty);
}

#[test]
fn below_the_cap_there_are_never_more_tables_than_routes() {
    let mut rig = Rig::without_handover(Policy::default());
    churn(&mut rig, 30, 3000, |rig| {
        assert!(rig.fib.totals().bucket_tables <= 30)
    });
    assert_eq!(rig.fib.totals().table_cap_hits, 0);
}
