//! A bucket changes member while a packet uses it.

use super::explore::{Execution, check};
use super::router::{Fate::*, *};
use crate::shared::model_atomic::weakening::Access::{self, *};
use crate::{Fib, View};

const PUBLISH: (&str, &str, Access) = ("groups/table.rs", "publish", Store);
const READ: (&str, &str, Access) = ("shared/reader.rs", "peek_bucket", Load);
const LATER: u64 = 1000;

#[test]
fn a_lost_members_bucket_leads_to_it_or_to_its_whole_successor() {
    let model = |execution: Execution| {
        let mut fib = router();
        set_group(&mut fib, &[2, 1]);
        set_route(&mut fib, PREFIX, GROUP);
        let write = |fib: &mut _| set_group(fib, &[1, 3]);
        execution.race(&mut fib, write, look_up)
    };
    check(model, &[Via(2), Via(3)], &[PUBLISH, READ]);
}

/// Gateway 1 holds both buckets and owes one to gateway 2. The second is busy, and the first has
/// been idle for long enough that the next upkeep moves it.
fn unbalanced() -> Fib {
    let mut fib = router();
    set_group(&mut fib, &[1]);
    set_route(&mut fib, PREFIX, GROUP);
    let mut reader = fib.reader().unwrap();
    let view = reader.enter();
    view.use_bucket(selector(&view), 0, at(0).tick());
    set_group(&mut fib, &[1, 2]);
    view.use_bucket(selector(&view), u32::MAX, at(LATER).tick());
    fib.set_time(at(LATER));
    fib
}

/// Where a packet in the first bucket went, where the next one goes, and whether the bucket is busy.
fn against_upkeep(execution: Execution) -> (Fate, Fate, bool) {
    let mut fib = unbalanced();
    let mut reader = fib.reader().unwrap();
    let send = move |view: &View| fate(view, view.use_bucket(selector(view), 0, at(LATER).tick()));
    let first = execution.race(&mut fib, Fib::upkeep, send);
    let view = reader.enter();
    let next = fate(&view, view.peek_bucket(selector(&view), 0));
    let table = fib.table_of(fib.route(&key(PREFIX)).unwrap().leaf);
    (first, next, table.bucket(0).unwrap().busy)
}

/// The packet comes in time to keep the bucket, or after the move, or in the midst of it. Then it
/// takes the old member and the bucket moves all the same: only a lock could prevent that.
const OUTCOMES: [(Fate, Fate, bool); 4] = [
    (Via(1), Via(1), true),
    (Via(2), Via(2), true),
    (Via(1), Via(2), true),
    (Via(1), Via(2), false),
];

/// A burst too reads its buckets first and stamps them afterwards.
#[test]
fn a_packet_that_reaches_the_new_member_leaves_its_stamp() {
    check(against_upkeep, &OUTCOMES, &[PUBLISH, READ]);
}
