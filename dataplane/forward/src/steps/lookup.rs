//! Finds each packet's leaf: by its top label, or else by walking the trie a level at a time, for
//! all packets at once. See [`holdfast_fib::node`].

use std::net::IpAddr;
use std::sync::atomic::AtomicU64;

use holdfast_fib::classifier::{DESTINATION, SOURCE};
use holdfast_fib::node::{
    self, DIRECT_BITS, MAP_BYTES, NODE_WORDS, OFFSET_MASK, POINTER, SKIP, STRIDE, WIDTH_MASK,
};
use holdfast_fib::{Array, LeafId, Selector, TableIndex, View};

use crate::batch::{Batch, Context, has};
use crate::lanes::{Lanes, Mask, are_sparse, each_bit, vectors};
use crate::parse::{IPV4_MIN_MTU, IPV6_MIN_MTU, LabelEntry};
use crate::sid_cache::SidKey;
use crate::upcoming::Upcoming;

#[inline(always)]
pub fn run<L: Lanes>(batch: &mut Batch, context: &Context, lanes: u64, upcoming: &mut Upcoming) {
    let (view, labelled) = (context.view, lanes & batch.is.labelled);
    let (addressed, expects_sids) = (
        lanes & !labelled,
        batch.sids.own_sids_seen == context.routes_generation,
    );
    let sids = addressed & (batch.is.tunnelled | if expects_sids { batch.is.ipv6 } else { 0 });
    let known = if sids == 0 {
        0
    } else {
        find_sids(batch, context, sids)
    };
    let deep = longest_match::<L>(batch, view, addressed & !known, upcoming);
    if sids != 0 {
        for at in vectors::<L>(known) {
            L::load(&batch.sid_leaf, at).store_lanes::<true>(known, &mut batch.leaf, at);
        }
        for lane in each_bit(sids & !known & (deep | batch.is.tunnelled)) {
            let (key, leaf) = (sid_key(batch, lane), batch.leaf[lane]);
            batch.sids.set(key, context.routes_generation, leaf);
        }
    }
    for lane in each_bit(labelled) {
        batch.leaf[lane] = view.labels().get(LabelEntry(batch.top_label[lane]).label());
    }

    let (selectors, mut unusual) = (view.selectors(), 0);
    for at in vectors::<L>(lanes) {
        let leaf = L::load(&batch.leaf, at);
        let [first_bucket, selector] = L::gather_wide(selectors, leaf);
        first_bucket.store(&mut batch.first_bucket, at);
        selector.store(&mut batch.selector, at);
        unusual |= (!selector.shr(Selector::SIZE_BITS).is(0)).bits() << at;
    }
    batch.is.own_hash &= !lanes;
    batch.is.own_mtu &= !lanes;
    if unusual & lanes != 0 {
        read_route_options::<L>(batch, view, unusual & lanes);
    }
}

#[inline(always)]
fn sid_key(batch: &Batch, lane: usize) -> SidKey {
    let word = |at: usize| batch.key[DESTINATION + at][lane];
    [word(0), word(1), word(2), word(3), batch.table[lane]]
}

/// Returns the packets whose leaf is in the cache.
#[inline(never)]
fn find_sids(batch: &mut Batch, context: &Context, lanes: u64) -> u64 {
    let mut known = 0;
    for lane in each_bit(lanes) {
        let leaf = (batch.sids).get(sid_key(batch, lane), context.routes_generation);
        batch.sid_leaf[lane] = leaf.unwrap_or(0);
        known |= u64::from(leaf.is_some()) << lane;
    }
    known
}

/// Returns the packets that came to a skip node, as one for a SID does.
#[inline(always)]
pub fn longest_match<L: Lanes>(
    batch: &mut Batch,
    view: &View,
    lanes: u64,
    upcoming: &mut Upcoming,
) -> u64 {
    let (direct, ipv6, mut descending) = (view.direct(), batch.ipv6_keys(), 0);
    for at in vectors::<L>(lanes) {
        let family = L::splat(1 << DIRECT_BITS).only(L::Mask::from_bits(ipv6 >> at));
        let root = L::load(&batch.table, at).shl(TableIndex::SHIFT).or(family);
        let address = L::load(&batch.key[DESTINATION], at).swap_bytes();
        let entry = L::gather(direct, root.or(address.shr(32 - DIRECT_BITS)));
        entry.store(&mut batch.leaf, at);
        descending |= is_pointer(entry).bits() << at;
    }

    let (nodes, mut depth) = (view.nodes(), DIRECT_BITS);
    descending &= lanes;
    while descending != 0 {
        let pending = std::mem::take(&mut descending);
        if are_sparse::<L>(pending) {
            for lane in each_bit(pending) {
                batch.leaf[lane] = node::step(nodes, batch.leaf[lane], slot(batch, lane, depth));
                descending |= u64::from(batch.leaf[lane] / POINTER) << lane;
            }
        } else {
            for at in vectors::<L>(pending) {
                upcoming.fetch(L::COUNT / 8);
                let entry = descend(nodes, L::load(&batch.leaf, at), slot(batch, at, depth));
                entry.store(&mut batch.leaf, at);
                descending |= is_pointer(entry).bits() << at;
            }
        }
        (descending, depth) = (descending & lanes, depth + STRIDE);
    }

    let mut skipping = 0;
    for at in vectors::<L>(lanes & ipv6) {
        skipping |= L::splat(SKIP).le(L::load(&batch.leaf, at)).bits() << at;
    }
    for lane in each_bit(skipping & lanes) {
        let words = batch.key[DESTINATION..][..4].iter();
        let address = words.fold(0, |bits, word| {
            bits << 32 | u128::from(word[lane].swap_bytes())
        });
        batch.leaf[lane] = node::walk(nodes, batch.leaf[lane], address, 0);
    }
    skipping
}

/// The bits of the destination that the nodes at `depth` take.
#[inline(always)]
fn slot<L: Lanes>(batch: &Batch, at: usize, depth: u32) -> L {
    let (word, shift) = (DESTINATION + depth as usize / 32 % 4, depth % 32);
    let mut bits = L::load(&batch.key[word], at).swap_bytes().shl(shift);
    // An address runs out within its last slot, where the spare bits do not matter.
    if shift + STRIDE > 32 {
        bits = bits.or(L::load(&batch.key[word + 1], at)
            .swap_bytes()
            .shr(32 - shift));
    }
    bits.shr(32 - STRIDE)
}

#[inline(always)]
fn is_pointer<L: Lanes>(entry: L) -> L::Mask {
    L::splat(POINTER).le(entry)
}

/// Follows the lanes that hold a pointer one level down, and leaves the others as they are.
#[inline(always)]
fn descend<L: Lanes>(nodes: Array<AtomicU64, NODE_WORDS>, entry: L, slot: L) -> L {
    let pointers = is_pointer(entry);
    // The other lanes get an offset beyond the array, which costs no cache miss.
    let (offset, width) = (
        L::select(
            pointers,
            entry.keep(OFFSET_MASK),
            L::splat(8 * NODE_WORDS as u32),
        ),
        entry.keep(WIDTH_MASK),
    );
    let [low, high] = L::gather_wide(nodes, offset.shr(3));

    // Drop the map's bits above the slot. A shift of 32 or more leaves none of a half.
    let low = low.xor(low.and(L::splat(!1).shl_by(slot)));
    let high = high.shl_by(L::splat(63).sub(slot));
    let run = low.count_ones().add(high.count_ones()).sub(L::splat(1));
    let bytes = L::gather_bytes(nodes, offset.plus(MAP_BYTES).add(run.shl_by(width)));
    let beyond = L::splat(!0).shl_by(L::splat(8).shl_by(width));
    L::select(pointers, bytes.xor(bytes.and(beyond)), entry)
}

/// For routes with source prefixes, or with a hash or an MTU of their own.
#[inline(always)]
fn read_route_options<L: Lanes>(batch: &mut Batch, view: &View, lanes: u64) {
    for at in vectors::<L>(lanes) {
        let profile = L::load(&batch.selector, at).shr(Selector::PROFILE_SHIFT);
        for lane in each_bit(profile.is(Selector::BY_SOURCE).bits() << at & lanes) {
            match_source(batch, view, lane);
        }
        let selector = L::load(&batch.selector, at);
        batch.is.own_hash |= (!selector.shr(Selector::PROFILE_SHIFT).is(0)).bits() << at & lanes;

        batch.is.own_mtu |= (!selector.keep(Selector::HAS_MTU).is(0)).bits() << at & lanes;
    }
    let (mtus, ipv6) = (view.route_mtus(), batch.ipv6_keys());
    for lane in each_bit(lanes & batch.is.own_mtu) {
        let least = if has(ipv6, lane) {
            IPV6_MIN_MTU
        } else {
            IPV4_MIN_MTU
        };
        batch.route_mtu[lane] = mtus.get(batch.leaf[lane]).max(least);
    }
}

#[inline(never)]
fn match_source(batch: &mut Batch, view: &View, lane: usize) {
    let leaf = match batch.address(lane, SOURCE) {
        IpAddr::V6(source) => view.match_source(batch.first_bucket[lane], source),
        IpAddr::V4(_) => LeafId::NONE,
    };
    let Selector(selector) = view.selector(leaf);
    batch.leaf[lane] = leaf.0;
    (batch.first_bucket[lane], batch.selector[lane]) = (selector as u32, (selector >> 32) as u32);
}
