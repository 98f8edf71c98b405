//! Linux's interfaces.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use holdfast_fib::Link;
use holdfast_fpm::IfIndex;
use holdfast_ports::PortInfo;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::link::{InfoKind, LinkAttribute, LinkFlags, LinkInfo, LinkMessage};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KernelLink {
    pub name: String,
    pub flags: LinkFlags,
    pub operstate: u8,
    pub mtu: u32,
    /// Zero unless the link has Ethernet addresses.
    pub mac: [u8; 6],
    pub master: Option<IfIndex>,
    pub is_vrf: bool,
}

impl KernelLink {
    pub fn is_set_up(&self) -> bool {
        self.flags.contains(LinkFlags::Up)
    }

    pub fn is_up(&self) -> bool {
        self.flags.contains(LinkFlags::Up | LinkFlags::LowerUp)
    }

    pub fn is_loopback(&self) -> bool {
        self.flags.contains(LinkFlags::Loopback)
    }

    /// False for a tunnel, where a packet needs no neighbour's address.
    pub fn has_neighbours(&self) -> bool {
        self.mac != [0; 6]
    }

    pub fn for_tables(&self, port: Option<&PortInfo>) -> Link {
        Link {
            mac: self.mac,
            mtu: port.map_or(self.mtu, |port| self.mtu.min(port.max_mtu())),
            up: self.is_up(),
            port: port.map(|port| port.id.0),
        }
    }
}

/// A clone is a cheap snapshot, for a job on the writer to name interfaces by.
#[derive(Clone, Default)]
pub struct Links {
    all: Arc<BTreeMap<IfIndex, KernelLink>>,
    unheard: BTreeSet<IfIndex>,
}

/// A bridge describes its ports in messages of another family.
fn index_of(message: &LinkMessage) -> Option<IfIndex> {
    let header = &message.header;
    (header.interface_family == AddressFamily::Unspec).then_some(IfIndex(header.index))
}

impl Links {
    pub fn get(&self, index: IfIndex) -> Option<&KernelLink> {
        self.all.get(&index)
    }

    /// An interface that Linux does not have is `ifN`, as in iproute2.
    pub fn name(&self, index: IfIndex) -> String {
        let known = self.get(index).map(|link| link.name.clone());
        known.unwrap_or_else(|| format!("if{index}"))
    }

    pub fn find(&self, name: &str) -> Option<IfIndex> {
        let known = self.all.iter().find(|(_, link)| link.name == name);
        let numbered = || name.strip_prefix("if")?.parse().ok().map(IfIndex);
        known.map(|(&index, _)| index).or_else(numbered)
    }

    /// Returns the link's index if it changed.
    pub(super) fn set(&mut self, message: &LinkMessage) -> Option<IfIndex> {
        let index = index_of(message)?;
        let mut link = KernelLink {
            flags: message.header.flags,
            ..KernelLink::default()
        };
        for attribute in &message.attributes {
            match attribute {
                LinkAttribute::IfName(name) => link.name.clone_from(name),
                LinkAttribute::OperState(state) => link.operstate = (*state).into(),
                LinkAttribute::Mtu(mtu) => link.mtu = *mtu,
                LinkAttribute::Address(mac) => link.mac = mac[..].try_into().unwrap_or_default(),
                LinkAttribute::Controller(master) => link.master = Some(IfIndex(*master)),
                LinkAttribute::LinkInfo(info) => {
                    link.is_vrf = info.contains(&LinkInfo::Kind(InfoKind::Vrf));
                }
                _ => {}
            }
        }
        // A wireless event is a link message with little but a name.
        if link.mtu == 0 {
            return None;
        }
        self.unheard.remove(&index);
        (self.get(index) != Some(&link)).then(|| {
            Arc::make_mut(&mut self.all).insert(index, link);
            index
        })
    }

    pub(super) fn delete(&mut self, message: &LinkMessage) -> Option<IfIndex> {
        let index = index_of(message)?;
        Arc::make_mut(&mut self.all).remove(&index).map(|_| index)
    }

    pub(super) fn mark(&mut self) {
        self.unheard = self.all.keys().copied().collect();
    }

    pub(super) fn sweep(&mut self) -> BTreeSet<IfIndex> {
        let gone = std::mem::take(&mut self.unheard);
        Arc::make_mut(&mut self.all).retain(|index, _| !gone.contains(index));
        gone
    }
}
