//! The interfaces' addresses, and the routes that Linux derives from them.

use std::collections::BTreeMap;
use std::net::IpAddr;

use holdfast_fpm::IfIndex;
use ipnet::IpNet;
use netlink_packet_route::address::{AddressAttribute, AddressFlags, AddressMessage};

use super::links::KernelLink;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address {
    pub interface: IfIndex,
    pub local: IpAddr,
    /// The peer's, on a point-to-point link.
    pub subnet: IpNet,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AddressOptions {
    pub broadcast: Option<IpAddr>,
    pub no_prefix_route: bool,
    pub secondary: bool,
}

/// What a prefix that comes from an address is to the router.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PrefixKind {
    Local,
    Connected,
    Broadcast,
    /// IPv6's subnet-router anycast address.
    Anycast,
}

#[derive(Default)]
pub struct Addresses(pub(super) BTreeMap<IfIndex, BTreeMap<Address, AddressOptions>>);

impl Addresses {
    pub fn get(&self, address: &Address) -> Option<AddressOptions> {
        self.0.get(&address.interface)?.get(address).copied()
    }

    pub fn on(&self, link: IfIndex) -> impl Iterator<Item = (Address, AddressOptions)> {
        let addresses = self.0.get(&link).into_iter().flatten();
        addresses.map(|(&address, &options)| (address, options))
    }

    pub fn iter(&self) -> impl Iterator<Item = (Address, AddressOptions)> {
        self.0.keys().flat_map(|&link| self.on(link))
    }
}

impl Address {
    /// The prefix of the connected route that the address has while its link is up.
    pub fn connected_prefix(&self, options: AddressOptions) -> Option<IpNet> {
        (!options.no_prefix_route && !self.local.is_loopback()).then_some(self.subnet)
    }

    /// The prefixes that the address gives rise to, in the link's present state.
    pub fn prefixes(&self, options: AddressOptions, link: &KernelLink) -> Vec<(IpNet, PrefixKind)> {
        use PrefixKind::{Anycast, Broadcast, Connected, Local};
        let mut prefixes = vec![(self.local.into(), Local)];
        let kind = match link.is_loopback() {
            true => self.local.is_ipv4().then_some(Local),
            // Without carrier a RIB may know another way to the subnet, which must then apply.
            false => link.is_up().then_some(Connected),
        };
        prefixes.extend(self.connected_prefix(options).zip(kind));
        if link.is_set_up() {
            prefixes.extend(options.broadcast.map(|it| (it.into(), Broadcast)));
            // A subnet of two has neither address (RFC 3021, RFC 6164).
            if self.subnet.prefix_len() + 1 < self.subnet.max_prefix_len() {
                prefixes.push(match self.subnet {
                    IpNet::V4(_) => (self.subnet.broadcast().into(), Broadcast),
                    IpNet::V6(_) => (self.subnet.network().into(), Anycast),
                });
            }
        }
        prefixes
    }

    pub(super) fn read(message: &AddressMessage) -> Option<(Self, AddressOptions)> {
        let (mut local, mut peer, mut options) = (None, None, AddressOptions::default());
        for attribute in &message.attributes {
            match *attribute {
                AddressAttribute::Local(address) => local = Some(address),
                AddressAttribute::Address(address) => peer = Some(address),
                AddressAttribute::Broadcast(address) => options.broadcast = Some(address.into()),
                AddressAttribute::Flags(flags) => {
                    options.no_prefix_route = flags.contains(AddressFlags::Noprefixroute);
                    options.secondary = flags.contains(AddressFlags::Secondary);
                }
                _ => {}
            }
        }
        let subnet = IpNet::new(peer.or(local)?, message.header.prefix_len).ok()?;
        let address = Self {
            interface: IfIndex(message.header.index),
            local: local.or(peer)?,
            subnet: subnet.trunc(),
        };
        Some((address, options))
    }
}
