//! Next-hop objects: their order, what Linux refuses, and new connections.

use holdfast_fib::*;
use holdfast_fpm::*;

use crate::rig::*;

#[test]
fn a_route_before_its_group_before_its_members_is_held_until_all_are_there() {
    let mut rig = Rig::new();
    rig.send([
        via(prefix("240.0.0.0/8"), 1),
        via(host(1), 100),
        group(100, &[2, 50]),
    ]);
    assert_eq!(
        (rig.fib.route_counts(None).held, rig.fib.held_groups()),
        (1, 1)
    );
    assert_eq!(
        rig.peek(host(1), 0),
        1,
        "the covering route applies meanwhile"
    );
    rig.send([object(50, 3)]);
    assert_eq!(
        (rig.fib.route_counts(None).held, rig.fib.held_groups()),
        (0, 0)
    );
    assert_eq!([0, u32::MAX].map(|hash| rig.peek(host(1), hash)), [3, 2]);
}

#[test]
fn a_held_update_leaves_the_old_route_forwarding_and_then_keeps_its_flows() {
    let mut rig = Rig::new();
    rig.send([group(100, &[1, 2, 3]), via(host(1), 100)]);
    let before = rig.flood(host(1));
    rig.send([via(host(1), 101)]);
    assert_eq!(rig.layout(host(1)), before);
    rig.send([group(101, &[1, 3])]);
    assert_only_lost(&before, &rig.layout(host(1)), &[2]);
}

#[test]
fn deleting_a_held_route_means_that_it_never_appears() {
    let mut rig = Rig::new();
    rig.send([via(host(1), 50), delete(host(1)), object(50, 1)]);
    assert_eq!(rig.fib.route_counts(None), RouteCounts::default());
}

#[test]
fn what_linux_refuses_changes_nothing() {
    let mut rig = Rig::new();
    let blackhole = Message::NewNexthop(Nexthop::new(NexthopId(60), NexthopKind::Blackhole));
    rig.send([
        resilient(100, &[1, 2], Some(8)),
        group(101, &[3]),
        via(host(1), 100),
        blackhole,
    ]);
    let before = rig.layout(host(1));
    for (message, cause) in [
        (resilient(102, &[1, 2], None), "no_bucket_count"),
        (resilient(100, &[1, 3], Some(0)), "no_bucket_count"),
        (resilient(100, &[1, 3, 1], None), "duplicate_member"),
        (resilient(100, &[1, 101], None), "nested_group"),
        (resilient(100, &[1, 100], None), "nested_group"),
        (group(2, &[3, 4]), "nested_group"),
        (resilient(100, &[1, 60], None), "blackhole_member"),
    ] {
        let causes: Vec<_> = rig
            .try_send([message.clone()])
            .iter()
            .map(Refusal::cause)
            .collect();
        assert_eq!(causes, [cause], "{message:?}");
        assert_eq!(rig.layout(host(1)), before, "{message:?}");
    }
    assert!(rig.fib.nexthop(NexthopId(102)).is_none());

    // A replay can hide the nesting until the inner group arrives.
    let late = rig.try_send([group(103, &[1, 104]), group(104, &[2, 3])]);
    assert_eq!(
        late.iter().map(Refusal::cause).collect::<Vec<_>>(),
        ["nested_group"]
    );
    assert!(rig.fib.nexthop(NexthopId(103)).is_none());
}

#[test]
fn deleting_a_member_shrinks_its_groups_and_deleting_the_last_takes_their_routes() {
    let mut rig = Rig::new();
    rig.send([
        group(100, &[1, 2]),
        via(host(1), 100),
        via(host(2), 1),
        via(host(3), 3),
    ]);
    rig.send([Message::DeleteNexthop(NexthopId(1))]);
    assert!(rig.layout(host(1)).iter().all(|&gateway| gateway == 2));
    assert_eq!(rig.peek(host(2), 0), 0);
    rig.send([
        Message::DeleteNexthop(NexthopId(2)),
        object(2, 2),
        group(100, &[2]),
    ]);
    assert_eq!([1, 3].map(|n| rig.peek(host(n), 0)), [0, 3]);
}

#[test]
fn a_resilient_group_has_linuxs_defaults_and_keeps_what_a_replace_leaves_out() {
    let mut rig = Rig::new();
    let timers = |rig: &Rig| {
        let table = rig.fib.tables_of(NexthopId(100)).next().unwrap();
        let Settings {
            idle_timer,
            unbalanced_timer,
            ..
        } = table.settings;
        (
            table.size(),
            idle_timer.value.as_secs(),
            unbalanced_timer.value.as_secs(),
        )
    };
    rig.send([resilient(100, &[1, 2], Some(8))]);
    assert_eq!(timers(&rig), (8, 120, 0));
    let named = Resilience {
        unbalanced_timer: Some(seconds(7)),
        ..Resilience::default()
    };
    rig.send([
        weighted_group(100, &[(1, 1)], Some(named)),
        resilient(100, &[1, 3], None),
    ]);
    assert_eq!(timers(&rig), (8, 120, 7));
}

#[test]
fn a_replay_may_change_a_groups_size_or_type_and_busy_flows_stay() {
    let mut rig = Rig::without_handover(Policy::default());
    rig.send([resilient(100, &[1, 2, 3], Some(32)), via(host(1), 100)]);
    let before = rig.flood(host(1));
    for (message, size) in [
        (resilient(100, &[1, 2, 3], Some(64)), 64),
        (resilient(100, &[1, 2, 3], Some(7)), 7),
        (group(100, &[1, 2, 3]), 512),
        (resilient(100, &[1, 2, 3], Some(100)), 100),
    ] {
        rig.send([message]);
        assert_eq!(
            rig.fib.tables_of(NexthopId(100)).next().unwrap().size(),
            size
        );
        assert_eq!(rig.layout(host(1)), before);
    }
    rig.wait(seconds(122));
    assert_eq!(
        (rig.table(host(1)).size(), rig.fib.totals().bucket_tables),
        (100, 1)
    );
}

#[test]
fn a_new_connection_may_swap_ids_and_what_it_omits_is_swept() {
    let mut rig = Rig::new();
    rig.send([
        group(100, &[1, 2, 3]),
        group(101, &[1, 2, 3, 4]),
        resilient(102, &[5, 6, 7], Some(32)),
    ]);
    rig.send([via(host(1), 101), via(host(2), 102), via(host(3), 3)]);
    rig.send([via(host(1), 100), resilient(102, &[5, 7], None)]);
    let before = [1, 2].map(|n| rig.flood(host(n)));

    rig.fib.begin_connection();
    rig.send([
        object(1, 7),
        object(2, 5),
        object(5, 3),
        object(6, 1),
        object(7, 2),
    ]);
    rig.send([group(101, &[5, 6, 7]), resilient(102, &[1, 2], Some(32))]);
    assert_eq!([1, 2].map(|n| rig.layout(host(n))), before);
    rig.send([via(host(1), 101), via(host(2), 102)]);
    assert_eq!([1, 2].map(|n| rig.layout(host(n))), before);

    assert_eq!(
        (rig.fib.route_counts(None).stale, rig.peek(host(3), 0)),
        (1, 3)
    );
    assert_eq!(rig.fib.sweep_step(), (1, false));
    rig.send([]);
    assert_eq!(
        (rig.fib.route_counts(None).stale, rig.peek(host(3), 0)),
        (0, 0)
    );
    assert_eq!(rig.fib.totals().bucket_tables, 2);
}

#[test]
fn a_long_sweep_goes_in_steps() {
    let mut rig = Rig::new();
    rig.send((0..10_000).map(|n| inline(host(n), &[1])));
    rig.fib.begin_connection();
    rig.send((0..10_000).step_by(2).map(|n| inline(host(n), &[1])));
    let steps = std::iter::repeat_with(|| rig.fib.sweep_step().1).take_while(|&more| more);
    assert!(steps.count() > 1);
    rig.send([]);
    assert!((0..10_000).all(|n| rig.peek(host(n), 0) == 1 - n % 2));
}
