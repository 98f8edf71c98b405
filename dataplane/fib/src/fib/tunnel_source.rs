//! The source address of SRv6's outer headers.

use std::net::{IpAddr, Ipv6Addr};

use holdfast_fpm::{IfIndex, TableId};

use super::Fib;
use crate::OwnRoute;

const LOOPBACK: IfIndex = IfIndex(1);

#[derive(Default)]
pub(super) struct TunnelSource {
    configured: Option<Ipv6Addr>,
    pub is_outdated: bool,
}

impl Fib {
    /// Without one, it is the lowest global address of the loopback, or else of any interface in
    /// the main table.
    pub fn set_tunnel_source(&mut self, configured: Option<Ipv6Addr>) {
        self.tunnel_source = TunnelSource {
            configured,
            is_outdated: true,
        };
    }

    pub fn tunnel_source(&self) -> Option<Ipv6Addr> {
        self.groups.resources.adjacencies.topology.tunnel_source
    }

    pub(super) fn publish_tunnel_source(&mut self) {
        if !std::mem::take(&mut self.tunnel_source.is_outdated) {
            return;
        }
        let main = self.routes.tables.get(&TableId::MAIN);
        let own = main.into_iter().flat_map(|it| &it.own);
        let addresses = own.filter_map(|(prefix, (route, _))| match (prefix.addr(), route) {
            (IpAddr::V6(address), OwnRoute::Local { interface }) => {
                Some((*interface != LOOPBACK, address))
            }
            _ => None,
        });
        let is_global = |it: &Ipv6Addr| !it.is_loopback() && !it.is_unicast_link_local();
        let best = addresses.filter(|(_, address)| is_global(address)).min();
        let address = (self.tunnel_source.configured).or(best.map(|(_, address)| address));
        let resources = &mut self.groups.resources;
        (resources.adjacencies).set_tunnel_source(&mut resources.store, address);
    }
}
