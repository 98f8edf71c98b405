//! Vectors of 32-bit lanes, one packet to a lane, so that each step is written once.
//!
//! Code that is generic over [`Lanes`] must be `#[inline(always)]` and use no closure around a
//! lane operation. Only then is it compiled with the CPU features of its caller in `dispatch`.
#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod dispatch;
mod portable;

use std::marker::PhantomData;
use std::ops::{BitAnd, BitOr, Index, IndexMut, Not};
use std::sync::atomic::{AtomicU32, AtomicU64};

use holdfast_buffer::Frame;
use holdfast_fib::{Array, mix};

pub use dispatch::{Kernel, Simd};

/// The number of packets that go through each step together.
pub const BATCH: usize = 64;

/// A frame's first bytes, as far as the ports of an IPv6 packet.
pub type Head = [u8; 58];
/// Stands in for a frame that is absent or too short. It has no known ethertype.
pub static BLANK: Head = [0; _];

/// Where vectors are loaded from, for each packet of a batch.
pub struct Heads<'a> {
    /// Each points to a [`Head`] that lives for `'a`.
    starts: [*const u8; BATCH],
    heads: PhantomData<&'a Head>,
}

impl<'a> Heads<'a> {
    #[inline(always)]
    pub fn blank() -> Self {
        Self {
            starts: [BLANK.as_ptr(); BATCH],
            heads: PhantomData,
        }
    }

    #[inline(always)]
    pub fn get(&self, lane: usize) -> &'a Head {
        // SAFETY: see `starts`.
        unsafe { &*self.starts[lane].cast() }
    }

    #[inline(always)]
    pub fn set(&mut self, lane: usize, head: &'a Head) {
        self.starts[lane] = head.as_ptr();
    }

    /// Takes the start of each frame that is long enough, and fills in the lengths of all.
    #[inline(always)]
    pub fn load<L: Lanes>(&mut self, frames: &'a [Frame], lengths: &mut Column) {
        for ((frame, start), length) in frames.iter().zip(&mut self.starts).zip(&mut lengths.0) {
            (*start, *length) = (frame.as_ptr(), frame.len() as u32);
        }
        let mut short = 0;
        for at in (0..BATCH).step_by(L::COUNT) {
            short |= L::load(lengths, at)
                .le(L::splat(BLANK.len() as u32 - 1))
                .bits()
                << at;
        }
        each_bit(short).for_each(|lane| self.set(lane, &BLANK));
    }
}

/// One word for each packet of a batch.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub struct Column(pub [u32; BATCH]);

impl Default for Column {
    #[inline(always)]
    fn default() -> Self {
        Self([0; BATCH])
    }
}

impl Index<usize> for Column {
    type Output = u32;

    #[inline(always)]
    fn index(&self, lane: usize) -> &u32 {
        &self.0[lane]
    }
}

impl IndexMut<usize> for Column {
    #[inline(always)]
    fn index_mut(&mut self, lane: usize) -> &mut u32 {
        &mut self.0[lane]
    }
}

/// A bit for each of `count` packets.
#[inline(always)]
pub fn all_of(count: usize) -> u64 {
    !u64::MAX.unbounded_shl(count as u32)
}

#[inline(always)]
pub fn each_bit(mut bits: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let bit = std::num::NonZero::new(bits)?.trailing_zeros();
        bits &= bits - 1;
        Some(bit as usize)
    })
}

/// The first lane of each vector that has any of `lanes`.
#[inline(always)]
fn first_lanes<L: Lanes>(mut lanes: u64) -> u64 {
    for step in 0..L::COUNT.ilog2() {
        lanes |= lanes >> (1 << step);
    }
    lanes & (u64::MAX / all_of(L::COUNT))
}

#[inline(always)]
pub fn vectors<L: Lanes>(lanes: u64) -> impl Iterator<Item = usize> + use<L> {
    // The mask changes no lane, and spares the bounds checks.
    each_bit(first_lanes::<L>(lanes)).map(|at| at & !(L::COUNT - 1))
}

/// Whether these packets are cheaper one at a time: a vector costs as much with few lanes in use.
#[inline(always)]
pub fn are_sparse<L: Lanes>(lanes: u64) -> bool {
    L::COUNT == 1
        || 2 * lanes.count_ones() <= first_lanes::<L>(lanes).count_ones() * L::COUNT as u32
}

/// Whether the vector from lane `at` has any of `lanes`.
#[inline(always)]
pub fn any<L: Lanes>(lanes: u64, at: usize) -> bool {
    lanes >> at & all_of(L::COUNT) != 0
}

pub trait Mask: Copy + BitAnd<Output = Self> + BitOr<Output = Self> + Not<Output = Self> {
    /// A bit for each lane, the first lane lowest.
    fn bits(self) -> u64;
    fn from_bits(bits: u64) -> Self;
}

/// Arithmetic wraps, comparisons are unsigned, and a shift by 32 or more gives 0.
pub trait Lanes: Copy {
    const COUNT: usize;
    type Mask: Mask;

    fn splat(value: u32) -> Self;
    fn load(column: &Column, at: usize) -> Self;
    fn store(self, column: &mut Column, at: usize);

    fn and(self, other: Self) -> Self;
    fn or(self, other: Self) -> Self;
    fn xor(self, other: Self) -> Self;
    fn add(self, other: Self) -> Self;
    fn sub(self, other: Self) -> Self;
    fn mul(self, other: Self) -> Self;
    fn shl_by(self, bits: Self) -> Self;
    fn shr_by(self, bits: Self) -> Self;
    fn swap_bytes(self) -> Self;
    fn count_ones(self) -> Self;
    fn minimum(self, other: Self) -> Self;
    fn maximum(self, other: Self) -> Self;

    fn eq(self, other: Self) -> Self::Mask;
    fn le(self, other: Self) -> Self::Mask;
    fn select(mask: Self::Mask, yes: Self, no: Self) -> Self;

    /// 0 outside the mask.
    fn only(self, mask: Self::Mask) -> Self;

    /// Four little-endian words from byte `FROM` of each head of the vector from lane `at`.
    fn transpose<const FROM: usize>(heads: &Heads, at: usize) -> [Self; 4];

    /// The little-endian halves of a cache line's words, from half `at` on.
    fn load_line(line: Array<AtomicU64, 8>, at: usize) -> Self;

    /// Reads `array[index]`. An index that is out of bounds gives 0, or some element.
    fn gather<const LEN: usize>(array: Array<AtomicU32, LEN>, index: Self) -> Self;

    /// As [`Self::gather`], giving the low and the high halves.
    fn gather_wide<const LEN: usize>(array: Array<AtomicU64, LEN>, index: Self) -> [Self; 2];

    /// As [`Self::gather`], from a byte offset. It is exact as far as the end of the element there.
    fn gather_bytes<const LEN: usize>(array: Array<AtomicU64, LEN>, offset: Self) -> Self;

    /// Leaves the column as it is outside the mask.
    #[inline(always)]
    fn store_where(self, mask: Self::Mask, column: &mut Column, at: usize) {
        Self::select(mask, self, Self::load(column, at)).store(column, at);
    }

    /// With `MERGE`, stores only `lanes`. Without, the caller has no use for the others.
    #[inline(always)]
    fn store_lanes<const MERGE: bool>(self, lanes: u64, column: &mut Column, at: usize) {
        match MERGE {
            true => self.store_where(Self::Mask::from_bits(lanes >> at), column, at),
            false => self.store(column, at),
        }
    }

    /// One round of [`mix`].
    #[inline(always)]
    fn mix(self, word: Self) -> Self {
        let product = self.xor(word).mul(Self::splat(mix::MULTIPLIER));
        product.xor(product.shr(mix::SHIFT))
    }

    #[inline(always)]
    fn shl(self, bits: u32) -> Self {
        self.shl_by(Self::splat(bits))
    }

    #[inline(always)]
    fn shr(self, bits: u32) -> Self {
        self.shr_by(Self::splat(bits))
    }

    #[inline(always)]
    fn keep(self, bits: u32) -> Self {
        self.and(Self::splat(bits))
    }

    #[inline(always)]
    fn plus(self, value: u32) -> Self {
        self.add(Self::splat(value))
    }

    #[inline(always)]
    fn is(self, value: u32) -> Self::Mask {
        self.eq(Self::splat(value))
    }

    #[inline(always)]
    fn within(self, least: u32, most: u32) -> Self::Mask {
        self.sub(Self::splat(least)).le(Self::splat(most - least))
    }
}

/// Asks for the cache line at `address`, which need not be valid.
#[inline(always)]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 CPU has SSE, and a prefetch never faults.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// Writes methods that are each one expression of intrinsics.
#[cfg(target_arch = "x86_64")]
macro_rules! intrinsics {
    ($(fn $name:ident($($parameters:tt)*) -> $result:ty = $body:expr;)*) => {$(
        #[inline(always)]
        fn $name($($parameters)*) -> $result {
            // SAFETY: this touches no memory, and only `dispatch` names the implementing type,
            // for a `Simd` whose CPU features it has detected.
            unsafe { $body }
        }
    )*};
}
#[cfg(target_arch = "x86_64")]
use intrinsics;
