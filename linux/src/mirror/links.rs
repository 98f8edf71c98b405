//! Linux's interfaces.

use std::collections::BTreeMap;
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

    pub(super) fn read(message: &LinkMessage) -> Option<Self> {
        let mut link = Self {
            flags: message.header.flags,
            link_type: message.header.link_layer_type.into(),
            ..Self::default()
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
        (link.mtu != 0).then_some(link)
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
pub struct Links(pub(super) Arc<BTreeMap<IfIndex, KernelLink>>);

/// A bridge describes its ports in messages of another family.
pub(super) fn index_of(message: &LinkMessage) -> Option<IfIndex> {
    let header = &message.header;
    (header.interface_family == AddressFamily::Unspec).then_some(IfIndex(header.index))
}

impl Links {
    pub fn get(&self, index: IfIndex) -> Option<&KernelLink> {
        self.0.get(&index)
    }

    pub fn iter(&self) -> impl Iterator<Item = (IfIndex, &KernelLink)> {
        self.0.iter().map(|(&index, link)| (index, link))
    }

    /// An interface that Linux does not have is `ifN`, as in iproute2.
    pub fn name(&self, index: IfIndex) -> String {
        let known = self.get(index).map(|link| link.name.clone());
        known.unwrap_or_else(|| format!("if{index}"))
    }

    pub fn find(&self, name: &str) -> Option<IfIndex> {
        let known = self.0.iter().find(|(_, link)| link.name == name);
        let numbered = || name.strip_prefix("if")?.parse().ok().map(IfIndex);
        known.map(|(&index, _)| index).or_else(numbered)
    }

    /// The table of the VRF that a link is, or is in.
    pub fn vrf_table(&self, index: IfIndex) -> Option<TableId> {
        let link = self.get(index)?;
        link.vrf_table.or_else(|| self.get(link.master?)?.vrf_table)
    }
}
