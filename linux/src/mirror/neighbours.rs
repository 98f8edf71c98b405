//! Linux's ARP and ND entries.

use std::net::IpAddr;

use holdfast_fpm::IfIndex;
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};

pub type NeighbourId = (IfIndex, IpAddr);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KernelNeighbour {
    pub state: NeighbourState,
    pub flags: NeighbourFlags,
    pub mac: Option<[u8; 6]>,
}

impl KernelNeighbour {
    /// Whether ARP or ND maintains it, and not a person or another program.
    pub fn is_dynamic(&self) -> bool {
        !matches!(
            self.state,
            NeighbourState::Permanent | NeighbourState::Noarp
        ) && !self.flags.contains(NeighbourFlags::ExtLearned)
    }

    /// `None` for a proxy entry, and for a bridge's.
    pub(super) fn read(message: &NeighbourMessage) -> Option<(NeighbourId, Self)> {
        let (header, mut address, mut mac) = (&message.header, None, None);
        for attribute in &message.attributes {
            match attribute {
                &NeighbourAttribute::Destination(NeighbourAddress::Inet(it)) => {
                    address = Some(it.into())
                }
                &NeighbourAttribute::Destination(NeighbourAddress::Inet6(it)) => {
                    address = Some(it.into())
                }
                NeighbourAttribute::LinkLayerAddress(it) => mac = it[..].try_into().ok(),
                _ => {}
            }
        }
        let (id, state, flags) = (
            (IfIndex(header.ifindex), address?),
            header.state,
            header.flags,
        );
        (!flags.contains(NeighbourFlags::Proxy)).then_some((id, Self { state, flags, mac }))
    }
}
