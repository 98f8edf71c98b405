//! Per-port counters. Each thread writes a set of its own, and a reader adds them up.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

/// A port's totals over all workers, or with another `T`, one thread's share of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PortCounters<T = u64> {
    /// Frames that the fast path received.
    pub rx_packets: T,
    pub rx_bytes: T,
    /// Frames that the fast path gave to the driver, `from_kernel` included.
    pub tx_packets: T,
    pub tx_bytes: T,
    /// Frames lost before the fast path saw them: a full ring, no buffer, or too long.
    pub rx_dropped: T,
    /// Frames meant for this port that it could not take: a full ring, or the link is down.
    pub tx_dropped: T,
    /// Received frames handed to Linux.
    pub to_kernel: T,
    /// Received frames meant for Linux that did not reach it.
    pub to_kernel_dropped: T,
    /// Frames that Linux sent through the port's TAP.
    pub from_kernel: T,
}

/// A counter with one writer, which therefore needs no locked instruction.
#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, amount: usize) {
        self.0
            .store(self.get().wrapping_add(amount as u64), Relaxed);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

pub(crate) type ThreadCounters = PortCounters<Counter>;
pub(crate) type SharedCounters = Arc<CachePadded<ThreadCounters>>;

impl PortCounters {
    pub(crate) fn sum(thread_counters: &[SharedCounters]) -> Self {
        let sum = |counter: fn(&ThreadCounters) -> &Counter| {
            thread_counters
                .iter()
                .map(|counters| counter(counters).get())
                .sum()
        };
        Self {
            rx_packets: sum(|counters| &counters.rx_packets),
            rx_bytes: sum(|counters| &counters.rx_bytes),
            tx_packets: sum(|counters| &counters.tx_packets),
            tx_bytes: sum(|counters| &counters.tx_bytes),
            rx_dropped: sum(|counters| &counters.rx_dropped),
            tx_dropped: sum(|counters| &counters.tx_dropped),
            to_kernel: sum(|counters| &counters.to_kernel),
            to_kernel_dropped: sum(|counters| &counters.to_kernel_dropped),
            from_kernel: sum(|counters| &counters.from_kernel),
        }
    }
}
