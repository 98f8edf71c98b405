//! Neighbours, and interfaces as selectors.

use holdfast_api::{Failure, FailureKind, NeighbourInfo, Reply, record};
use holdfast_fib::NeighbourKey;
use holdfast_fpm::{Family, IfIndex, Path};
use holdfast_linux::Links;

use super::failure;
use crate::kernel::Mirror;

pub fn neighbours(mirror: &Mirror) -> Vec<Reply> {
    use netlink_packet_route::neighbour::{NeighbourFlags, NeighbourState};
    let neighbours = mirror.linux.neighbours.iter();
    // `ip neigh` leaves these out too.
    let shown = neighbours
        .filter(|(_, it)| !matches!(it.state, NeighbourState::Noarp | NeighbourState::None));
    let neighbours = shown.map(|(&(interface, address), entry)| {
        Reply::Neighbour(record!(NeighbourInfo {
            address: Some(address),
            dev: mirror.linux.links.name(interface),
            mac: mirror.neighbours.mac(NeighbourKey::new(interface, address)),
            state: entry.state.to_string().to_uppercase(),
            router: entry.flags.contains(NeighbourFlags::Router),
        }))
    });
    neighbours.collect()
}

pub fn find_device(links: &Links, name: &Option<String>) -> Result<Option<IfIndex>, Failure> {
    let missing = |name| {
        failure(
            FailureKind::NoSuchDevice,
            format!("Cannot find device \"{name}\""),
        )
    };
    let find = |name| links.find(name).ok_or_else(|| missing(name));
    name.as_deref().map(find).transpose()
}

/// The selectors of `ip nexthop` that apply to a single next hop.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct PathSelector {
    family: Option<Family>,
    dev: Option<IfIndex>,
    master: Option<IfIndex>,
}

impl PathSelector {
    pub fn new(
        links: &Links,
        family: Option<Family>,
        [dev, master, vrf]: [&Option<String>; 3],
    ) -> Result<Self, Failure> {
        let is_vrf = |index| links.get(index).is_some_and(|link| link.is_vrf);
        let vrf = vrf.as_ref().map(|name| {
            let found = links.find(name).filter(|&index| is_vrf(index));
            found.ok_or_else(|| {
                failure(FailureKind::NoSuchDevice, format!("Invalid VRF \"{name}\""))
            })
        });
        Ok(Self {
            family,
            dev: find_device(links, dev)?,
            master: vrf.transpose()?.or(find_device(links, master)?),
        })
    }

    pub fn matches(&self, links: &Links, family: Option<Family>, path: Option<&Path>) -> bool {
        let interface = path.map(|path| path.interface);
        let master = interface.and_then(|index| links.get(index)?.master);
        (self.family.is_none() || self.family == family)
            && (self.dev.is_none() || self.dev == interface)
            && (self.master.is_none() || self.master == master)
    }
}
