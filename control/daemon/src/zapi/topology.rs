//! VRFs, interfaces, addresses and router ids as the clients know them.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use holdfast_fpm::{Family, IfIndex, TableId};
use holdfast_linux::Address;
use holdfast_rib_core::{self as core, DEFAULT_VRF, Rib};
use holdfast_zapi::{Interface, InterfaceAddress, Vrf, VrfId};
use ipnet::IpNet;

use crate::advertise::{Advertiser, Neighbour};
use crate::linux::Mirror;

/// Added to the table of a VRF that has no device, whose index would be its id.
const DEVICELESS: u32 = 1 << 30;
/// ZAPI's link types.
const UNKNOWN_LINK: u32 = 0;
const LOOPBACK_LINK: u32 = 30;
/// The topology manager is off, and has no verdict.
const NO_PTM: [u8; 2] = [0, 2];

#[derive(Default, PartialEq)]
pub struct Topology {
    pub vrfs: BTreeMap<VrfId, Vrf>,
    pub links: BTreeMap<IfIndex, Link>,
    pub router_ids: BTreeMap<(VrfId, Family), IpAddr>,
}

#[derive(PartialEq)]
pub struct Link {
    pub vrf: VrfId,
    pub up: bool,
    pub interface: Interface,
    pub addresses: Vec<InterfaceAddress>,
    pub neighbour: Option<Neighbour>,
}

impl Topology {
    pub fn reread(&self, rib: &Rib, mirror: &Mirror, advertiser: &Advertiser) -> Self {
        let mut topology = Self::default();
        for (name, table) in rib.vrfs() {
            let mut devices = rib.interfaces().filter(|it| it.1.vrf_table.is_some());
            let id = VrfId(match devices.find(|it| it.1.name == name) {
                _ if name == DEFAULT_VRF => 0,
                Some((index, _)) => index.0,
                None => DEVICELESS | table.0,
            });
            let ipv4 = rib.router_id(&name).unwrap_or(Ipv4Addr::UNSPECIFIED);
            topology.router_ids.insert((id, Family::Ipv4), ipv4.into());
            let configured = rib.config().vrfs.get(&name);
            if let Some(ipv6) = configured.and_then(|it| it.ipv6_router_id) {
                topology.router_ids.insert((id, Family::Ipv6), ipv6.into());
            }
            let vrf = Vrf {
                name,
                table,
                namespace: String::new(),
            };
            topology.vrfs.insert(id, vrf);
        }
        for (index, known) in rib.interfaces() {
            let mut interface = interface(index, known, mirror);
            // Linux may ask the driver for it, and it changes only with the carrier.
            let before = self.links.get(&index).filter(|it| it.up == known.up);
            interface.speed = before.map_or_else(|| speed(&known.name), |it| it.interface.speed);
            let link = Link {
                vrf: topology.vrf_with(rib.table_of(index)).unwrap_or_default(),
                up: known.up,
                interface,
                addresses: known
                    .addresses
                    .iter()
                    .map(|it| address(index, known, it, mirror))
                    .collect(),
                neighbour: advertiser.neighbour(index),
            };
            topology.links.insert(index, link);
        }
        topology
    }

    pub fn table(&self, vrf: VrfId) -> Option<TableId> {
        self.vrfs.get(&vrf).map(|it| it.table)
    }

    pub fn vrfs_not_in(&self, other: &Self) -> impl Iterator<Item = (&VrfId, &Vrf)> {
        (self.vrfs.iter()).filter(|(id, vrf)| other.vrfs.get(id) != Some(vrf))
    }

    pub fn vrf_with(&self, table: TableId) -> Option<VrfId> {
        (self.vrfs.iter()).find_map(|(&id, it)| (it.table == table).then_some(id))
    }

    pub fn vrf_of(&self, interface: IfIndex) -> Option<VrfId> {
        self.links.get(&interface).map(|it| it.vrf)
    }

    /// The interface that stands for a lookup in the VRF: its device, or `lo`.
    pub fn device_of(&self, vrf: VrfId) -> Option<IfIndex> {
        let is_device = |link: &Link| {
            link.interface.link_type == LOOPBACK_LINK
                || link.interface.status & Interface::VRF_LOOPBACK != 0
        };
        (self.links.iter())
            .find_map(|(&index, it)| (it.vrf == vrf && is_device(it)).then_some(index))
    }
}

fn interface(index: IfIndex, known: &core::Interface, mirror: &Mirror) -> Interface {
    let link = mirror.links().get(index);
    let mac = link
        .filter(|it| it.has_neighbours() && !known.is_loopback)
        .map(|it| it.mac);
    let mtu = link.map_or(0, |it| it.mtu);
    let is_vrf = known.vrf_table.map_or(0, |_| Interface::VRF_LOOPBACK);
    Interface {
        name: known.name.clone(),
        index,
        status: Interface::ACTIVE | Interface::LINK_DETECTION | is_vrf,
        flags: link.map_or(0, |it| it.flags.bits().into()),
        ptm: NO_PTM,
        mtu,
        mtu6: mtu,
        link_type: match mac {
            Some(_) => Interface::ETHERNET,
            None if known.is_loopback => LOOPBACK_LINK,
            None => UNKNOWN_LINK,
        },
        hardware_address: mac.map(Into::into).unwrap_or_default(),
        ..Interface::default()
    }
}

fn address(
    interface: IfIndex,
    on: &core::Interface,
    known: &core::InterfaceAddress,
    mirror: &Mirror,
) -> InterfaceAddress {
    let (local, subnet) = (known.local, known.subnet);
    let peer = (!subnet.contains(&local)).then(|| subnet.addr());
    let is_secondary = mirror.is_secondary(&Address {
        interface,
        local,
        subnet,
    });
    let is_unnumbered = local.is_ipv4() && subnet.prefix_len() == 32 && !on.is_loopback;
    let flags = [
        (is_secondary, InterfaceAddress::SECONDARY),
        (peer.is_some(), InterfaceAddress::PEER),
        (is_unnumbered, InterfaceAddress::UNNUMBERED),
    ];
    InterfaceAddress {
        interface,
        flags: flags.iter().filter(|it| it.0).map(|it| it.1).sum(),
        address: IpNet::new(local, subnet.prefix_len()).unwrap_or(local.into()),
        destination: peer,
    }
}

/// In Mbit/s, or 0 if Linux does not know it. OSPF derives its cost from this.
fn speed(name: &str) -> u32 {
    let text = std::fs::read_to_string(format!("/sys/class/net/{name}/speed"));
    text.ok().and_then(|it| it.trim().parse().ok()).unwrap_or(0)
}
