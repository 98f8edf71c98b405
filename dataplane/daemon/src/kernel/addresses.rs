//! Linux's addresses, and the connected and local routes that they imply.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use holdfast_fib::OwnRoute;
use holdfast_fpm::{IfIndex, RouteKey, TableId};
use holdfast_service::netlink::{Address, AddressOptions as Options, KernelLink, Links};
use ipnet::IpNet;
use netlink_packet_route::address::AddressMessage;

#[derive(Default)]
pub struct Addresses {
    all: BTreeMap<Address, Options>,
    unheard: BTreeSet<Address>,
    routes: BTreeMap<(TableId, IpNet), OwnRoute>,
}

fn read(message: &AddressMessage) -> Option<(Address, Options)> {
    Address::read(message).filter(|(address, _)| !address.local.is_loopback())
}

pub(super) fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(it) if it.is_unicast_link_local())
}

fn routes_of(address: Address, options: Options, link: &KernelLink) -> Vec<(IpNet, OwnRoute)> {
    let Address {
        interface,
        local,
        subnet,
    } = address;
    // The pipeline knows these by their range, which is the same on every link.
    if is_link_local(local) {
        return Vec::new();
    }
    let mut routes = vec![(local.into(), OwnRoute::Local { interface })];
    if link.is_loopback() && local.is_ipv4() && !options.no_prefix_route {
        routes.push((subnet, OwnRoute::Local { interface }));
    }
    // Without carrier the RIB may know another way to the subnet, which must then apply.
    if link.is_up() && !link.is_loopback() && !options.no_prefix_route {
        let source = local;
        routes.push((subnet, OwnRoute::Connected { interface, source }));
    }
    if link.is_set_up() {
        let broadcast = OwnRoute::Broadcast { interface };
        routes.extend(options.broadcast.map(|address| (address.into(), broadcast)));
        // A subnet of two has neither address (RFC 3021, RFC 6164).
        if subnet.prefix_len() + 1 < subnet.max_prefix_len() {
            routes.push(match subnet {
                IpNet::V4(_) => (subnet.broadcast().into(), broadcast),
                IpNet::V6(_) => (subnet.network().into(), OwnRoute::Anycast { interface }),
            });
        }
    }
    routes
}

impl Addresses {
    pub fn iter(&self) -> impl Iterator<Item = (Address, Options)> {
        self.all
            .iter()
            .map(|(&address, &options)| (address, options))
    }

    /// These return whether anything changed.
    pub(super) fn set(&mut self, message: &AddressMessage) -> bool {
        read(message).is_some_and(|(address, options)| {
            self.unheard.remove(&address);
            self.all.insert(address, options) != Some(options)
        })
    }

    pub(super) fn delete(&mut self, message: &AddressMessage) -> bool {
        read(message).is_some_and(|(address, _)| self.all.remove(&address).is_some())
    }

    pub(super) fn sweep(&mut self) -> bool {
        let gone = std::mem::take(&mut self.unheard);
        self.all.retain(|address, _| !gone.contains(address));
        !gone.is_empty()
    }

    pub(super) fn mark(&mut self) {
        self.unheard = self.all.keys().copied().collect();
    }

    /// Works the routes out afresh, and returns those that differ from last time.
    pub(super) fn reconcile(
        &mut self,
        links: &Links,
        table_of: impl Fn(IfIndex) -> TableId,
    ) -> Vec<(RouteKey, Option<OwnRoute>)> {
        let mut wanted = Vec::new();
        for (address, &options) in &self.all {
            let link = links.get(address.interface);
            let routes = link
                .into_iter()
                .flat_map(|link| routes_of(*address, options, link));
            let table = table_of(address.interface);
            wanted
                .extend(routes.map(|(prefix, route)| ((table, prefix), route, options.secondary)));
        }
        // Of several routes for one prefix, an address of the router's own wins.
        wanted.sort_by_key(|&(_, route, secondary)| {
            (
                !matches!(route, OwnRoute::Local { .. }),
                !route.is_local(),
                secondary,
            )
        });
        let routes = wanted
            .into_iter()
            .rev()
            .map(|(prefix, route, _)| (prefix, route));
        let old = std::mem::replace(&mut self.routes, routes.collect());
        let prefixes: BTreeSet<_> = old.keys().chain(self.routes.keys()).collect();
        (prefixes.into_iter())
            .filter(|prefix| old.get(prefix) != self.routes.get(prefix))
            .map(|key| (RouteKey::new(key.0, key.1), self.routes.get(key).copied()))
            .collect()
    }

    /// Each with the number of its table.
    pub fn local_prefixes(&self) -> Vec<(u32, IpNet)> {
        let local = self.routes.iter().filter(|(_, route)| route.is_local());
        local
            .map(|(&(table, prefix), _)| (table.0, prefix))
            .collect()
    }
}
