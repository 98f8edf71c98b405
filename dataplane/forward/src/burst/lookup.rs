//! Walks the trie a level at a time, for all packets at once. See [`holdfast_fib::node`].

use std::net::{Ipv4Addr, Ipv6Addr};

use holdfast_fib::node::{DIRECT_BITS, MAP_BYTES, OFFSET_MASK, POINTER, STRIDE, WIDTH_MASK};
use holdfast_fib::{Arrays, Root, SetId, View};

use super::{Burst, Upcoming, all_of};
use crate::lanes::{Lanes, Mask};

impl Burst {
    /// Turns one vector's indices into entries: 0 for a packet that is not ordinary.
    #[inline(always)]
    pub(super) fn read_direct<L: Lanes>(&mut self, arrays: &Arrays, at: usize) {
        let ordinary = L::Mask::from_bits(self.ordinary >> at);
        // SAFETY: in those lanes, the index is a root plus `DIRECT_BITS` of an address.
        let entry = unsafe { L::gather(arrays.direct, L::load(&self.entry, at), ordinary) };
        entry.store(&mut self.entry, at);
    }

    /// Turns every entry into its leaf.
    #[inline(always)]
    pub(super) fn descend<L: Lanes>(&mut self, arrays: &Arrays, upcoming: &mut Upcoming) {
        let mut descending = 0;
        for at in self.vectors::<L>() {
            descending |= is_pointer(L::load(&self.entry, at)).bits() << at;
        }

        let mut depth = DIRECT_BITS;
        while descending != 0 {
            let (word, shift) = (depth as usize / 32 % 4, depth % 32);
            let pending = std::mem::take(&mut descending);
            for at in self.vectors::<L>() {
                if pending >> at & all_of(L::COUNT) == 0 {
                    continue;
                }
                upcoming.fetch(L::COUNT / 8);
                // An IPv4 address runs out within its last slot, where the spare bits do not matter.
                let high = L::load(&self.address[word], at).shl(shift);
                let low = L::load(&self.address[word + 1], at).shr(32 - shift);
                let slot = high.or(low).shr(32 - STRIDE);
                let entry = step(arrays, L::load(&self.entry, at), slot);
                entry.store(&mut self.entry, at);
                descending |= is_pointer(entry).bits() << at;
            }
            depth += STRIDE;
        }
    }

    #[inline(always)]
    pub fn lookup_ipv4<L: Lanes>(
        &mut self,
        view: &View,
        root: Root,
        addresses: &[Ipv4Addr],
        sets: &mut [SetId],
    ) {
        for (word, address) in self.address[0].0.iter_mut().zip(addresses) {
            *word = address.to_bits();
        }
        self.lookup_addresses::<L>(view, root, &mut sets[..addresses.len()]);
    }

    #[inline(always)]
    pub fn lookup_ipv6<L: Lanes>(
        &mut self,
        view: &View,
        root: Root,
        addresses: &[Ipv6Addr],
        sets: &mut [SetId],
    ) {
        for (index, column) in self.address[..4].iter_mut().enumerate() {
            for (word, address) in column.0.iter_mut().zip(addresses) {
                *word = u32::from_be_bytes(address.octets().as_chunks().0[index]);
            }
        }
        self.lookup_addresses::<L>(view, root, &mut sets[..addresses.len()]);
    }

    #[inline(always)]
    fn lookup_addresses<L: Lanes>(&mut self, view: &View, root: Root, sets: &mut [SetId]) {
        self.ordinary = all_of(sets.len());
        self.lanes = sets.len().next_multiple_of(L::COUNT);
        for at in self.vectors::<L>() {
            let index = L::load(&self.address[0], at).shr(32 - DIRECT_BITS);
            index.plus(root.offset()).store(&mut self.entry, at);
            self.read_direct::<L>(&view.arrays(), at);
        }
        self.descend::<L>(&view.arrays(), &mut Upcoming::default());
        for (set, &leaf) in sets.iter_mut().zip(&self.entry.0) {
            *set = SetId(leaf);
        }
    }
}

#[inline(always)]
fn is_pointer<L: Lanes>(entry: L) -> L::Mask {
    L::splat(POINTER).le(entry)
}

/// Follows the lanes that hold a pointer one level down, and leaves the others as they are.
#[inline(always)]
fn step<L: Lanes>(arrays: &Arrays, entry: L, slot: L) -> L {
    let pointers = is_pointer(entry);
    let (offset, width) = (entry.keep(OFFSET_MASK), entry.keep(WIDTH_MASK));
    // SAFETY: a pointer read during this view leads to a whole node.
    let [low, high] = unsafe { L::gather_wide(arrays.nodes, offset.shr(3), pointers) };

    // Drop the map's bits above the slot. A shift of 32 or more leaves none of a half.
    let low = low.xor(low.and(L::splat(!1).shl_by(slot)));
    let high = high.shl_by(L::splat(63).sub(slot));
    let run = low.count_ones().add(high.count_ones()).sub(L::splat(1));
    let at = offset.plus(MAP_BYTES).add(run.shl_by(width));
    // SAFETY: bit 0 of a map is set, so the run is one of the node's, and the array has a spare
    // word at its end.
    let bytes = unsafe { L::gather_bytes(arrays.nodes, at, pointers) };
    let beyond = L::splat(!0).shl_by(L::splat(8).shl_by(width));
    L::select(pointers, bytes.xor(bytes.and(beyond)), entry)
}
