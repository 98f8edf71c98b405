//! Eight lanes.
//!
//! A gather reads each aligned element in one access, and x86 orders loads as `Acquire` does.

use std::arch::x86_64::*;
use std::ops::{BitAnd, BitOr, Not};
use std::sync::atomic::{AtomicU32, AtomicU64};

use super::{Column, Head, Lanes, Mask, intrinsics};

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

/// Sixteen bytes of a head from byte `FROM + SKIP`, as [`Lanes::transpose`] wants them.
#[inline(always)]
pub(super) fn quarter<const FROM: usize, const SKIP: usize>(head: &Head) -> __m128i {
    let bytes = &head[FROM + SKIP..FROM + SKIP + 16];
    // SAFETY: both loads are within `head`, and only `dispatch` leads here, having detected AVX2.
    unsafe {
        let loaded = _mm_loadu_si128(bytes.as_ptr().cast());
        match FROM + SKIP {
            6 => _mm_blend_epi16::<0b111>(loaded, _mm_loadu_si128(head.as_ptr().cast())),
            _ => loaded,
        }
    }
}

impl Avx2 {
    /// Four words of each head.
    #[inline(always)]
    fn transpose_half<const FROM: usize, const SKIP: usize>(heads: &[&Head]) -> [Self; 4] {
        // SAFETY: this touches no memory, and only `dispatch` leads here, having detected AVX2.
        unsafe {
            let mut rows = [_mm256_setzero_si256(); 4];
            for (index, row) in rows.iter_mut().enumerate() {
                let high = quarter::<FROM, SKIP>(heads[index + 4]);
                *row = _mm256_set_m128i(high, quarter::<FROM, SKIP>(heads[index]));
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
    fn transpose<const FROM: usize>(heads: &[&Head]) -> [Self; 8] {
        let [a, b, c, d] = Self::transpose_half::<FROM, 0>(heads);
        let [e, f, g, h] = Self::transpose_half::<FROM, 16>(heads);
        [a, b, c, d, e, f, g, h]
    }

    #[inline(always)]
    unsafe fn gather(array: &[AtomicU32], index: Self, mask: Self) -> Self {
        let (none, base) = (Self::splat(0).0, array.as_ptr().cast());
        // SAFETY: the caller vouches for the indices.
        Self(unsafe { _mm256_mask_i32gather_epi32::<4>(none, base, index.0, mask.0) })
    }

    #[inline(always)]
    unsafe fn gather_wide(array: &[AtomicU64], index: Self, mask: Self) -> [Self; 2] {
        let (none, base) = (Self::splat(0).0, array.as_ptr().cast());
        // SAFETY: the caller vouches for the indices.
        unsafe {
            // Lanes 0, 1, 4, 5 and lanes 2, 3, 6, 7, which the shuffles below put back in order.
            let [first, second] = [
                _mm256_mask_i64gather_epi64::<8>(
                    none,
                    base,
                    _mm256_unpacklo_epi32(index.0, none),
                    _mm256_unpacklo_epi32(mask.0, mask.0),
                ),
                _mm256_mask_i64gather_epi64::<8>(
                    none,
                    base,
                    _mm256_unpackhi_epi32(index.0, none),
                    _mm256_unpackhi_epi32(mask.0, mask.0),
                ),
            ];
            let (first, second) = (_mm256_castsi256_ps(first), _mm256_castsi256_ps(second));
            [
                Self(_mm256_castps_si256(_mm256_shuffle_ps::<0x88>(
                    first, second,
                ))),
                Self(_mm256_castps_si256(_mm256_shuffle_ps::<0xdd>(
                    first, second,
                ))),
            ]
        }
    }

    #[inline(always)]
    unsafe fn gather_bytes(array: &[AtomicU64], offset: Self, mask: Self) -> Self {
        let (none, base) = (Self::splat(0).0, array.as_ptr().cast());
        // SAFETY: the caller vouches for the offsets.
        Self(unsafe { _mm256_mask_i32gather_epi32::<1>(none, base, offset.0, mask.0) })
    }
}
