//! Interfaces, how they are stacked on ports, and their neighbours.

use std::collections::BTreeMap;
use std::net::IpAddr;

use holdfast_fpm::{IfIndex, TableId};

/// A `dpdk` port's TAP has a new index in each process, so paths are matched up by name.
pub type InterfaceNames = BTreeMap<IfIndex, String>;

/// A Linux network device, as forwarding sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interface {
    pub mac: [u8; 6],
    pub mtu: u32,
    /// Set up, and with carrier.
    pub up: bool,
    /// The table that routes what comes in here.
    pub table: TableId,
    pub lower: Lower,
}

/// What takes the packets that are routed out of an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lower {
    /// The port with this number.
    Port(u16),
    /// Another interface, with an 802.1Q tag added.
    Vlan { parent: IfIndex, id: u16 },
    /// The interface's own table, for another lookup.
    Vrf,
    /// Linux, by the slow path.
    Kernel,
}

impl Interface {
    /// One in the main table that is up.
    pub fn new(mac: [u8; 6], mtu: u32, lower: Lower) -> Self {
        Self {
            mac,
            mtu,
            up: true,
            table: TableId::MAIN,
            lower,
        }
    }
}

/// Where an interface's frames meet a port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Attachment {
    pub port: u16,
    /// 0 for untagged.
    pub vlan: u16,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interfaces(pub BTreeMap<IfIndex, Interface>);

impl Interfaces {
    pub fn get(&self, index: IfIndex) -> Option<Interface> {
        self.0.get(&index).copied()
    }

    /// Follows the stack down to a port. Workers handle one tag, so two lead to none.
    pub fn attachment(&self, index: IfIndex) -> Option<Attachment> {
        match self.get(index)?.lower {
            Lower::Port(port) => Some(Attachment { port, vlan: 0 }),
            Lower::Vlan { parent, id: vlan } => match self.get(parent)?.lower {
                Lower::Port(port) if vlan != 0 => Some(Attachment { port, vlan }),
                _ => None,
            },
            Lower::Vrf | Lower::Kernel => None,
        }
    }

    /// As [`Self::attachment`], but the frames of a VLAN that is down are left to Linux.
    pub fn active_attachment(&self, index: IfIndex) -> Option<Attachment> {
        let is_up = self.get(index)?.up;
        self.attachment(index).filter(|it| it.vlan == 0 || is_up)
    }

    /// The interfaces that are stacked on this one.
    pub fn uppers(&self, index: IfIndex) -> impl Iterator<Item = IfIndex> {
        self.0.iter().filter_map(move |(&upper, it)| {
            matches!(it.lower, Lower::Vlan { parent, .. } if parent == index).then_some(upper)
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NeighbourKey {
    pub interface: IfIndex,
    pub address: IpAddr,
}

impl NeighbourKey {
    #[inline]
    pub fn new(interface: IfIndex, address: IpAddr) -> Self {
        let address = address.to_canonical();
        Self { interface, address }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Neighbour {
    Known([u8; 6]),
    Failed,
}
