//! Per-port counters.

/// A port's totals over all workers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PortCounters {
    /// Frames that the fast path received.
    pub rx_packets: u64,
    pub rx_bytes: u64,
    /// Frames that the fast path gave to the driver, `from_kernel` included.
    pub tx_packets: u64,
    pub tx_bytes: u64,
    /// Frames lost before the fast path saw them: a full ring, no buffer, or too long.
    pub rx_dropped: u64,
    /// Frames meant for this port that it could not take: a full ring, or the link is down.
    pub tx_dropped: u64,
    /// Received frames handed to Linux.
    pub to_kernel: u64,
    /// Received frames meant for Linux that did not reach it.
    pub to_kernel_dropped: u64,
    /// Frames that Linux sent through the port's TAP.
    pub from_kernel: u64,
}
