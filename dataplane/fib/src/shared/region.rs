//! Fixed arrays of atomics in lazily backed memory.
#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::ops::Deref;
use std::{io, slice};

use memmap2::{Advice, MmapOptions, MmapRaw};

use super::atomic::{AtomicU32, AtomicU64};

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

pub struct Region<T> {
    map: MmapRaw,
    /// The distance to the first huge page boundary.
    offset: usize,
    len: usize,
    element: PhantomData<T>,
}

impl<T: ZeroedAtomic> Region<T> {
    pub fn new(len: usize) -> io::Result<Self> {
        let mut options = MmapOptions::new();
        options.len(len * size_of::<T>() + HUGE_PAGE);
        let map = MmapRaw::from(options.no_reserve_swap().map_anon()?);
        let address = map.as_ptr().addr();
        Ok(Self {
            offset: address.next_multiple_of(HUGE_PAGE) - address,
            map,
            len,
            element: PhantomData,
        })
    }

    /// For arrays that packets touch at random, where TLB misses would otherwise dominate.
    pub fn on_huge_pages(len: usize) -> io::Result<Self> {
        let region = Self::new(len)?;
        // A model makes new tables for each execution, and would spend its time clearing pages.
        if cfg!(not(test)) {
            // A kernel without transparent huge pages refuses, which costs only speed.
            let _ = region.map.advise(Advice::HugePage);
        }
        Ok(region)
    }
}

impl<T: ZeroedAtomic> Deref for Region<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: the mapping lives as long as `self` and has room for `len` elements after the
        // aligned offset. It started as zeros, which are valid, and changes only through atomics.
        unsafe { slice::from_raw_parts(self.map.as_ptr().add(self.offset).cast(), self.len) }
    }
}
