//! Vectors of 32-bit lanes, one packet to a lane, so that each stage is written once.
//!
//! Code that is generic over [`Lanes`] must be `#[inline(always)]` and use no closure around a
//! lane operation. Only then is it compiled with the CPU features of its caller in [`dispatch`].
#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
pub mod dispatch;
mod portable;

use std::ops::{BitAnd, BitOr, Not};
use std::sync::atomic::{AtomicU32, AtomicU64};

pub use dispatch::Simd;

use crate::BURST;

/// A frame's first bytes, as far as the ports of an IPv6 packet.
pub const HEAD_LEN: usize = 58;
pub type Head = [u8; HEAD_LEN];

/// One word for each packet of a burst.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub struct Column(pub [u32; BURST]);

impl Default for Column {
    fn default() -> Self {
        Self([0; BURST])
    }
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

    fn eq(self, other: Self) -> Self::Mask;
    fn le(self, other: Self) -> Self::Mask;
    fn select(mask: Self::Mask, yes: Self, no: Self) -> Self;

    /// Eight little-endian words of each of [`Self::COUNT`] heads, from byte `FROM`. With
    /// `FROM` 6, the destination MAC stands in for the source MAC.
    fn transpose<const FROM: usize>(heads: &[&Head]) -> [Self; 8];

    /// Reads `array[index]` in the lanes of `mask`, and gives 0 in the others.
    ///
    /// # Safety
    ///
    /// Those indices are in bounds and below 2^31.
    unsafe fn gather(array: &[AtomicU32], index: Self, mask: Self::Mask) -> Self;

    /// As [`Self::gather`], giving the low and the high halves.
    ///
    /// # Safety
    ///
    /// As for [`Self::gather`].
    unsafe fn gather_wide(array: &[AtomicU64], index: Self, mask: Self::Mask) -> [Self; 2];

    /// Reads from a byte offset. The result is exact as far as the end of the element there.
    ///
    /// # Safety
    ///
    /// In the lanes of `mask`, the four bytes are in bounds and the offset is below 2^31.
    unsafe fn gather_bytes(array: &[AtomicU64], offset: Self, mask: Self::Mask) -> Self;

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
