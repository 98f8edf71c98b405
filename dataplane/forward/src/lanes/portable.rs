//! One lane, for any CPU.

use std::sync::atomic::{AtomicU32, AtomicU64};

use holdfast_fib::Array;

use super::{Column, Heads, Lanes, Mask};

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
        fn minimum(self, other: Self) -> Self = Ord::min(self, other);
        fn maximum(self, other: Self) -> Self = Ord::max(self, other);
        fn only(self, mask: bool) -> Self = if mask { self } else { 0 };
        fn eq(self, other: Self) -> bool = self == other;
        fn le(self, other: Self) -> bool = self <= other;
        fn select(mask: bool, yes: Self, no: Self) -> Self = if mask { yes } else { no };
    }

    #[inline(always)]
    fn load_line(line: Array<AtomicU64, 8>, at: usize) -> Self {
        (line.get(at as u32 / 2) >> (at % 2 * 32)) as u32
    }

    #[inline(always)]
    fn transpose<const FROM: usize>(heads: &Heads, at: usize) -> [Self; 4] {
        let words = heads.get(at)[FROM..FROM + 16].as_chunks().0;
        std::array::from_fn(|index| u32::from_le_bytes(words[index]))
    }

    #[inline(always)]
    fn gather<const LEN: usize>(array: Array<AtomicU32, LEN>, index: Self) -> Self {
        array.get(index)
    }

    #[inline(always)]
    fn gather_wide<const LEN: usize>(array: Array<AtomicU64, LEN>, index: Self) -> [Self; 2] {
        let both = array.get(index);
        [both as u32, (both >> 32) as u32]
    }

    #[inline(always)]
    fn gather_bytes<const LEN: usize>(array: Array<AtomicU64, LEN>, offset: Self) -> Self {
        (array.get(offset / 8) >> (offset % 8 * 8)) as u32
    }
}
