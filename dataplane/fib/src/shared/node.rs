//! The compiled prefix trie's format.
//!
//! A table starts with a direct array, indexed by the first [`DIRECT_BITS`] of the address. Each
//! 32-bit *entry* is a leaf (a `SetId`) or points to a node that takes [`STRIDE`] more bits.
//!
//! A node is a 64-bit map, with a bit for each slot that starts a run of equal entries, and then
//! one entry for each run. Entries are 1, 2 or 4 bytes wide, as the node's largest needs, so most
//! nodes lie within one cache line. A node never changes once a reader can reach it.

use super::atomic::{AtomicU64, Ordering::Relaxed};

pub const DIRECT_BITS: u32 = 18;
pub const STRIDE: u32 = 6;
pub const SLOTS: usize = 1 << STRIDE;

/// Set in an entry that points to a node.
pub const POINTER: u32 = 1 << 31;
/// A pointer's byte offset into the node array.
pub const OFFSET_MASK: u32 = !POINTER & !7;
/// The base-2 logarithm of the width of a pointer's entries.
pub const WIDTH_MASK: u32 = 3;
/// The size of a node's map, which its entries follow.
pub const MAP_BYTES: u32 = 8;

/// The slot that a left-aligned address selects in a node at `depth`.
#[inline]
pub fn slot(address: u128, depth: u32) -> u32 {
    (address << depth >> (128 - STRIDE)) as u32
}

/// The number of runs that start at or before `slot`, less one.
#[inline]
pub fn run(map: u64, slot: u32) -> u32 {
    (map << (63 - slot)).count_ones().wrapping_sub(1)
}

/// Follows `pointer` one level down.
#[inline]
pub fn step(nodes: &[AtomicU64], pointer: u32, slot: u32) -> u32 {
    let (offset, width) = (pointer & OFFSET_MASK, pointer & WIDTH_MASK);
    let map = nodes[offset as usize / 8].load(Relaxed);
    let at = offset + MAP_BYTES + (run(map, slot) << width);
    let word = nodes[at as usize / 8].load(Relaxed);
    (word >> (at % 8 * 8) & !(u64::MAX << (8 << width))) as u32
}

/// The size in words of a node with this map and entry width.
pub(crate) fn words(map: u64, width: u32) -> u32 {
    1 + (map.count_ones() << width).div_ceil(8)
}
