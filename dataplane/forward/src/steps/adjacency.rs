//! Reads the adjacency of each packet's member, which says what comes next.

use std::net::IpAddr;

use holdfast_fib::classifier::DESTINATION;
use holdfast_fib::{AdjacencyRef, LeafId, NextStep, TableIndex};
use holdfast_fpm::Label;

use super::select::selector;
use crate::batch::{Batch, Context, Lookup, Routed, has, replace};
use crate::lanes::{Lanes, Mask, vectors};
use crate::parse::LabelEntry;
use crate::upcoming::Upcoming;

#[inline(always)]
pub fn run<L: Lanes, const MERGE: bool>(
    batch: &mut Batch,
    context: &Context,
    lanes: u64,
    upcoming: &mut Upcoming,
) {
    let (members, route, mut plain) = (context.view.members(), &mut batch.route, 0);
    for at in vectors::<L>(lanes) {
        upcoming.fetch(L::COUNT / 8);
        let [slot, summary] = L::gather_wide(members, L::load(&route.member, at));
        slot.store_lanes::<MERGE>(lanes, &mut route.slot, at);
        summary.store_lanes::<MERGE>(lanes, &mut route.summary, at);
        let all_but_mtu = summary.keep((1 << AdjacencyRef::MTU_SHIFT) - 1);
        plain |= all_but_mtu.is(NextStep::Output as u32).bits() << at;
    }
    replace(&mut batch.is.plain, lanes, plain);
    if context.is_traced && has(lanes & !batch.is.tunnelled, 0) {
        batch.routed = Some(describe(batch, context, 0));
    }
}

#[cold]
fn describe(batch: &Batch, context: &Context, lane: usize) -> Routed {
    let (selector, slot) = (
        selector(batch, lane),
        context.view.slot(batch.route.slot[lane]),
    );
    let step = batch.route.adjacency(lane).step();
    let has_interface = step != NextStep::Lookup && slot.interface().0 != 0;
    let gateway = slot.gateway().map(|it| IpAddr::V6(it).to_canonical());
    Routed {
        lookup: match has(batch.is.labelled, lane) {
            true => Lookup::Label(Label(LabelEntry(batch.top_label[lane]).label())),
            false => Lookup::Address(
                TableIndex(batch.table[lane]),
                batch.address(lane, DESTINATION),
            ),
        },
        leaf: LeafId(batch.leaf[lane]),
        hash: batch.hash[lane],
        bucket: selector.bucket(batch.hash[lane]),
        buckets: selector.bucket(u32::MAX) + 1,
        via: has_interface.then_some((slot.interface(), gateway)),
    }
}
