//! The four rings of an AF_XDP socket, each with the kernel at its other end.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicU32, Ordering};

use memmap2::{MmapOptions, MmapRaw};
use rustix::net::xdp::XdpRingOffset;

/// The entries in each ring.
pub(super) const RING_SIZE: u32 = 2048;

pub(super) struct Ring<T> {
    producer: *const AtomicU32,
    consumer: *const AtomicU32,
    flags: *const AtomicU32,
    entries: *mut T,
    _mapping: MmapRaw,
}

// SAFETY: the pointers are into the mapping, which moves with the ring.
unsafe impl<T: Send> Send for Ring<T> {}

impl<T> Ring<T> {
    /// # Safety
    /// `page` and `layout` must describe a ring of [`RING_SIZE`] `T`s that is not yet mapped.
    pub unsafe fn map(socket: BorrowedFd, page: u64, layout: XdpRingOffset) -> io::Result<Self> {
        let len = layout.desc as usize + RING_SIZE as usize * size_of::<T>();
        let mut options = MmapOptions::new();
        let mapping = options.offset(page).len(len).populate().map_raw(&socket)?;
        let at = |offset: u64| mapping.as_mut_ptr().wrapping_add(offset as usize);
        Ok(Self {
            producer: at(layout.producer).cast(),
            consumer: at(layout.consumer).cast(),
            flags: at(layout.flags.ok_or(io::ErrorKind::Unsupported)?).cast(),
            entries: at(layout.desc).cast(),
            _mapping: mapping,
        })
    }

    /// The producer's index, the consumer's index and the flags.
    #[inline]
    fn header(&self) -> [&AtomicU32; 3] {
        // SAFETY: these are aligned words in the mapping, which the kernel too treats as atomic.
        unsafe { [&*self.producer, &*self.consumer, &*self.flags] }
    }

    #[inline]
    fn entry(&self, index: u32) -> *mut T {
        self.entries.wrapping_add((index % RING_SIZE) as usize)
    }
}

/// A ring that we write: fill or transmit.
pub(super) struct Producer<T>(pub Ring<T>);

impl<T> Producer<T> {
    /// The entries that the kernel has not taken yet.
    #[inline]
    pub fn pending(&self) -> u32 {
        let [producer, consumer, _] = self.0.header();
        producer
            .load(Ordering::Relaxed)
            .wrapping_sub(consumer.load(Ordering::Acquire))
    }

    /// Takes no more from `entries` than fit, and returns how many that was.
    #[inline]
    pub fn push(&mut self, entries: impl Iterator<Item = T>) -> usize {
        let [producer, ..] = self.0.header();
        let start = producer.load(Ordering::Relaxed);
        let mut count = 0;
        for entry in entries.take((RING_SIZE - self.pending()) as usize) {
            // SAFETY: the kernel has consumed this slot, and will not read it before the store below.
            unsafe { self.0.entry(start.wrapping_add(count)).write(entry) };
            count += 1;
        }
        producer.store(start.wrapping_add(count), Ordering::Release);
        count as usize
    }

    #[inline]
    pub fn needs_wakeup(&self) -> bool {
        let [.., flags] = self.0.header();
        flags.load(Ordering::Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0
    }
}

/// A ring that we read: receive or completion.
pub(super) struct Consumer<T>(pub Ring<T>);

impl<T> Consumer<T> {
    /// Gives at most `limit` entries to `take`, each with its position, and returns how many.
    #[inline]
    pub fn pop(&mut self, limit: u32, mut take: impl FnMut(usize, T)) -> usize {
        let [producer, consumer, _] = self.0.header();
        let start = consumer.load(Ordering::Relaxed);
        let count = producer
            .load(Ordering::Acquire)
            .wrapping_sub(start)
            .min(limit);
        if count == 0 {
            return 0;
        }
        for position in 0..count {
            // SAFETY: the kernel has published this slot, and will not reuse it before the store below.
            take(position as usize, unsafe {
                self.0.entry(start.wrapping_add(position)).read()
            });
        }
        consumer.store(start.wrapping_add(count), Ordering::Release);
        count as usize
    }
}
