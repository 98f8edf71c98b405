//! An interface's address, as Linux reports it.

use std::net::IpAddr;

use holdfast_fpm::IfIndex;
use ipnet::IpNet;
use netlink_packet_route::address::{AddressAttribute, AddressFlags, AddressMessage};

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

impl Address {
    pub fn read(message: &AddressMessage) -> Option<(Self, AddressOptions)> {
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
