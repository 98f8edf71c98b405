//! Eight lanes.
//!
//! A gather reads each aligned element in one access, and x86 orders loads as `Acquire` does.

use std::arch::x86_64::*;
use std::ops::{BitAnd, BitOr, Not};
use std::sync::atomic::{AtomicU32, AtomicU64};

use holdfast_fib::Array;

use super::{Column, Head, Heads, Lanes, Mask, intrinsics};

/// As a mask, each lane is all ones or all zeros.
#[derive(Clone, Copy)]
pub(super) struct Avx2(__m256i);

impl BitAnd for Avx2 {
    type Output = Self;
    intrinsics! { fn bitand(self, other: Self) -> Self = Self(_mm256_and_si256(self.0, other.0)); }
}

impl BitOr for Avx2 {
    type Output = Self;
    intrinsics! { fn bitor(self, other: Self) -> Self = Self(_mm256_or_si256(self.0, other.0)); }
}

impl Not for Avx2 {
    type Output = Self;
    intrinsics! { fn not(self) -> Self = Self(_mm256_xor_si256(self.0, _mm256_set1_epi32(-1))); }
}

impl Mask for Avx2 {
    intrinsics! {
        fn bits(self) -> u64 = _mm256_movemask_ps(_mm256_castsi256_ps(self.0)) as u64;
        fn from_bits(bits: u64) -> Self = {
            let lanes = Self(_mm256_setr_epi32(1, 2, 4, 8, 16, 32, 64, 128));
            lanes.keep(bits as u32).eq(lanes)
        };
    }
}

/// Sixteen bytes of a head, from byte `FROM`.
#[inline(always)]
pub(super) fn quarter<const FROM: usize>(head: &Head) -> __m128i {
    // SAFETY: the slice has sixteen bytes, and every x86-64 CPU has SSE2.
    unsafe { _mm_loadu_si128(head[FROM..FROM + 16].as_ptr().cast()) }
}

impl Avx2 {
    /// At most `last`, and below 2^31, since gathers take indices as signed.
    #[inline(always)]
    fn at_most(self, last: usize) -> Self {
        self.minimum(Self::splat(last.min(i32::MAX as usize) as u32))
    }
}

impl Lanes for Avx2 {
    const COUNT: usize = 8;
    type Mask = Self;

    intrinsics! {
        fn splat(value: u32) -> Self = Self(_mm256_set1_epi32(value as i32));
        fn and(self, other: Self) -> Self = Self(_mm256_and_si256(self.0, other.0));
        fn or(self, other: Self) -> Self = Self(_mm256_or_si256(self.0, other.0));
        fn xor(self, other: Self) -> Self = Self(_mm256_xor_si256(self.0, other.0));
        fn add(self, other: Self) -> Self = Self(_mm256_add_epi32(self.0, other.0));
        fn sub(self, other: Self) -> Self = Self(_mm256_sub_epi32(self.0, other.0));
        fn mul(self, other: Self) -> Self = Self(_mm256_mullo_epi32(self.0, other.0));
        fn shl_by(self, bits: Self) -> Self = Self(_mm256_sllv_epi32(self.0, bits.0));
        fn shr_by(self, bits: Self) -> Self = Self(_mm256_srlv_epi32(self.0, bits.0));
        fn minimum(self, other: Self) -> Self = Self(_mm256_min_epu32(self.0, other.0));
        fn maximum(self, other: Self) -> Self = Self(_mm256_max_epu32(self.0, other.0));
        fn only(self, mask: Self) -> Self = Self(_mm256_and_si256(self.0, mask.0));
        fn eq(self, other: Self) -> Self = Self(_mm256_cmpeq_epi32(self.0, other.0));
        fn le(self, other: Self) -> Self = self.eq(Self(_mm256_min_epu32(self.0, other.0)));
        fn select(mask: Self, yes: Self, no: Self) -> Self =
            Self(_mm256_blendv_epi8(no.0, yes.0, mask.0));
        fn swap_bytes(self) -> Self = {
            let order = _mm_setr_epi8(3, 2, 1, 0, 7, 6, 5, 4, 11, 10, 9, 8, 15, 14, 13, 12);
            Self(_mm256_shuffle_epi8(self.0, _mm256_broadcastsi128_si256(order)))
        };
        fn count_ones(self) -> Self = {
            let by_nibble = _mm_setr_epi8(0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4);
            let by_nibble = _mm256_broadcastsi128_si256(by_nibble);
            let low = _mm256_shuffle_epi8(by_nibble, self.keep(0x0f0f_0f0f).0);
            let high = _mm256_shuffle_epi8(by_nibble, self.shr(4).keep(0x0f0f_0f0f).0);
            let pairs = _mm256_maddubs_epi16(_mm256_add_epi8(low, high), _mm256_set1_epi8(1));
            Self(_mm256_madd_epi16(pairs, _mm256_set1_epi16(1)))
        };
    }

    #[inline(always)]
    fn load(column: &Column, at: usize) -> Self {
        // SAFETY: the slice has a word for each lane.
        Self(unsafe { _mm256_loadu_si256(column.0[at..at + Self::COUNT].as_ptr().cast()) })
    }

    #[inline(always)]
    fn store(self, column: &mut Column, at: usize) {
        // SAFETY: the slice has a word for each lane.
        unsafe { _mm256_storeu_si256(column.0[at..at + Self::COUNT].as_mut_ptr().cast(), self.0) }
    }

    #[inline(always)]
    fn load_line(line: Array<AtomicU64, 8>, at: usize) -> Self {
        assert!(at + Self::COUNT <= 16);
        // SAFETY: those halves are within the line. Each is read in one access, as by a gather.
        Self(unsafe { _mm256_loadu_si256(line.as_ptr().cast::<u32>().add(at).cast()) })
    }

    #[inline(always)]
    fn transpose<const FROM: usize>(heads: &Heads, at: usize) -> [Self; 4] {
        // SAFETY: this touches no memory, and only `dispatch` leads here, having detected AVX2.
        unsafe {
            let mut rows = [_mm256_setzero_si256(); 4];
            for (index, row) in rows.iter_mut().enumerate() {
                let high = quarter::<FROM>(heads.get(at + index + 4));
                *row = _mm256_set_m128i(high, quarter::<FROM>(heads.get(at + index)));
            }
            let [a, b, c, d] = rows;
            let (ab_low, ab_high) = (_mm256_unpacklo_epi32(a, b), _mm256_unpackhi_epi32(a, b));
            let (cd_low, cd_high) = (_mm256_unpacklo_epi32(c, d), _mm256_unpackhi_epi32(c, d));
            [
                Self(_mm256_unpacklo_epi64(ab_low, cd_low)),
                Self(_mm256_unpackhi_epi64(ab_low, cd_low)),
                Self(_mm256_unpacklo_epi64(ab_high, cd_high)),
                Self(_mm256_unpackhi_epi64(ab_high, cd_high)),
            ]
        }
    }

    #[inline(always)]
    fn gather<const LEN: usize>(array: Array<AtomicU32, LEN>, index: Self) -> Self {
        let (base, index) = (array.as_ptr().cast(), index.at_most(LEN - 1).0);
        // SAFETY: every index is within the array.
        Self(unsafe { _mm256_i32gather_epi32::<4>(base, index) })
    }

    #[inline(always)]
    fn gather_wide<const LEN: usize>(array: Array<AtomicU64, LEN>, index: Self) -> [Self; 2] {
        let (base, index) = (array.as_ptr().cast(), index.at_most(LEN - 1).0);
        // SAFETY: every index is within the array.
        unsafe {
            // Lanes 0, 1, 4, 5 and lanes 2, 3, 6, 7, which the shuffles below put back in order.
            let zero = _mm256_setzero_si256();
            let first = _mm256_i64gather_epi64::<8>(base, _mm256_unpacklo_epi32(index, zero));
            let second = _mm256_i64gather_epi64::<8>(base, _mm256_unpackhi_epi32(index, zero));
            let (first, second) = (_mm256_castsi256_ps(first), _mm256_castsi256_ps(second));
            let low = _mm256_shuffle_ps::<0x88>(first, second);
            let high = _mm256_shuffle_ps::<0xdd>(first, second);
            [
                Self(_mm256_castps_si256(low)),
                Self(_mm256_castps_si256(high)),
            ]
        }
    }

    #[inline(always)]
    fn gather_bytes<const LEN: usize>(array: Array<AtomicU64, LEN>, offset: Self) -> Self {
        let (base, index) = (array.as_ptr().cast(), offset.at_most(8 * LEN - 4).0);
        // SAFETY: the four bytes from every offset are within the array.
        Self(unsafe { _mm256_i32gather_epi32::<1>(base, index) })
    }
}
