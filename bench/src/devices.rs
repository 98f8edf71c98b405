//! The DPDK devices and memory that Holdfast and its peers are all given.

use std::path::Path;

/// Huge pages.
pub const EAL_MEMORY: &str = "--in-memory --no-pci";
pub const NULL_DEVICE: &str = "net_null0,no-rx=1";

pub fn replay_device(capture: &Path) -> String {
    format!("net_pcap0,rx_pcap={},infinite_rx=1", capture.display())
}
