//! Fixed arrays of atomics in lazily backed memory, and the workers' read-only view of one.
#![allow(unsafe_code)]

use std::io;
use std::ops::{Deref, Range};
use std::ptr::NonNull;

use memmap2::{Advice, MmapOptions, MmapRaw, UncheckedAdvice};

use super::atomic::{AtomicU32, AtomicU64, Ordering::*};

const HUGE_PAGE: usize = 2 << 20;

/// # Safety
///
/// All-zero bytes must be a valid value, and the type must consist of atomics alone.
pub unsafe trait ZeroedAtomic: Sync {}

// SAFETY: an atomic integer holds any bit pattern.
unsafe impl ZeroedAtomic for AtomicU32 {}
// SAFETY: as above.
unsafe impl ZeroedAtomic for AtomicU64 {}
// SAFETY: an array has no state beside its elements.
unsafe impl<T: ZeroedAtomic, const N: usize> ZeroedAtomic for [T; N] {}

pub struct Region<T, const LEN: usize> {
    map: MmapRaw,
    /// The first huge page boundary in the mapping.
    start: NonNull<[T; LEN]>,
}

// SAFETY: the pointer leads into the region's own mapping, which holds only atomics.
unsafe impl<T: ZeroedAtomic, const LEN: usize> Send for Region<T, LEN> {}
// SAFETY: as above.
unsafe impl<T: ZeroedAtomic, const LEN: usize> Sync for Region<T, LEN> {}

impl<T: ZeroedAtomic, const LEN: usize> Region<T, LEN> {
    pub fn new() -> io::Result<Self> {
        let mut options = MmapOptions::new();
        options.len(size_of::<[T; LEN]>() + HUGE_PAGE);
        let map = MmapRaw::from(options.no_reserve_swap().map_anon()?);
        let start = map
            .as_mut_ptr()
            .map_addr(|it| it.next_multiple_of(HUGE_PAGE));
        let start = NonNull::new(start.cast()).expect("a mapping has an address");
        Ok(Self { map, start })
    }

    /// For arrays that packets touch at random, where TLB misses would otherwise dominate.
    pub fn on_huge_pages() -> io::Result<Self> {
        let region = Self::new()?;
        // A model makes new tables for each execution, and would spend its time clearing pages.
        if cfg!(not(test)) {
            // A kernel without transparent huge pages refuses, which costs only speed.
            let _ = region.map.advise(Advice::HugePage);
        }
        Ok(region)
    }

    #[inline]
    pub fn array(&self) -> Array<'_, T, LEN> {
        Array(self)
    }
}

impl<const LEN: usize> Region<AtomicU32, LEN> {
    /// Zeroes a range of whole huge pages, and gives its memory back to Linux.
    pub fn clear(&self, range: Range<usize>) {
        let words = &self[range];
        let (offset, len) = (words.as_ptr().addr(), size_of_val(words));
        assert!(offset.is_multiple_of(HUGE_PAGE) && len.is_multiple_of(HUGE_PAGE));
        let (map, offset) = (&self.map, offset - self.map.as_ptr().addr());
        // SAFETY: the pages are private, anonymous and wholly within `words`, so this only stores
        // zeros in atomics.
        let freed = unsafe { map.unchecked_advise_range(UncheckedAdvice::DontNeed, offset, len) };
        // Linux refuses for locked memory.
        if freed.is_err() {
            words.iter().for_each(|word| word.store(0, Relaxed));
        }
    }
}

impl<T: ZeroedAtomic, const LEN: usize> Deref for Region<T, LEN> {
    type Target = [T; LEN];

    #[inline]
    fn deref(&self) -> &[T; LEN] {
        // SAFETY: the mapping lives as long as `self` and has room for the array after its aligned
        // start. It began as zeros, which are valid, and changes only through atomics.
        unsafe { self.start.as_ref() }
    }
}

/// A shared array as a worker sees it.
///
/// Any index is safe to read: one that is out of bounds gives some element of the array.
///
/// ```
/// fn read(view: &holdfast_fib::View) -> u32 {
///     view.buckets().get(u32::MAX)
/// }
/// ```
///
/// Only the writer can store.
///
/// ```compile_fail
/// fn write(view: &holdfast_fib::View) {
///     view.buckets().0[0].store(u32::MAX, std::sync::atomic::Ordering::Relaxed);
/// }
/// ```
pub struct Array<'a, T, const LEN: usize>(&'a [T; LEN]);

impl<T, const LEN: usize> Clone for Array<'_, T, LEN> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T, const LEN: usize> Copy for Array<'_, T, LEN> {}

impl<'a, T, const LEN: usize> Array<'a, T, LEN> {
    /// For vector loads and prefetches. It points to `LEN` elements.
    #[inline(always)]
    pub fn as_ptr(self) -> *const T {
        self.0.as_ptr()
    }

    #[inline(always)]
    pub(super) fn at(self, index: u32) -> &'a T {
        match LEN.is_power_of_two() {
            true => &self.0[index as usize % LEN],
            false => &self.0[(index as usize).min(LEN - 1)],
        }
    }
}

impl<const LEN: usize> Array<'_, AtomicU32, LEN> {
    #[inline(always)]
    #[cfg_attr(test, track_caller)]
    pub fn get(self, index: u32) -> u32 {
        self.at(index).load(Acquire)
    }
}

impl<const LEN: usize> Array<'_, AtomicU64, LEN> {
    #[inline(always)]
    #[cfg_attr(test, track_caller)]
    pub fn get(self, index: u32) -> u64 {
        self.at(index).load(Acquire)
    }

    /// `N` words that were published together, by a store that the reader has already seen.
    #[inline(always)]
    pub fn run<const N: usize>(self, start: u32) -> [u64; N] {
        let start = (start as usize).min(LEN - N);
        std::array::from_fn(|index| self.0[start + index].load(Relaxed))
    }

    /// As [`Self::run`], for as many as `room` holds, in little-endian order.
    #[inline(always)]
    pub fn copy_to(self, start: u32, room: &mut [[u8; 8]]) {
        let words = self.0.get(start as usize..).unwrap_or_default();
        // An atomic loop does not unroll by itself.
        let (fours, rest) = room.as_chunks_mut::<4>();
        for (bytes, words) in fours.iter_mut().zip(words.as_chunks::<4>().0) {
            *bytes = words
                .each_ref()
                .map(|word| word.load(Relaxed).to_le_bytes());
        }
        for (bytes, word) in rest.iter_mut().zip(words.iter().skip(4 * fours.len())) {
            *bytes = word.load(Relaxed).to_le_bytes();
        }
    }
}
