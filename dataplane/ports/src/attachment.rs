//! The Linux interfaces that a port carries: itself, and its 802.1Q sub-interfaces.

/// One interface on a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attachment {
    /// The VLAN id, or 0 for untagged frames.
    pub vlan: u16,
    pub mac: [u8; 6],
    /// The routing table whose local prefixes apply.
    pub domain: u32,
}
