//! The connected and local routes that Linux's addresses imply, as the tables take them.

use std::collections::BTreeMap;
use std::net::IpAddr;

use holdfast_fib::OwnRoute;
use holdfast_fpm::{IfIndex, TableId};
use holdfast_linux::{Mirror, PrefixKind};
use ipnet::IpNet;

pub type OwnRoutes = BTreeMap<(TableId, IpNet), OwnRoute>;

pub fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(it) if it.is_unicast_link_local())
}

pub fn derive(linux: &Mirror, table_of: impl Fn(IfIndex) -> TableId) -> OwnRoutes {
    let mut routes = Vec::new();
    for (address, options) in linux.addresses.iter() {
        let (interface, source) = (address.interface, address.local);
        // The pipeline knows these by their range, which is the same on every link.
        let needs_no_route = is_link_local(source) || source.is_loopback();
        let Some(link) = linux.links.get(interface).filter(|_| !needs_no_route) else {
            continue;
        };
        for (prefix, kind) in address.prefixes(options, link) {
            // Of several routes for one prefix, the lowest rank wins.
            let (rank, route) = match kind {
                PrefixKind::Local => (0, OwnRoute::Local { interface }),
                PrefixKind::Broadcast => (1, OwnRoute::Broadcast { interface }),
                PrefixKind::Anycast => (1, OwnRoute::Anycast { interface }),
                PrefixKind::Connected => (2, OwnRoute::Connected { interface, source }),
            };
            routes.push((
                (rank, options.secondary),
                ((table_of(interface), prefix), route),
            ));
        }
    }
    routes.sort_by_key(|&(rank, _)| rank);
    routes.into_iter().rev().map(|(_, route)| route).collect()
}
