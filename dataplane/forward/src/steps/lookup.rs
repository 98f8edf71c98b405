//! Finds each packet's leaf: by its top label, or else by walking the trie a level at a time, for
//! all packets at once. See [`holdfast_fib::node`].

use std::net::IpAddr;

use holdfast_fib::classifier::{DESTINATION, SOURCE};
use holdfast_fib::node::{DIRECT_BITS, MAP_BYTES, OFFSET_MASK, POINTER, STRIDE, WIDTH_MASK};
use holdfast_fib::{LeafId, Selector, TableIndex, View};

use crate::batch::{Batch, Context};
use crate::lanes::{Lanes, Mask, each_bit, vectors};
use crate::parse::{IPV4_MIN_MTU, IPV6_MIN_MTU, LabelEntry};
use crate::upcoming::Upcoming;

#[inline(always)]
pub fn run<L: Lanes>(batch: &mut Batch, context: &Context, lanes: u64, upcoming: &mut Upcoming) {
    let (view, labelled) = (context.view, lanes & batch.is.labelled);
    longest_match::<L>(batch, view, lanes & !labelled, upcoming);
    for at in vectors::<L>(labelled) {
        let leaf = L::gather(
            view.labels(),
            L::load(&batch.top_label, at).shr(LabelEntry::LABEL_SHIFT),
        );
        leaf.store_where(L::Mask::from_bits(labelled >> at), &mut batch.leaf, at);
    }

    let mut unusual = 0;
    for at in vectors::<L>(lanes) {
        let leaf = L::load(&batch.leaf, at);
        let [first_bucket, selector] = L::gather_wide(view.selectors(), leaf);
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
pub fn longest_match<L: Lanes>(
    batch: &mut Batch,
    view: &View,
    lanes: u64,
    upcoming: &mut Upcoming,
) {
    let (direct, ipv6, mut descending) = (view.direct(), batch.ipv6_keys(), 0);
    for at in vectors::<L>(lanes) {
        let family = L::splat(1 << DIRECT_BITS).only(L::Mask::from_bits(ipv6 >> at));
        let root = L::load(&batch.table, at).shl(TableIndex::SHIFT).or(family);
        let address = L::load(&batch.key[DESTINATION], at).swap_bytes();
        let entry = L::gather(direct, root.or(address.shr(32 - DIRECT_BITS)));
        entry.store(&mut batch.leaf, at);
    }
    for at in vectors::<L>(lanes) {
        descending |= is_pointer(L::load(&batch.leaf, at)).bits() << at;
    }

    let mut depth = DIRECT_BITS;
    descending &= lanes;
    while descending != 0 {
        let (word, shift) = (DESTINATION + depth as usize / 32 % 4, depth % 32);
        for at in vectors::<L>(std::mem::take(&mut descending)) {
            upcoming.fetch(L::COUNT / 8);
            let mut bits = L::load(&batch.key[word], at).swap_bytes().shl(shift);
            // An address runs out within its last slot, where the spare bits do not matter.
            if shift + STRIDE > 32 {
                bits = bits.or(L::load(&batch.key[word + 1], at)
                    .swap_bytes()
                    .shr(32 - shift));
            }
            let entry = descend(view, L::load(&batch.leaf, at), bits.shr(32 - STRIDE));
            entry.store(&mut batch.leaf, at);
            descending |= is_pointer(entry).bits() << at;
        }
        (descending, depth) = (descending & lanes, depth + STRIDE);
    }
}

#[inline(always)]
fn is_pointer<L: Lanes>(entry: L) -> L::Mask {
    L::splat(POINTER).le(entry)
}

/// Follows the lanes that hold a pointer one level down, and leaves the others as they are.
#[inline(always)]
fn descend<L: Lanes>(view: &View, entry: L, slot: L) -> L {
    let pointers = is_pointer(entry);
    // The other lanes read the start of the array, which stays in the cache.
    let (offset, width) = (
        entry.keep(OFFSET_MASK).only(pointers),
        entry.keep(WIDTH_MASK),
    );
    let [low, high] = L::gather_wide(view.nodes(), offset.shr(3));

    // Drop the map's bits above the slot. A shift of 32 or more leaves none of a half.
    let low = low.xor(low.and(L::splat(!1).shl_by(slot)));
    let high = high.shl_by(L::splat(63).sub(slot));
    let run = low.count_ones().add(high.count_ones()).sub(L::splat(1));
    let bytes = L::gather_bytes(view.nodes(), offset.plus(MAP_BYTES).add(run.shl_by(width)));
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

        let with_mtu = (!selector.keep(Selector::HAS_MTU).is(0)).bits() & lanes >> at;
        if with_mtu != 0 {
            let is_ipv6 = L::Mask::from_bits(batch.ipv6_keys() >> at);
            let least = L::select(is_ipv6, L::splat(IPV6_MIN_MTU), L::splat(IPV4_MIN_MTU));
            let mtu = L::gather(view.route_mtus(), L::load(&batch.leaf, at)).maximum(least);
            mtu.store_where(L::Mask::from_bits(with_mtu), &mut batch.route_mtu, at);
            batch.is.own_mtu |= with_mtu << at;
        }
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
