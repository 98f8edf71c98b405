//! The options that every router on the way must read.

mod hop_by_hop;
mod ipv4;

use crate::icmp::Dropped;
pub(crate) use ipv4::keep_copied;
pub use ipv4::{Recorder, record};

pub fn are_in_ipv4(packet: &[u8]) -> bool {
    matches!(packet.first(), Some(0x46..=0x4f))
}

/// The packet's fixed header is valid.
pub(crate) fn check(packet: &[u8]) -> Result<(), Dropped> {
    match packet[0] >> 4 {
        6 => hop_by_hop::check(packet),
        _ if are_in_ipv4(packet) => ipv4::check(packet),
        _ => Ok(()),
    }
}
