//! The mirror of Linux, and what the dataplane derives from it: each link's table and port, the
//! router's own routes, and the neighbours' states.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use holdfast_fib::saved::InterfaceNames;
use holdfast_fib::{Interfaces, Neighbour, NeighbourKey, OwnRoute};
use holdfast_fpm::{Family, IfIndex, RouteKey, TableId};
use holdfast_linux::{Change, Event, KernelLink, KernelNeighbour, Links};
use ipnet::IpNet;
use netlink_packet_route::neighbour::NeighbourState;
use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::neighbours::Neighbours;
use super::own_routes::{self, OwnRoutes, is_link_local};

/// The main thread writes it, and the slow path reads it too.
#[derive(Clone)]
pub struct SharedMirror(Arc<RwLock<Mirror>>);

impl SharedMirror {
    pub(super) fn new(configured_tables: BTreeMap<String, TableId>) -> Self {
        Self(Arc::new(RwLock::new(Mirror {
            configured_tables,
            ..Mirror::default()
        })))
    }

    pub fn read(&self) -> RwLockReadGuard<'_, Mirror> {
        self.0.read()
    }

    pub(super) fn write(&self) -> RwLockWriteGuard<'_, Mirror> {
        self.0.write()
    }

    pub fn links(&self) -> Links {
        self.read().linux.links.clone()
    }

    pub fn interface_names(&self) -> InterfaceNames {
        let links = self.links();
        let named = links.iter().map(|(index, link)| (index, link.name.clone()));
        named.collect()
    }
}

#[derive(Default)]
pub struct Mirror {
    pub linux: holdfast_linux::Mirror,
    own_routes: OwnRoutes,
    pub neighbours: Neighbours,
    /// The links as the tables have them.
    pub(super) published: Interfaces,
    pub(super) configured_tables: BTreeMap<String, TableId>,
}

#[derive(Default)]
pub struct Changes {
    pub links: BTreeSet<IfIndex>,
    pub neighbours: Vec<(NeighbourKey, Option<Neighbour>)>,
    pub own_routes: Vec<(RouteKey, Option<OwnRoute>)>,
}

/// The keys whose values differ, each with its new value.
pub(super) fn differences<K: Ord + Copy, V: PartialEq + Copy>(
    old: &BTreeMap<K, V>,
    new: &BTreeMap<K, V>,
) -> Vec<(K, Option<V>)> {
    let keys = BTreeSet::from_iter(old.keys().chain(new.keys())).into_iter();
    let differing = keys.filter(|key| old.get(key) != new.get(key));
    differing
        .map(|&key| (key, new.get(&key).copied()))
        .collect()
}

/// The number of leading bits that two IPv6 addresses share, and 0 for IPv4.
fn common_prefix_len(one: IpAddr, other: IpAddr) -> u32 {
    match (one, other) {
        (IpAddr::V6(one), IpAddr::V6(other)) => (one.to_bits() ^ other.to_bits()).leading_zeros(),
        _ => 0,
    }
}

impl Mirror {
    /// The table that routes what comes in by an interface, and holds its addresses.
    pub fn table_of(&self, index: IfIndex) -> TableId {
        self.table_under(&self.configured_tables, index)
    }

    /// The tables that these ports and their VLANs would have under another `[tables]`.
    pub fn input_tables(
        &self,
        ports: &[&str],
        tables: &BTreeMap<String, TableId>,
    ) -> BTreeSet<TableId> {
        let ports = ports.iter().filter_map(|name| self.linux.links.find(name));
        let inputs = ports.flat_map(|port| self.published.uppers(port).chain([port]));
        inputs.map(|it| self.table_under(tables, it)).collect()
    }

    fn table_under(&self, tables: &BTreeMap<String, TableId>, index: IfIndex) -> TableId {
        let link = self.linux.links.get(index);
        let configured = link.and_then(|link| tables.get(&link.name).copied());
        configured
            .or_else(|| self.linux.links.vrf_table(index))
            .unwrap_or(TableId::MAIN)
    }

    pub fn interfaces(&self) -> &Interfaces {
        &self.published
    }

    /// The ports' own interfaces, and their VLANs.
    pub fn links_on_ports(&self) -> impl Iterator<Item = (IfIndex, &KernelLink)> {
        let is_on_port = |index| self.published.attachment(index).is_some();
        self.linux
            .links
            .iter()
            .filter(move |&(index, _)| is_on_port(index))
    }

    /// The router's address for talking to `peer` on an interface. One that has none of the
    /// family borrows from another in its table.
    pub fn address_for(&self, interface: IfIndex, peer: IpAddr, family: Family) -> Option<IpAddr> {
        let table = self.table_of(interface);
        let wants_link_local = family == Family::Ipv6 && is_link_local(peer);
        let usable = self.linux.addresses.iter().filter(|(it, _)| {
            let is_in_scope = match is_link_local(it.local) {
                true => wants_link_local && it.interface == interface,
                false => self.table_of(it.interface) == table,
            };
            Family::of(it.local) == family && is_in_scope && !it.local.is_loopback()
        });
        let best = usable.min_by_key(|(it, options)| {
            (
                is_link_local(it.local) != wants_link_local,
                it.interface != interface,
                options.secondary,
                !it.subnet.contains(&peer),
                Reverse(common_prefix_len(it.local, peer)),
            )
        });
        best.map(|(address, _)| address.local)
    }

    /// The router's own, broadcast and anycast addresses, each with the number of its table.
    pub fn local_prefixes(&self) -> Vec<(u32, IpNet)> {
        let local = self.own_routes.iter().filter(|(_, route)| route.is_local());
        local
            .map(|(&(table, prefix), _)| (table.0, prefix))
            .collect()
    }

    pub fn linux_neighbour(&self, key: NeighbourKey) -> Option<&KernelNeighbour> {
        self.linux.neighbours.get(&(key.interface, key.address))
    }

    /// The neighbours that Linux is not sure of, and will not probe by itself.
    pub(super) fn unconfirmed_neighbours(&self) -> Vec<NeighbourKey> {
        let is_unconfirmed = |&key: &NeighbourKey| {
            let state = self.linux_neighbour(key).map(|it| it.state);
            matches!(
                state,
                None | Some(NeighbourState::Stale | NeighbourState::Failed)
            )
        };
        self.neighbours.keys().filter(is_unconfirmed).collect()
    }

    pub(super) fn apply(&mut self, events: &[Event], now: Instant) -> Changes {
        let (mut changes, mut addresses_changed) = (Changes::default(), false);
        for event in events {
            let by_request = matches!(
                event,
                Event::Message {
                    by_request: true,
                    ..
                }
            );
            for change in self.linux.apply(event) {
                match change {
                    Change::Link(index) => _ = changes.links.insert(index),
                    Change::Address(_) => addresses_changed = true,
                    Change::AddressRefreshed => {}
                    Change::Neighbour(id @ (interface, address)) => {
                        let key = NeighbourKey::new(interface, address);
                        self.neighbours.update(
                            key,
                            self.linux.neighbours.get(&id),
                            by_request,
                            now,
                        );
                    }
                }
            }
        }
        self.neighbours.fail_overdue(now);
        changes.neighbours = self.neighbours.take_changes();
        if addresses_changed || !changes.links.is_empty() {
            changes.own_routes = self.update_own_routes();
        }
        changes
    }

    /// As if every link had changed.
    pub(super) fn recompute(&mut self) -> Changes {
        Changes {
            links: self.linux.links.iter().map(|(index, _)| index).collect(),
            own_routes: self.update_own_routes(),
            ..Changes::default()
        }
    }

    fn update_own_routes(&mut self) -> Vec<(RouteKey, Option<OwnRoute>)> {
        let routes = own_routes::derive(&self.linux, |index| self.table_of(index));
        let changes = differences(&self.own_routes, &routes).into_iter();
        self.own_routes = routes;
        changes
            .map(|((table, prefix), route)| (RouteKey::new(table, prefix), route))
            .collect()
    }

    /// Lets go of the neighbours that are not in use, if Linux has too.
    pub(super) fn forget_neighbours(&mut self, unused: &[NeighbourKey]) -> Changes {
        for &key in unused {
            if self.linux_neighbour(key).is_none() {
                self.neighbours.forget(key);
            }
        }
        self.neighbour_changes()
    }

    pub(super) fn set_silent(&mut self, gateways: Vec<(NeighbourKey, bool)>) -> Changes {
        for (key, is_silent) in gateways {
            self.neighbours.set_silent(key, is_silent);
        }
        self.neighbour_changes()
    }

    fn neighbour_changes(&mut self) -> Changes {
        Changes {
            neighbours: self.neighbours.take_changes(),
            ..Changes::default()
        }
    }
}
