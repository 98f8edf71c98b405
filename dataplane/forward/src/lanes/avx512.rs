//! Sixteen lanes.
//!
//! A gather reads each aligned element in one access, and x86 orders loads as `Acquire` does.

use std::arch::x86_64::*;
use std::sync::atomic::{AtomicU32, AtomicU64};

use holdfast_fib::Array;

use super::avx2::quarter;
use super::{Column, Heads, Lanes, Mask, intrinsics};

#[derive(Clone, Copy)]
pub(super) struct Avx512(__m512i);

impl Mask for __mmask16 {
    #[inline(always)]
    fn bits(self) -> u64 {
        self.into()
    }

    #[inline(always)]
    fn from_bits(bits: u64) -> Self {
        bits as Self
    }
}

/// The lanes that a gather may read. It takes indices as signed.
///
/// Clamping the indices would do as well, but a constant mask is made from another mask register,
/// and AMD's CPUs then start no gather before the last one has ended.
#[inline(always)]
fn at_most(index: __m512i, last: usize) -> __mmask16 {
    let mut last = last.min(i32::MAX as usize) as u32;
    // SAFETY: this has no instruction. It keeps the compiler from finding that the mask is constant.
    unsafe {
        std::arch::asm!("/* {:e} */", inout(reg) last, options(pure, nomem, nostack, preserves_flags))
    };
    Avx512(index).le(Avx512::splat(last))
}

impl Lanes for Avx512 {
    const COUNT: usize = 16;
    type Mask = __mmask16;

    intrinsics! {
        fn splat(value: u32) -> Self = Self(_mm512_set1_epi32(value as i32));
        fn and(self, other: Self) -> Self = Self(_mm512_and_si512(self.0, other.0));
        fn or(self, other: Self) -> Self = Self(_mm512_or_si512(self.0, other.0));
        fn xor(self, other: Self) -> Self = Self(_mm512_xor_si512(self.0, other.0));
        fn add(self, other: Self) -> Self = Self(_mm512_add_epi32(self.0, other.0));
        fn sub(self, other: Self) -> Self = Self(_mm512_sub_epi32(self.0, other.0));
        fn mul(self, other: Self) -> Self = Self(_mm512_mullo_epi32(self.0, other.0));
        fn shl_by(self, bits: Self) -> Self = Self(_mm512_sllv_epi32(self.0, bits.0));
        fn shr_by(self, bits: Self) -> Self = Self(_mm512_srlv_epi32(self.0, bits.0));
        fn count_ones(self) -> Self = Self(_mm512_popcnt_epi32(self.0));
        fn minimum(self, other: Self) -> Self = Self(_mm512_min_epu32(self.0, other.0));
        fn maximum(self, other: Self) -> Self = Self(_mm512_max_epu32(self.0, other.0));
        fn only(self, mask: __mmask16) -> Self = Self(_mm512_maskz_mov_epi32(mask, self.0));
        fn eq(self, other: Self) -> __mmask16 = _mm512_cmpeq_epu32_mask(self.0, other.0);
        fn le(self, other: Self) -> __mmask16 = _mm512_cmple_epu32_mask(self.0, other.0);
        fn select(mask: __mmask16, yes: Self, no: Self) -> Self =
            Self(_mm512_mask_blend_epi32(mask, no.0, yes.0));
        fn swap_bytes(self) -> Self = {
            let order = _mm_setr_epi8(3, 2, 1, 0, 7, 6, 5, 4, 11, 10, 9, 8, 15, 14, 13, 12);
            Self(_mm512_shuffle_epi8(self.0, _mm512_broadcast_i32x4(order)))
        };
    }

    #[inline(always)]
    fn load(column: &Column, at: usize) -> Self {
        // SAFETY: the slice has a word for each lane.
        Self(unsafe { _mm512_loadu_si512(column.0[at..at + Self::COUNT].as_ptr().cast()) })
    }

    #[inline(always)]
    fn store(self, column: &mut Column, at: usize) {
        // SAFETY: the slice has a word for each lane.
        unsafe { _mm512_storeu_si512(column.0[at..at + Self::COUNT].as_mut_ptr().cast(), self.0) }
    }

    #[inline(always)]
    fn load_line(line: Array<AtomicU64, 8>, at: usize) -> Self {
        assert!(at + Self::COUNT <= 16);
        // SAFETY: those halves are within the line. Each is read in one access, as by a gather.
        Self(unsafe { _mm512_loadu_si512(line.as_ptr().cast::<u32>().add(at).cast()) })
    }

    #[inline(always)]
    fn transpose<const FROM: usize>(heads: &Heads, at: usize) -> [Self; 4] {
        // SAFETY: this touches no memory, and only `dispatch` leads here, having detected AVX-512.
        unsafe {
            let mut rows = [_mm512_setzero_si512(); 4];
            for (index, row) in rows.iter_mut().enumerate() {
                *row = _mm512_castsi128_si512(quarter::<FROM>(heads.get(at + index)));
                *row = _mm512_inserti32x4::<1>(*row, quarter::<FROM>(heads.get(at + index + 4)));
                *row = _mm512_inserti32x4::<2>(*row, quarter::<FROM>(heads.get(at + index + 8)));
                *row = _mm512_inserti32x4::<3>(*row, quarter::<FROM>(heads.get(at + index + 12)));
            }
            let [a, b, c, d] = rows;
            let (ab_low, ab_high) = (_mm512_unpacklo_epi32(a, b), _mm512_unpackhi_epi32(a, b));
            let (cd_low, cd_high) = (_mm512_unpacklo_epi32(c, d), _mm512_unpackhi_epi32(c, d));
            [
                Self(_mm512_unpacklo_epi64(ab_low, cd_low)),
                Self(_mm512_unpackhi_epi64(ab_low, cd_low)),
                Self(_mm512_unpacklo_epi64(ab_high, cd_high)),
                Self(_mm512_unpackhi_epi64(ab_high, cd_high)),
            ]
        }
    }

    #[inline(always)]
    fn gather<const LEN: usize>(array: Array<AtomicU32, LEN>, index: Self) -> Self {
        let (base, index) = (array.as_ptr().cast(), index.0);
        let mask = at_most(index, LEN - 1);
        // SAFETY: every index in the mask is within the array.
        Self(unsafe { _mm512_mask_i32gather_epi32::<4>(Self::splat(0).0, mask, index, base) })
    }

    #[inline(always)]
    fn gather_wide<const LEN: usize>(array: Array<AtomicU64, LEN>, index: Self) -> [Self; 2] {
        let (base, index) = (array.as_ptr().cast(), index.0);
        let mask = at_most(index, LEN - 1);
        // SAFETY: every index in the mask is within the array.
        unsafe {
            let first = _mm512_mask_i32gather_epi64::<8>(
                Self::splat(0).0,
                mask as u8,
                _mm512_castsi512_si256(index),
                base,
            );
            let second = _mm512_mask_i32gather_epi64::<8>(
                Self::splat(0).0,
                (mask >> 8) as u8,
                _mm512_extracti64x4_epi64::<1>(index),
                base,
            );
            let even = _mm512_setr_epi32(0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30);
            let odd = Self(even).plus(1).0;
            [
                Self(_mm512_permutex2var_epi32(first, even, second)),
                Self(_mm512_permutex2var_epi32(first, odd, second)),
            ]
        }
    }

    #[inline(always)]
    fn gather_bytes<const LEN: usize>(array: Array<AtomicU64, LEN>, offset: Self) -> Self {
        let (base, index) = (array.as_ptr().cast(), offset.0);
        let mask = at_most(index, 8 * LEN - 4);
        // SAFETY: the four bytes from every offset in the mask are within the array.
        Self(unsafe { _mm512_mask_i32gather_epi32::<1>(Self::splat(0).0, mask, index, base) })
    }
}
