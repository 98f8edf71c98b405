//! What the workers and the control side share about a port.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

use crate::counters::Tally;

/// Whether a port may carry traffic. It starts out up.
#[derive(Clone, Default)]
pub(crate) struct Link(Arc<CachePadded<Faults>>);

#[derive(Default)]
struct Faults {
    admin_down: AtomicBool,
    no_carrier: AtomicBool,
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

    #[cfg(feature = "dpdk")]
    pub fn set_carrier(&self, carrier: bool) {
        self.0.no_carrier.store(!carrier, Relaxed);
    }
}

pub(crate) struct PortState {
    pub link: Link,
    /// One for each worker, and a last one for the TAP thread.
    pub tallies: Vec<Tally>,
}

impl PortState {
    pub fn new(workers: usize) -> Self {
        Self {
            link: Link::default(),
            tallies: (0..=workers).map(|_| Tally::default()).collect(),
        }
    }
}
