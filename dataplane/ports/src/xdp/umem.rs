//! The frame memory that all `xdp` ports share, and its free list.

use std::io;
use std::sync::Arc;

use crossbeam_queue::ArrayQueue;
use memmap2::{Advice, MmapMut, MmapRaw};
use parking_lot::Mutex;

/// Linux keeps this much at the start of each chunk that it receives into.
pub(crate) const HEADROOM: usize = 256;
/// Chunks move between a worker's cache and the shared list this many at a time.
const BATCH: usize = 128;
/// The most chunks that a worker keeps to itself.
pub(super) const CACHE_CAPACITY: usize = 4 * BATCH;

pub(super) struct Umem {
    pub memory: MmapRaw,
    pub chunk_size: usize,
    /// A frame that is handed off is freed by another worker than the one that took it, so the
    /// caches need a way to even out.
    spare: ArrayQueue<[u64; BATCH]>,
    /// The chunks of queues that were dropped. They are free once the sockets have closed.
    pub abandoned: Mutex<Vec<u64>>,
}

impl Umem {
    /// `chunk_size` is a power of two.
    pub fn new(chunks: usize, chunk_size: usize) -> io::Result<Arc<Self>> {
        let batches = chunks.div_ceil(BATCH);
        let memory = MmapRaw::from(MmapMut::map_anon(batches * BATCH * chunk_size)?);
        // Ordinary pages will do, where Linux has no huge ones.
        let _ = memory.advise(Advice::HugePage);
        let spare = ArrayQueue::new(batches);
        for batch in 0..batches {
            spare.force_push(std::array::from_fn(|i| {
                ((batch * BATCH + i) * chunk_size) as u64
            }));
        }
        Ok(Arc::new(Self {
            memory,
            chunk_size,
            spare,
            abandoned: Mutex::default(),
        }))
    }

    pub fn max_frame(&self) -> usize {
        self.chunk_size - HEADROOM
    }
}

/// One worker's free chunks, by their offsets in the memory.
pub(super) struct ChunkCache {
    pub umem: Arc<Umem>,
    free: Vec<u64>,
}

impl ChunkCache {
    pub fn new(umem: &Arc<Umem>) -> Self {
        Self {
            umem: umem.clone(),
            free: Vec::with_capacity(CACHE_CAPACITY),
        }
    }

    #[inline]
    pub fn take(&mut self) -> Option<u64> {
        if self.free.is_empty() {
            self.free.extend(self.umem.spare.pop()?);
        }
        self.free.pop()
    }

    /// Frees the chunk that `offset` is in.
    #[inline]
    pub fn give(&mut self, offset: u64) {
        if self.free.len() == CACHE_CAPACITY {
            let keep = CACHE_CAPACITY - BATCH;
            // The list has room for every chunk, so this displaces none.
            self.umem
                .spare
                .force_push(std::array::from_fn(|i| self.free[keep + i]));
            self.free.truncate(keep);
        }
        self.free.push(offset & !(self.umem.chunk_size as u64 - 1));
    }
}
