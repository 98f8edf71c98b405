//! The stages for ordinary packets. Each runs across the whole burst before the next begins, so
//! that the cache misses of many packets overlap.
#![allow(unsafe_code)]

mod classify;
mod lookup;
mod rewrite;
mod select;
mod upcoming;

use holdfast_fib::{Port, Tick, View};

use crate::BURST;
use crate::flow::Hasher;
use crate::lanes::{Column, Lanes};
pub use upcoming::Upcoming;

/// What all the packets of one call have in common.
pub struct Context<'a> {
    pub view: &'a View<'a>,
    pub ingress: u16,
    pub port: Port,
    pub hasher: &'a Hasher,
    pub now: Tick,
}

/// What the stages hand on, with a column for each field.
#[derive(Default)]
pub struct Burst {
    /// A bit for each packet that is still ordinary.
    ordinary: u64,
    /// A bit for each frame that is longer than its packet.
    padded: u64,
    /// A bit for each frame that a policy rule matches, which the caller sets.
    pub steered: u64,
    /// The lanes in use, which are whole vectors.
    lanes: usize,
    /// The destination in host order, most significant word first. The last word stays zero.
    address: [Column; 5],
    /// An index into the direct array, then a trie entry, and in the end a leaf.
    entry: Column,
    hash: Column,
    hop: Column,
    /// The IP packet's length.
    length: Column,
    /// The header word that holds the new TTL, and its offset in the frame.
    patch: Column,
    patch_at: Column,
}

pub fn each_bit(mut bits: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let bit = (bits != 0).then(|| bits.trailing_zeros())?;
        bits &= bits - 1;
        Some(bit as usize % BURST)
    })
}

/// A bit for each of `count` packets.
#[inline(always)]
fn all_of(count: usize) -> u64 {
    !u64::MAX.unbounded_shl(count as u32)
}

impl Burst {
    /// Forwards the ordinary packets, and returns a bit for each that it left untouched.
    #[inline(always)]
    pub fn forward<L: Lanes>(
        &mut self,
        context: &Context,
        frames: &mut [&mut [u8]],
        egress: &mut [u16],
        mut upcoming: Upcoming,
    ) -> u64 {
        let &Context {
            view,
            ref port,
            hasher,
            now,
            ..
        } = context;
        let arrays = view.arrays();
        self.classify::<L>(&arrays, port, hasher, frames, &mut upcoming);
        self.descend::<L>(&arrays, &mut upcoming);
        self.ordinary &= !self.steered;
        self.select::<L>(&arrays, now, &mut upcoming);
        self.rewrite(&arrays, frames, egress, &mut upcoming);
        all_of(frames.len()) & !self.ordinary
    }

    /// Each frame that was just forwarded with padding, and the length of its packet.
    #[inline]
    pub fn padded(&self) -> impl Iterator<Item = (usize, usize)> {
        each_bit(self.padded & self.ordinary).map(|lane| (lane, self.length.0[lane] as usize))
    }

    /// The first lane of each vector.
    #[inline(always)]
    fn vectors<L: Lanes>(&self) -> impl Iterator<Item = usize> + use<L> {
        (0..self.lanes.min(BURST) / L::COUNT).map(|vector| vector * L::COUNT)
    }
}
