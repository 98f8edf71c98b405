//! The leaves of the SRv6 segments that a worker has looked up since the routes last changed.
//!
//! A SID is a long prefix, so its lookup is the deepest, and many packets share few of them.

use holdfast_fib::mix::MULTIPLIER;

const BITS: u32 = 10;

/// An address as a batch has it, and its table.
pub type SidKey = [u32; 5];

#[derive(Clone, Copy, Default)]
#[repr(align(32))]
struct Cached {
    key: SidKey,
    leaf: u32,
    /// Of the routes. The first is 1, so that an empty entry never counts.
    generation: u64,
}

#[derive(Default)]
pub struct SidCache {
    /// Empty in a batch that serves one packet only.
    entries: Box<[Cached]>,
    /// The last generation in which a packet came for one of the router's own SIDs. In any other,
    /// arriving packets are not worth looking for here.
    pub own_sids_seen: u64,
}

#[inline(always)]
fn position([a, b, c, d, table]: SidKey) -> usize {
    let folded = (a ^ c ^ table).wrapping_add((b ^ d.rotate_left(8)).swap_bytes());
    (folded.wrapping_mul(MULTIPLIER) >> (32 - BITS)) as usize
}

impl SidCache {
    pub fn new() -> Self {
        Self {
            entries: vec![Cached::default(); 1 << BITS].into(),
            own_sids_seen: 0,
        }
    }

    #[inline(always)]
    pub fn get(&self, key: SidKey, generation: u64) -> Option<u32> {
        let entry = self.entries.get(position(key))?;
        let differing = (0..key.len()).fold(0, |bits, at| bits | entry.key[at] ^ key[at]);
        (differing == 0 && entry.generation == generation).then_some(entry.leaf)
    }

    #[inline(always)]
    pub fn set(&mut self, key: SidKey, generation: u64, leaf: u32) {
        if let Some(entry) = self.entries.get_mut(position(key)) {
            *entry = Cached {
                key,
                leaf,
                generation,
            };
        }
    }
}
