//! What encapsulating paths need from the rest of the tables.

use std::net::{IpAddr, Ipv6Addr};

use holdfast_fpm::{IfIndex, Path, TableId};

use super::Fib;
use super::labels::LABELS;
use crate::shared::{Published, address_words};
use crate::{Outlet, OwnRoute, Refusal, Root};

const LOOPBACK: IfIndex = IfIndex(1);

#[derive(Default)]
pub(super) struct TunnelSource {
    configured: Option<Ipv6Addr>,
    in_use: Option<Ipv6Addr>,
    published: Published,
    pub is_outdated: bool,
}

impl Fib {
    /// The source of SRv6's outer headers. Without one, it is the lowest global address of the
    /// loopback, or else of any interface in the main table.
    pub fn set_tunnel_source(&mut self, address: Option<Ipv6Addr>) {
        (
            self.tunnel_source.configured,
            self.tunnel_source.is_outdated,
        ) = (address, true);
    }

    pub fn tunnel_source(&self) -> Option<Ipv6Addr> {
        self.tunnel_source.in_use
    }

    pub(super) fn publish_tunnel_source(&mut self) {
        if !std::mem::take(&mut self.tunnel_source.is_outdated) {
            return;
        }
        let own = self
            .routes
            .tables
            .get(&TableId::MAIN)
            .into_iter()
            .flat_map(|it| &it.own);
        let addresses = own.filter_map(|(prefix, (route, _))| match (prefix.addr(), route) {
            (IpAddr::V6(address), OwnRoute::Local { interface }) => {
                Some((*interface != LOOPBACK, address))
            }
            _ => None,
        });
        let is_global = |it: &Ipv6Addr| !it.is_loopback() && !it.is_unicast_link_local();
        let best = addresses.filter(|(_, address)| is_global(address)).min();
        let source = &mut self.tunnel_source;
        let address = source.configured.or(best.map(|(_, address)| address));
        if std::mem::replace(&mut source.in_use, address) != address {
            let words = Vec::from_iter(address.into_iter().flat_map(|it| address_words(it.into())));
            let store = &mut self.groups.backing.store;
            source
                .published
                .replace(store, |shared| &shared.tunnel_source, &words);
        }
    }

    /// Makes a table one that hops and rules can lead to, from the next commit.
    pub(crate) fn open_table(&mut self, table: TableId) -> Result<[Root; 2], Refusal> {
        let backing = &mut self.groups.backing;
        let roots = self.routes.roots(&mut backing.store, table)?;
        backing.adjacencies.table_roots.insert(table, roots);
        if table == LABELS {
            backing.store.shared.set_label_root(roots[0]);
        }
        Ok(roots)
    }

    /// A path whose table cannot be opened finds no route.
    pub(crate) fn open_table_of(&mut self, path: &Path) {
        if let Outlet::Table(table) = Outlet::of(path) {
            let opened = self.open_table(table);
            self.refusals.extend(opened.err());
        }
    }
}
