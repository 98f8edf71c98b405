//! One lane, for any CPU.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Acquire};

use super::{Column, Head, Lanes, Mask};

impl Mask for bool {
    #[inline(always)]
    fn bits(self) -> u64 {
        self.into()
    }

    #[inline(always)]
    fn from_bits(bits: u64) -> Self {
        bits & 1 == 1
    }
}

macro_rules! plain {
    ($(fn $name:ident($($parameters:tt)*) -> $result:ty = $body:expr;)*) => {$(
        #[inline(always)]
        fn $name($($parameters)*) -> $result {
            $body
        }
    )*};
}

impl Lanes for u32 {
    const COUNT: usize = 1;
    type Mask = bool;

    plain! {
        fn splat(value: u32) -> Self = value;
        fn load(column: &Column, at: usize) -> Self = column.0[at];
        fn store(self, column: &mut Column, at: usize) -> () = column.0[at] = self;
        fn and(self, other: Self) -> Self = self & other;
        fn or(self, other: Self) -> Self = self | other;
        fn xor(self, other: Self) -> Self = self ^ other;
        fn add(self, other: Self) -> Self = self.wrapping_add(other);
        fn sub(self, other: Self) -> Self = self.wrapping_sub(other);
        fn mul(self, other: Self) -> Self = self.wrapping_mul(other);
        fn shl_by(self, bits: Self) -> Self = self.unbounded_shl(bits);
        fn shr_by(self, bits: Self) -> Self = self.unbounded_shr(bits);
        fn swap_bytes(self) -> Self = u32::swap_bytes(self);
        fn count_ones(self) -> Self = u32::count_ones(self);
        fn eq(self, other: Self) -> bool = self == other;
        fn le(self, other: Self) -> bool = self <= other;
        fn select(mask: bool, yes: Self, no: Self) -> Self = if mask { yes } else { no };
    }

    #[inline(always)]
    fn transpose<const FROM: usize>(heads: &[&Head]) -> [Self; 8] {
        let head = heads[0];
        let word = |at: usize| u32::from_le_bytes([0, 1, 2, 3].map(|byte| head[at + byte]));
        let mut words = std::array::from_fn(|index| word(FROM + 4 * index));
        if FROM == 6 {
            words[0] = word(0);
            words[1] = words[1] & 0xffff_0000 | word(4) & 0xffff;
        }
        words
    }

    #[inline(always)]
    unsafe fn gather(array: &[AtomicU32], index: Self, mask: bool) -> Self {
        if mask {
            array[index as usize].load(Acquire)
        } else {
            0
        }
    }

    #[inline(always)]
    unsafe fn gather_wide(array: &[AtomicU64], index: Self, mask: bool) -> [Self; 2] {
        let both = if mask {
            array[index as usize].load(Acquire)
        } else {
            0
        };
        [both as u32, (both >> 32) as u32]
    }

    #[inline(always)]
    unsafe fn gather_bytes(array: &[AtomicU64], offset: Self, mask: bool) -> Self {
        let element = if mask {
            array[offset as usize / 8].load(Acquire)
        } else {
            0
        };
        (element >> (offset % 8 * 8)) as u32
    }
}
