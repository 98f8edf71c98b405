//! Linux's interfaces.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use holdfast_fpm::{IfIndex, TableId};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVlan, InfoVrf, LinkAttribute, LinkFlags, LinkInfo, LinkMessage,
    VlanProtocol,
};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KernelLink {
    pub name: String,
    pub flags: LinkFlags,
    pub operstate: u8,
    pub mtu: u32,
    /// Zero unless the link has Ethernet addresses.
    pub mac: [u8; 6],
    pub master: Option<IfIndex>,
    /// The link that this one is stacked on, if it is in the same namespace.
    pub parent: Option<IfIndex>,
    /// The id of an 802.1Q sub-interface.
    pub vlan: Option<u16>,
    pub is_vrf: bool,
    pub vrf_table: Option<TableId>,
    /// Linux's `ARPHRD_*` number.
    pub link_type: u16,
    /// Such as `veth`.
    pub kind: Option<String>,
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

    fn take_info(&mut self, info: &LinkInfo) {
        match info {
            LinkInfo::Kind(kind) => {
                self.is_vrf = *kind == InfoKind::Vrf;
                self.kind = Some(kind.to_string());
            }
            LinkInfo::Data(InfoData::Vlan(settings))
                if !settings.contains(&InfoVlan::Protocol(VlanProtocol::Ieee8021Ad)) =>
            {
                self.vlan = settings.iter().find_map(|setting| match setting {
                    InfoVlan::Id(id) => Some(*id),
                    _ => None,
                });
            }
            LinkInfo::Data(InfoData::Vrf(settings)) => {
                self.vrf_table = settings.iter().find_map(|setting| match setting {
                    InfoVrf::TableId(table) => Some(TableId(*table)),
                    _ => None,
                });
            }
            _ => {}
        }
    }
}

/// A clone is a cheap snapshot, for another thread to name interfaces by.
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

    pub fn iter(&self) -> impl Iterator<Item = (IfIndex, &KernelLink)> {
        self.all.iter().map(|(&index, link)| (index, link))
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
    pub fn set(&mut self, message: &LinkMessage) -> Option<IfIndex> {
        let index = index_of(message)?;
        let mut link = KernelLink {
            flags: message.header.flags,
            link_type: message.header.link_layer_type.into(),
            ..KernelLink::default()
        };
        let mut parent_is_elsewhere = false;
        for attribute in &message.attributes {
            match attribute {
                LinkAttribute::IfName(name) => link.name.clone_from(name),
                LinkAttribute::OperState(state) => link.operstate = (*state).into(),
                LinkAttribute::Mtu(mtu) => link.mtu = *mtu,
                LinkAttribute::Address(mac) => link.mac = mac[..].try_into().unwrap_or_default(),
                LinkAttribute::Controller(master) => link.master = Some(IfIndex(*master)),
                LinkAttribute::Link(parent) => link.parent = Some(IfIndex(*parent)),
                LinkAttribute::LinkNetNsId(_) => parent_is_elsewhere = true,
                LinkAttribute::LinkInfo(info) => info.iter().for_each(|it| link.take_info(it)),
                _ => {}
            }
        }
        link.parent.take_if(|_| parent_is_elsewhere);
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

    pub fn delete(&mut self, message: &LinkMessage) -> Option<IfIndex> {
        let index = index_of(message)?;
        Arc::make_mut(&mut self.all).remove(&index).map(|_| index)
    }

    pub fn mark(&mut self) {
        self.unheard = self.all.keys().copied().collect();
    }

    pub fn sweep(&mut self) -> BTreeSet<IfIndex> {
        let gone = std::mem::take(&mut self.unheard);
        Arc::make_mut(&mut self.all).retain(|index, _| !gone.contains(index));
        gone
    }
}
