//! What the workers and the control side share about a port.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

use crate::counters::SharedCounters;

/// Whether a port may carry traffic. It starts out up.
#[derive(Clone, Default)]
pub(crate) struct Link(Arc<CachePadded<LinkState>>);

#[derive(Default)]
struct LinkState {
    admin_down: AtomicBool,
    no_carrier: AtomicBool,
    stranded: AtomicU64,
}

impl Link {
    #[inline]
    pub fn is_admin_up(&self) -> bool {
        !self.0.admin_down.load(Relaxed)
    }

    #[inline]
    pub fn can_send(&self) -> bool {
        self.is_admin_up() && !self.0.no_carrier.load(Relaxed)
    }

    pub fn set_admin_up(&self, up: bool) {
        self.0.admin_down.store(!up, Relaxed);
    }

    /// Counts a frame that was on its way to the port when the port's queues were closed.
    pub fn count_stranded(&self) {
        self.0.stranded.fetch_add(1, Relaxed);
    }

    pub fn stranded(&self) -> u64 {
        self.0.stranded.load(Relaxed)
    }

    #[cfg(feature = "dpdk")]
    pub fn set_carrier(&self, carrier: bool) {
        self.0.no_carrier.store(!carrier, Relaxed);
    }
}

#[derive(Clone)]
pub(crate) struct PortState {
    pub link: Link,
    /// One for each worker, and a last one for the TAP thread.
    pub thread_counters: Vec<SharedCounters>,
}

impl PortState {
    pub fn new(workers: usize) -> Self {
        Self {
            link: Link::default(),
            thread_counters: (0..=workers).map(|_| SharedCounters::default()).collect(),
        }
    }
}
