//! What an open port turned out to be.

use crate::{PortId, PortKind};

/// The facts about a port that do not change while it is open.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PortInfo {
    pub id: PortId,
    /// The Linux interface: the TAP, for a `dpdk` port.
    pub name: String,
    pub ifindex: u32,
    pub kind: PortKind,
    /// For people: `native, zero-copy`, `generic, copy`, `net_af_packet`.
    pub mode: String,
    /// The number of receive queues.
    pub queues: usize,
    /// The longest frame that the port's buffers carry, with its Ethernet header and no FCS.
    pub max_frame: usize,
}
