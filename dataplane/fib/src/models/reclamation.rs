//! Nothing is used again while a worker may still hold it.

use super::explore::{Execution, check};
use super::router::{Fate::*, *};
use crate::shared::model_atomic::weakening::Access::*;
use crate::{Fib, Neighbour, Tick, View};

const EPOCH: &str = "shared/epoch.rs";
const OTHER_PREFIX: &str = "198.19.0.0/24";

/// The second route takes the node, leaf, bucket, member and slot that the first gave up, if they are free.
fn replace_and_reuse(fib: &mut Fib) {
    set_route(fib, PREFIX, 2);
    set_route(fib, OTHER_PREFIX, 3);
}

#[test]
fn a_replaced_route_never_leads_to_the_next_user_of_its_memory() {
    let model = |execution: Execution| {
        let mut fib = router();
        set_route(&mut fib, PREFIX, 1);
        execution.race(&mut fib, replace_and_reuse, look_up)
    };
    let needs = [(EPOCH, "enter", Fence), (EPOCH, "advance", Fence)];
    check(model, &[Via(1), Via(2)], &needs);
}

#[test]
fn a_reused_member_index_starts_with_no_packets() {
    let model = |execution: Execution| {
        let mut fib = router();
        set_route(&mut fib, PREFIX, 1);
        let send = move |view: &View| view.count_packet(view.peek_bucket(selector(view), 0));
        execution.race(&mut fib, replace_and_reuse, send);
        let route = fib.route(&key(OTHER_PREFIX)).unwrap();
        fib.table_of(route.leaf).members()[0].packets
    };
    let needs = [(EPOCH, "leave", Store), (EPOCH, "safe_epoch", Load)];
    check(model, &[0], &needs);
}

#[test]
fn a_removed_host_never_takes_the_mac_of_the_next() {
    let model = |execution: Execution| {
        let mut fib = router();
        fib.set_neighbour(neighbour(2), None);
        let write = |fib: &mut Fib| {
            fib.set_neighbour(neighbour(1), None);
            fib.commit();
            fib.set_neighbour(neighbour(2), Some(Neighbour::Known([2; 6])));
        };
        let read = |view: &View| view.hosts().find(neighbour(1), Tick(1));
        execution.race(&mut fib, write, read)
    };
    let needs = [
        (EPOCH, "enter", Fence),
        (EPOCH, "advance", Fence),
        (EPOCH, "advance", Store),
    ];
    check(model, &[None, Some([1; 6])], &needs);
}
