//! Grace periods: when no reader can still hold an index that the writer has unlinked.
//!
//! crossbeam-epoch makes the threads that pin it run destructors and allocate, which a worker must
//! never do. Here a reader only announces itself, and the writer does all the freeing.

use crossbeam_utils::CachePadded;

use super::atomic::{AtomicU64, Ordering, fence};

const OUTSIDE: u64 = 0;

pub struct Epoch(CachePadded<AtomicU64>);

/// The epoch in which one reader began its current burst.
#[derive(Default)]
pub struct ReaderEpoch(CachePadded<AtomicU64>);

impl Default for Epoch {
    fn default() -> Self {
        Self(AtomicU64::new(OUTSIDE + 1).into())
    }
}

impl Epoch {
    /// Starts a new epoch. Readers that enter it see everything stored before this call.
    pub fn advance(&self) -> u64 {
        let epoch = self.0.fetch_add(1, Ordering::Release) + 1;
        // Pairs with the fence in `enter`: either the writer goes on to see that reader's
        // epoch, or the reader sees the writer's unlinking.
        fence(Ordering::SeqCst);
        epoch
    }
}

impl ReaderEpoch {
    #[inline]
    pub fn enter(&self, epoch: &Epoch) {
        self.0
            .store(epoch.0.load(Ordering::Acquire), Ordering::Release);
        fence(Ordering::SeqCst);
    }

    #[inline]
    pub fn leave(&self) {
        self.0.store(OUTSIDE, Ordering::Release);
    }

    /// The reader holds nothing that was unlinked before this epoch began.
    pub fn safe_epoch(&self) -> u64 {
        match self.0.load(Ordering::Acquire) {
            OUTSIDE => u64::MAX,
            epoch => epoch,
        }
    }
}
