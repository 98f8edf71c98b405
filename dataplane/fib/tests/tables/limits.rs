//! Past a limit an update is refused, and the rest goes on working.

use holdfast_fib::*;
use holdfast_fpm::*;

use crate::rig::*;

fn limited(change: impl FnOnce(&mut Limits)) -> Rig {
    let (mut rig, mut limits) = (Rig::new(), Limits::default());
    change(&mut limits);
    rig.fib.set_limits(limits);
    rig.fib.report_outcomes();
    rig
}

fn outcomes(rig: &mut Rig) -> Vec<Option<Offload>> {
    let outcomes = rig.fib.take_outcomes().into_iter();
    outcomes.map(|it| Some(it.result?.1)).collect()
}

const DONE: Option<Offload> = Some(Offload::Done);
const FAILED: Option<Offload> = Some(Offload::Failed);

#[test]
fn routes_can_change_at_the_limit_and_a_delete_makes_room() {
    let mut rig = limited(|limits| limits.routes = 2);
    rig.send([via(host(1), 1), via(host(2), 99)]);
    assert_eq!(rig.try_send([via(host(3), 1)]), [Refusal::ROUTES_LIMIT]);
    rig.send([via(host(1), 2), object(99, 5)]);
    assert_eq!([1, 2, 3].map(|n| rig.peek(host(n), 0)), [2, 5, 0]);
    rig.send([delete(host(1)), via(host(3), 1)]);
    assert_eq!(outcomes(&mut rig), [DONE, FAILED, DONE, DONE, None, DONE]);
}

#[test]
fn a_route_fails_if_its_next_hop_or_a_member_was_refused() {
    let mut rig = limited(|limits| limits.nexthops = 16);
    assert_eq!(rig.try_send([object(17, 1)]), [Refusal::NEXTHOPS_LIMIT]);
    rig.send([object(16, 3), group(20, &[1, 17])]);
    rig.send([via(host(1), 17), via(host(2), 20), via(host(3), 18)]);
    assert_eq!(outcomes(&mut rig), [FAILED, FAILED]);
    rig.send([Message::DeleteNexthop(NexthopId(16)), object(17, 4)]);
    assert_eq!(outcomes(&mut rig), [DONE, DONE]);
}

#[test]
fn groups_and_inline_paths_share_a_limit_and_members_have_their_own() {
    let mut rig = limited(|limits| (limits.groups, limits.group_members) = (2, 3));
    rig.send([group(20, &[1, 2]), inline(host(1), &[1, 2])]);
    let refused = rig.try_send([
        group(21, &[1]),
        inline(host(2), &[3]),
        group(20, &[1, 2, 3, 4]),
    ]);
    let (groups, members) = (Refusal::GROUPS_LIMIT, Refusal::GROUP_MEMBERS_LIMIT);
    assert_eq!(refused, [groups.clone(), groups, members]);
    rig.send([group(20, &[1, 2, 3]), inline(host(2), &[1, 2])]);
    rig.send([delete(host(1)), delete(host(2)), inline(host(2), &[3])]);
}

#[test]
fn without_bucket_memory_single_paths_work_and_a_route_joins_an_existing_table() {
    let mut rig = limited(|limits| limits.bucket_memory = 1100 * Limits::BYTES_A_BUCKET);
    rig.send([inline(host(1), &[1, 2, 3]), inline(host(2), &[1, 2])]);
    // A table with one route would be changed in place.
    rig.send([inline(host(4), &[1, 2, 3])]);
    let refused = rig.try_send([inline(host(3), &[4, 5])]);
    assert_eq!(refused, [Refusal::BUCKET_MEMORY_LIMIT]);
    assert_eq!(refused[0].cause(), "bucket_memory_limit");
    rig.send([inline(host(3), &[4]), inline(host(1), &[1, 2])]);
    assert!(!rig.layout(host(1)).contains(&3));
    assert_eq!(rig.fib.totals().table_cap_hits, 1);
}
