//! The compiled prefix trie's format.
//!
//! A table starts with a direct array, indexed by the first [`DIRECT_BITS`] of the address. Each
//! 32-bit *entry* is a leaf (a `LeafId`), or points to a node that takes [`STRIDE`] more bits:
//!
//! ```text
//!  31  30  29                    3   2   1   0
//! +---+---+-----------------------+---+-------+
//! | 1 | 0 | the node's offset / 8 | 0 | width |
//! +---+---+-----------------------+---+-------+
//! ```
//!
//! A node's 64 slots mostly repeat their neighbour, so it stores one entry for each run of equal
//! slots, after a map with a bit for each slot that starts a run. Entries are 1, 2 or 4 bytes wide,
//! as the node's largest needs, so most nodes lie within one cache line.
//!
//! With 198.18.0.0/18 on leaf 5 and 198.18.4.0/23 on leaf 9, the node for bits 18 to 23 is:
//!
//! ```text
//! slot      0 1 2 3 4 5 6 7 ... 63
//! leaf      5 5 5 5 9 9 5 5 ... 5
//! map       1 0 0 0 1 0 1 0 ... 0      8 bytes
//! entries   5       9   5              3 bytes
//! ```
//!
//! 198.18.5.1 has slot 5. Two bits are set up to there, so it takes the second entry: leaf 9.
//!
//! A long IPv6 prefix, such as a SID or an address of the router's, would need up to 19 nodes with
//! one child each. Three or more of those in a row are one *skip node*, whose pointer has [`SKIP`]
//! in place of [`POINTER`]. Its words are two for the prefix that leads through them all, one with
//! the entry for an address that has it and the leaf for any other, and one with its length.
//!
//! A node never changes once a reader can reach it. An update copies the nodes on its path, and
//! publishes them with one store to the direct array.

use std::net::IpAddr;

use super::atomic::AtomicU64;
use super::region::Array;

pub const NODE_WORDS: usize = 1 << 27;
pub const DIRECT_BITS: u32 = 18;
pub const STRIDE: u32 = 6;
pub const SLOTS: usize = 1 << STRIDE;

/// Set in an entry that points to a node.
pub const POINTER: u32 = 1 << 31;
/// Set in an entry that points to a skip node.
pub const SKIP: u32 = 1 << 30;
pub(crate) const SKIP_WORDS: usize = 4;
/// A pointer's byte offset into the node array.
pub const OFFSET_MASK: u32 = (SKIP - 1) & !7;
/// The base-2 logarithm of the width of a pointer's entries.
pub const WIDTH_MASK: u32 = 3;
/// The size of a node's map, which its entries follow.
pub const MAP_BYTES: u32 = 8;

#[inline]
pub(crate) fn left_aligned(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => u128::from(address.to_bits()) << 96,
        IpAddr::V6(address) => address.to_bits(),
    }
}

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
pub fn step(nodes: Array<AtomicU64, NODE_WORDS>, pointer: u32, slot: u32) -> u32 {
    let (offset, width) = (pointer & OFFSET_MASK, pointer & WIDTH_MASK);
    let map = nodes.get(offset / 8);
    let at = offset + MAP_BYTES + (run(map, slot) << width);
    let word = nodes.get(at / 8);
    (word >> (at % 8 * 8) & !(u64::MAX << (8 << width))) as u32
}

/// Follows an entry at `depth` to its leaf. A skip node knows its own depth.
#[inline(always)]
pub fn walk(
    nodes: Array<AtomicU64, NODE_WORDS>,
    mut entry: u32,
    address: u128,
    mut depth: u32,
) -> u32 {
    while entry >= SKIP {
        if entry & POINTER != 0 {
            entry = step(nodes, entry, slot(address, depth % 128));
            depth += STRIDE;
        } else {
            let [high, low, entries, length] = nodes.run((entry & OFFSET_MASK) / 8);
            let differing = address ^ (u128::from(high) << 64 | u128::from(low));
            depth = length as u32;
            entry = if differing >> (depth.wrapping_neg() % 128) == 0 {
                entries
            } else {
                entries >> 32
            } as u32;
        }
    }
    entry
}

/// The size in words of a node with this map and entry width.
pub(crate) fn words(map: u64, width: u32) -> u32 {
    1 + (map.count_ones() << width).div_ceil(8)
}
