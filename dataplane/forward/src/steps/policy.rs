//! Policy rules choose a packet's table. See [`holdfast_fib::classifier`].
//!
//! They apply to a packet as it came, unless it is for the router. As in Linux, a rule whose table
//! has no route is passed over.

use std::sync::atomic::AtomicU32;

use holdfast_fib::classifier::*;
use holdfast_fib::{AddressFilter, AdjacencyRef, Array, NextStep, TableIndex, mix};
use holdfast_fpm::Family;

use crate::batch::{Batch, Context};
use crate::lanes::{BATCH, Column, Lanes, Mask, each_bit, vectors};

const NO_RULE: Match = Match {
    rank: u64::MAX,
    table: 0,
    counter: 0,
};

#[inline(always)]
pub fn classify<L: Lanes>(batch: &mut Batch, context: &Context) {
    let classifier = context.view.classifier();
    batch.rules_generation = classifier.generation();
    let lanes = match classifier.interfaces() {
        0 => return,
        with_rules if with_rules >> (context.ingress.interface.0 % 64) & 1 == 0 => batch.is.tagged,
        _ => !0,
    };
    let lanes = lanes & batch.is.live & !batch.is.labelled;
    for at in vectors::<L>(lanes) {
        let shift = L::select(
            L::Mask::from_bits(batch.is.ipv6 >> at),
            L::splat(22),
            L::splat(18),
        );
        let dscp = L::load(&batch.first_word, at).shr_by(shift).keep(0x3f);
        let protocol = L::load(&batch.key[PROTOCOL], at).or(dscp.shl(DSCP_SHIFT));
        protocol.store(&mut batch.key[PROTOCOL], at);
    }
    batch.rule.0 = [NO_RULE; BATCH];
    batch.is.by_rule = search::<L>(batch, context, lanes, &[0; BATCH]);

    for lane in each_bit(may_be_local::<L>(batch, context)) {
        let (table, to) = (batch.own_table[lane], batch.address(lane, DESTINATION));
        if (context.view).is_local(TableIndex(table), to, batch.address(lane, SOURCE)) {
            batch.is.by_rule &= !(1 << lane);
            batch.table[lane] = table;
        }
    }
}

/// Counts the packets for which their rule's table has a route. Returns the others, each with the
/// table of its next rule, or else its own.
#[inline(always)]
pub fn review<L: Lanes>(batch: &mut Batch, context: &Context) -> u64 {
    let (lanes, no_route) = (batch.is.by_rule, NextStep::NoRoute as u32);
    let passed_over =
        (batch.route).having::<L>(lanes & !batch.is.plain, AdjacencyRef::STEP_MASK, no_route);
    for lane in each_bit(lanes & !passed_over) {
        (context.view).count_rule(batch.rule.0[lane].counter, batch.length[lane]);
    }
    batch.is.by_rule = 0;
    if passed_over != 0 {
        let mut after = [0; BATCH];
        for lane in each_bit(passed_over) {
            after[lane] = std::mem::replace(&mut batch.rule.0[lane], NO_RULE).rank;
            batch.table[lane] = batch.own_table[lane];
        }
        batch.is.by_rule = search::<L>(batch, context, passed_over, &after);
    }
    passed_over
}

/// Gives each packet the table of its first rule whose rank is above `after`, and returns those
/// that have one.
#[inline(always)]
fn search<L: Lanes>(batch: &mut Batch, context: &Context, lanes: u64, after: &[u64; BATCH]) -> u64 {
    let ipv6 = batch.is.ipv6;
    search_family::<L>(batch, context, (Family::Ipv4, lanes & !ipv6), after)
        | search_family::<L>(batch, context, (Family::Ipv6, lanes & ipv6), after)
}

#[inline(always)]
fn search_family<L: Lanes>(
    batch: &mut Batch,
    context: &Context,
    (family, lanes): (Family, u64),
    after: &[u64; BATCH],
) -> u64 {
    let (classifier, mut matched) = (context.view.classifier(), 0);
    let tuples = if lanes == 0 {
        0
    } else {
        classifier.tuples_in_use(family)
    };
    for number in each_bit(tuples) {
        let mut chains = Column([number as u32; BATCH]);
        for (column, mask) in batch.key.iter().zip(classifier.tuple(family, number)) {
            if mask != 0 {
                for at in vectors::<L>(lanes) {
                    L::load(&chains, at)
                        .mix(L::load(column, at).keep(mask))
                        .store(&mut chains, at);
                }
            }
        }
        let (heads, mut found) = (classifier.heads(family), 0);
        for at in vectors::<L>(lanes) {
            let hash = L::load(&chains, at);
            let head = L::gather(heads, hash.shr(32 - CHAIN_BITS));
            head.store(&mut chains, at);
            found |= head.shr_by(hash.keep(15).plus(16)).keep(1).is(1).bits() << at;
        }
        for lane in each_bit(found & lanes) {
            let key = (family, |word: usize| batch.key[word][lane]);
            let bounds = (batch.rules_generation, after[lane]);
            if classifier.search(chains[lane], key, bounds, &mut batch.rule.0[lane]) {
                batch.table[lane] = batch.rule.0[lane].table;
                matched |= 1 << lane;
            }
        }
    }
    matched
}

#[inline(always)]
fn may_be_local<L: Lanes>(batch: &Batch, context: &Context) -> u64 {
    let (mut found, by_rule, ipv6) = (0, batch.is.by_rule, batch.is.ipv6);
    for (family, lanes, words) in [
        (Family::Ipv4, by_rule & !ipv6, 1),
        (Family::Ipv6, by_rule & ipv6, 4),
    ] {
        for at in vectors::<L>(lanes) {
            let mut folded = L::splat(0);
            for column in &batch.key[DESTINATION..][..words] {
                folded = folded.xor(L::load(column, at));
            }
            let filter = context.view.local_destinations(family).words();
            found |= may_be_in(filter, folded).bits() << at & lanes;
        }
    }
    found
}

/// Asks an [`AddressFilter`] about the XOR of an address's words.
#[inline(always)]
pub fn may_be_in<L: Lanes, const LEN: usize>(filter: Array<AtomicU32, LEN>, folded: L) -> L::Mask {
    let bit = folded
        .mul(L::splat(mix::MULTIPLIER))
        .shr(32 - AddressFilter::BITS);
    L::gather(filter, bit.shr(5))
        .shr_by(bit.keep(31))
        .keep(1)
        .is(1)
}
