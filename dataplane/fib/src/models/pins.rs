//! Pins are made, used and removed while other threads do the same.
//!
//! A whole upkeep touches too many words for every order to be tried, so races against one are bounded.

use std::net::Ipv4Addr;

use holdfast_fpm::TableId;

use super::explore::{Execution, check, check_bounded};
use super::router::{Fate::*, *};
use crate::shared::model_atomic::weakening::Access::{self, *};
use crate::{Fib, PacketKind, PinKey, TableIndex, View};

const VIP: &str = "198.18.0.1/32";
const IDLE_TIMER: u64 = 120;

const FILL: (&str, &str, Access) = ("shared/pins/records.rs", "set_second", Store);
const READ: (&str, &str, Access) = ("shared/pins/records.rs", "get", Load);

/// A packet of a flow in the first bucket.
fn send(view: &View, port: u32, kind: PacketKind, second: u64) -> Fate {
    let to = Ipv4Addr::new(198, 18, 0, 1);
    let selector = view.route(TableIndex::MAIN, to.into(), to.into()).1;
    let key = PinKey {
        source: [1, 0, 0, 0],
        destination: [u32::from_le_bytes(to.octets()), 0, 0, 0],
        ports: port,
        table: TableId::MAIN,
        flow_hash: 0,
        protocol: 6,
        is_ipv6: false,
    };
    let (now, bucket) = (at(second).tick(), selector.base());
    let owner = view.use_bucket(selector, 0, now);
    if view.buckets().get(bucket) == owner.0 {
        return fate(view, owner);
    }
    let member = view.choose_by_pin(bucket, (view.pins().digest(&key), || key), kind, now);
    fate(view, member)
}

fn send_now(fib: &mut Fib, port: u32, kind: PacketKind, second: u64) -> Fate {
    send(&fib.reader().unwrap().enter(), port, kind, second)
}

fn advance(fib: &mut Fib, second: u64) {
    fib.set_time(at(second));
    fib.upkeep();
}

/// Gateway 1 has both buckets, and flows in them.
fn busy() -> Fib {
    let mut fib = router();
    set_group(&mut fib, &[1, 3]);
    set_route(&mut fib, VIP, GROUP);
    set_group(&mut fib, &[1]);
    send_now(&mut fib, 0, PacketKind::Syn, 0);
    fib
}

/// The first bucket is on its way from gateway 1 to gateway 2, and there is room for [`PINS`].
fn learning() -> Fib {
    let mut fib = busy();
    set_group(&mut fib, &[1, 2]);
    fib
}

#[test]
fn two_workers_that_pin_one_flow_at_once_agree() {
    let model = |execution: Execution| {
        let (mut fib, mut first) = (learning(), NoRoute);
        let mut reader = fib.reader().unwrap();
        let other_worker = |_: &mut _| first = send(&reader.enter(), 1, PacketKind::Syn, 0);
        let second = execution.race(&mut fib, other_worker, |it| {
            send(it, 1, PacketKind::Segment, 0)
        });
        advance(&mut fib, 1);
        (first, second, fib.handover_totals().pins)
    };
    check(model, &[(Via(1), Via(1), 1), (Via(2), Via(2), 1)], &[]);
}

#[test]
fn two_workers_never_take_one_record_or_one_slot() {
    let model = |execution: Execution| {
        let mut fib = learning();
        let mut reader = fib.reader().unwrap();
        let other_worker = |_: &mut _| _ = send(&reader.enter(), 1, PacketKind::Syn, 0);
        execution.race(&mut fib, other_worker, |it| send(it, 2, PacketKind::Syn, 0));
        let fates = [1, 2].map(|port| send_now(&mut fib, port, PacketKind::Segment, 0));
        (fates, fib.pins(0).0.len())
    };
    check(model, &[([Via(2), Via(2)], 2)], &[]);
}

#[test]
fn a_pin_that_is_made_while_learning_ends_is_kept() {
    let model = |execution: Execution| {
        let (mut fib, late) = (learning(), IDLE_TIMER + 1);
        let send = move |view: &View| send(view, 1, PacketKind::Segment, late);
        let first = execution.race(&mut fib, |fib| advance(fib, late), send);
        (1..4).for_each(|later| advance(&mut fib, late + later));
        (first, send_now(&mut fib, 1, PacketKind::Segment, late + 4))
    };
    check_bounded(model, &[(Via(1), Via(1)), (Via(2), Via(2))]);
}

#[test]
fn the_census_sees_a_new_pin_whole_or_not_at_all() {
    let model = |execution: Execution| {
        let mut fib = learning();
        // A census does not wait for a burst that begins after it has.
        let review = |fib: &mut Fib| fib.review_pin(1);
        execution.race(&mut fib, review, |it| send(it, 1, PacketKind::Syn, 0));
        (
            send_now(&mut fib, 1, PacketKind::Segment, 0),
            fib.pins(0).0.len(),
        )
    };
    check(model, &[(Via(2), 1)], &[FILL, READ]);
}

#[test]
fn a_flow_that_finds_no_room_while_learning_ends_stays_where_it_went() {
    let model = |execution: Execution| {
        let (mut fib, late) = (learning(), IDLE_TIMER + 1);
        (0..PINS)
            .for_each(|port| _ = send_now(&mut fib, 10 + port, PacketKind::Segment, IDLE_TIMER));
        let send = move |view: &View| send(view, 1, PacketKind::Syn, late);
        let first = execution.race(&mut fib, |fib| advance(fib, late), send);
        (first, send_now(&mut fib, 1, PacketKind::Segment, late))
    };
    check_bounded(model, &[(Via(1), Via(1)), (Via(2), Via(2))]);
}

#[test]
fn a_pin_that_is_used_as_it_expires_is_kept_or_was_gone_already() {
    let model = |execution: Execution| {
        let (mut fib, late) = (learning(), IDLE_TIMER + 13);
        send_now(&mut fib, 1, PacketKind::Segment, 10);
        advance(&mut fib, 10);
        advance(&mut fib, IDLE_TIMER + 1);
        fib.set_time(at(late));
        let send = move |view: &View| send(view, 1, PacketKind::Segment, late);
        let first = execution.race(&mut fib, |fib| fib.review_pin(1), send);
        (first, send_now(&mut fib, 1, PacketKind::Segment, late))
    };
    check(model, &[(Via(1), Via(1)), (Via(2), Via(2))], &[]);
}

#[test]
fn an_old_flow_stays_while_its_bucket_begins_to_learn() {
    let model = |execution: Execution| {
        let mut fib = busy();
        let join = |fib: &mut _| set_group(fib, &[1, 2]);
        execution.race(&mut fib, join, |it| send(it, 0, PacketKind::Segment, 0))
    };
    check(
        model,
        &[Via(1)],
        &[("shared/handover.rs", "set_handover", Store)],
    );
}
