//! Asks Linux to do ARP and ND. The outcomes arrive as events.

use std::net::IpAddr;

use holdfast_fib::NeighbourKey;
use holdfast_linux::{KernelLink, KernelNeighbour, Requester};
use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use tracing::debug;

use super::state::{Mirror, SharedMirror};

#[derive(Clone)]
pub struct Resolver {
    pub(super) mirror: SharedMirror,
    pub(super) requester: Requester,
}

impl Resolver {
    /// All zeros on a link that has no neighbours, such as a tunnel.
    pub fn mac(&self, key: NeighbourKey) -> Option<[u8; 6]> {
        let mirror = self.mirror.read();
        match (mirror.linux.links.get(key.interface)).is_some_and(KernelLink::has_neighbours) {
            true => mirror.neighbours.mac(key),
            false => Some([0; 6]),
        }
    }

    /// Has Linux resolve or confirm a neighbour, as a packet of its own would. A request that
    /// fails is repeated by its caller's timer.
    pub fn resolve(&self, key: NeighbourKey) {
        let mirror = self.mirror.read();
        let link_is_up = (mirror.linux.links.get(key.interface)).is_some_and(KernelLink::is_up);
        if link_is_up && is_dynamic(&mirror, key) {
            drop(mirror);
            let mut message = neighbour_message(key);
            message.header.flags = NeighbourFlags::Use;
            let request = RouteNetlinkMessage::NewNeighbour(message);
            if let Err(error) = self.requester.send(request, NLM_F_CREATE) {
                debug!("cannot ask Linux to resolve {}: {error}", key.address);
            }
        }
    }

    /// Has Linux drop a neighbour that never answered, so that a scan does not fill its table.
    pub fn abandon(&self, key: NeighbourKey) {
        let mirror = self.mirror.read();
        if is_dynamic(&mirror, key) && mirror.neighbours.mac(key).is_none() {
            drop(mirror);
            let request = RouteNetlinkMessage::DelNeighbour(neighbour_message(key));
            if let Err(error) = self.requester.send(request, 0) {
                debug!("cannot ask Linux to drop {}: {error}", key.address);
            }
        }
    }
}

/// Asking Linux to use any other entry would take it from whoever set it.
fn is_dynamic(mirror: &Mirror, key: NeighbourKey) -> bool {
    mirror
        .linux_neighbour(key)
        .is_none_or(KernelNeighbour::is_dynamic)
}

fn neighbour_message(key: NeighbourKey) -> NeighbourMessage {
    let (family, address) = match key.address {
        IpAddr::V4(address) => (AddressFamily::Inet, NeighbourAddress::Inet(address)),
        IpAddr::V6(address) => (AddressFamily::Inet6, NeighbourAddress::Inet6(address)),
    };
    let mut message = NeighbourMessage::default();
    message.header.family = family;
    message.header.ifindex = key.interface.0;
    message.attributes = vec![NeighbourAttribute::Destination(address)];
    message
}
