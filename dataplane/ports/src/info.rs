//! The properties of an open port.

use crate::{PortId, PortKind};

/// What a frame has beyond the MTU: an Ethernet header and one VLAN tag.
pub(crate) const FRAME_OVERHEAD: usize = 18;

/// A port as it was opened. A replaced interface may have another index, mode and queue count.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PortInfo {
    pub id: PortId,
    /// The Linux interface: the TAP, for a `dpdk` port.
    pub name: String,
    /// The index at start-up. [`Ports::ifindex`](crate::Ports::ifindex) has the present one.
    pub ifindex: u32,
    pub kind: PortKind,
    /// For people: `native, zero-copy`, `generic, copy`, `net_af_packet`.
    pub mode: String,
    /// The number of receive queues.
    pub queues: usize,
    /// The longest frame that the port's buffers carry, with its Ethernet header and no FCS.
    pub max_frame: usize,
    /// Whether a VLAN tag that the sender left to its offload is lost, so that the frame passes for
    /// untagged. That is so under XDP on a veth, until `txvlan` is turned off on the peer.
    pub hides_offloaded_tags: bool,
}

impl PortInfo {
    /// The largest MTU that the port can carry.
    pub fn max_mtu(&self) -> u32 {
        self.max_frame.saturating_sub(FRAME_OVERHEAD) as u32
    }
}
