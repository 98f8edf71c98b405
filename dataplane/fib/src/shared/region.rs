//! Fixed arrays of atomics in lazily backed memory, and the workers' read-only view of one.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::ops::{Deref, Range};
use std::ptr::NonNull;

use memmap2::{Advice, MmapOptions, MmapRaw, UncheckedAdvice};

use super::atomic::{AtomicU32, AtomicU64, Ordering::*};

const HUGE_PAGE: usize = 2 << 20;
/// A multiple of the page size on every CPU.
const PAGE: usize = 64 << 10;

/// # Safety
///
/// Any bytes must be a valid value, and the type must consist of atomics alone.
pub unsafe trait ZeroedAtomic: Sync {}

// SAFETY: an atomic integer holds any bit pattern.
unsafe impl ZeroedAtomic for AtomicU32 {}
// SAFETY: as above.
unsafe impl ZeroedAtomic for AtomicU64 {}
// SAFETY: an array has no state beside its elements.
unsafe impl<T: ZeroedAtomic, const N: usize> ZeroedAtomic for [T; N] {}

/// An array whose length is known only at run time.
pub struct Mapping<T> {
    map: MmapRaw,
    /// Within the mapping. In anonymous memory it starts at a huge page boundary.
    items: NonNull<[T]>,
    is_file: bool,
}

// SAFETY: the pointer leads into the array's own mapping, which holds only atomics.
unsafe impl<T: ZeroedAtomic> Send for Mapping<T> {}
// SAFETY: as above.
unsafe impl<T: ZeroedAtomic> Sync for Mapping<T> {}

impl<T: ZeroedAtomic> Mapping<T> {
    pub fn anonymous(len: usize) -> io::Result<Self> {
        let mut options = MmapOptions::new();
        options.len(len * size_of::<T>() + HUGE_PAGE);
        let map = MmapRaw::from(options.no_reserve_swap().map_anon()?);
        let skipped = map.as_ptr().align_offset(HUGE_PAGE);
        Ok(Self::within(map, skipped, len, false))
    }

    /// The whole file, which is first lengthened to at least `len` items.
    pub fn of_file(file: &File, len: usize) -> io::Result<Self> {
        let len = len.max(file.metadata()?.len() as usize / size_of::<T>());
        file.set_len((len * size_of::<T>()) as u64)?;
        Ok(Self::within(MmapRaw::map_raw(file)?, 0, len, true))
    }

    fn within(map: MmapRaw, skipped: usize, len: usize, is_file: bool) -> Self {
        assert!(skipped + len * size_of::<T>() <= map.len());
        let start = NonNull::new(map.as_mut_ptr().wrapping_add(skipped).cast());
        let items = NonNull::slice_from_raw_parts(start.expect("a mapping has an address"), len);
        Self {
            map,
            items,
            is_file,
        }
    }

    /// For arrays that packets touch at random, where TLB misses would otherwise dominate.
    pub fn on_huge_pages(self) -> Self {
        // A model makes new tables for each execution, and would spend its time clearing pages.
        if cfg!(not(test)) {
            // A kernel without transparent huge pages refuses, which costs only speed.
            let (offset, len) = self.bytes(0..self.len());
            let _ = self.map.advise_range(Advice::HugePage, offset, len);
        }
        self
    }

    /// The offset and the length of these items in the mapping.
    fn bytes(&self, range: Range<usize>) -> (usize, usize) {
        let items = &self[range];
        let offset = items.as_ptr().addr() - self.map.as_ptr().addr();
        (offset, size_of_val(items))
    }

    /// Has Linux back these items now, so that a lack of memory is an error.
    pub fn populate(&self, range: Range<usize>) -> io::Result<()> {
        let (offset, len) = self.bytes(range);
        match self.map.advise_range(Advice::PopulateWrite, offset, len) {
            // Before Linux 5.14 they are backed when first used.
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => Ok(()),
            result => result,
        }
    }

    /// Gives Linux back the whole pages of these items, which then read as zeros. Returns whether
    /// it took them: it refuses for locked memory, and in some file systems.
    fn release(&self, range: Range<usize>) -> bool {
        let (offset, len) = self.bytes(range);
        let (start, end) = (offset.next_multiple_of(PAGE), (offset + len) / PAGE * PAGE);
        let advice = match self.is_file {
            true => UncheckedAdvice::Remove,
            false => UncheckedAdvice::DontNeed,
        };
        // SAFETY: the pages are wholly within the items, so this only stores zeros in atomics.
        start < end
            && unsafe { self.map.unchecked_advise_range(advice, start, end - start) }.is_ok()
    }

    /// Gives back the memory of the items from `first` on, whose values no longer matter.
    pub fn release_from(&self, first: usize) {
        self.release(first..self.len());
    }
}

impl<T: ZeroedAtomic> Deref for Mapping<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: the mapping lives as long as `self` and has room for the items. They consist of
        // atomics, for which any bytes are valid.
        unsafe { self.items.as_ref() }
    }
}

/// An array of `LEN` items, all zero at first.
pub struct Region<T, const LEN: usize>(Mapping<T>);

impl<T: ZeroedAtomic, const LEN: usize> Region<T, LEN> {
    pub fn new() -> io::Result<Self> {
        Mapping::anonymous(LEN).map(Self)
    }

    pub fn on_huge_pages() -> io::Result<Self> {
        Ok(Self(Mapping::anonymous(LEN)?.on_huge_pages()))
    }

    #[inline]
    pub fn array(&self) -> Array<'_, T, LEN> {
        Array(self)
    }
}

impl<const LEN: usize> Region<AtomicU32, LEN> {
    /// Zeroes a range of whole huge pages, and gives its memory back to Linux.
    pub fn clear(&self, range: Range<usize>) {
        let (offset, len) = (self[range.start..].as_ptr().addr(), 4 * range.len());
        assert!(offset.is_multiple_of(HUGE_PAGE) && len.is_multiple_of(HUGE_PAGE));
        if !self.0.release(range.clone()) {
            self[range].iter().for_each(|word| word.store(0, Relaxed));
        }
    }
}

impl<T: ZeroedAtomic, const LEN: usize> Deref for Region<T, LEN> {
    type Target = [T; LEN];

    #[inline]
    fn deref(&self) -> &[T; LEN] {
        // SAFETY: the mapping was made with `LEN` items. See its own `deref`.
        unsafe { self.0.items.cast().as_ref() }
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
    #[inline(always)]
    pub(super) fn new(items: &'a [T; LEN]) -> Self {
        Self(items)
    }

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
