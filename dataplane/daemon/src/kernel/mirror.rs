//! The daemon's copy of the kernel's state, and what changes in it.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use holdfast_fib::saved::InterfaceNames;
use holdfast_fib::{Link, Neighbour, NeighbourKey, OwnRoute};
use holdfast_fpm::{Family, IfIndex, RouteKey, TableId};
use holdfast_service::netlink::{Event, KernelLink, Kind, Links};
use netlink_packet_route::RouteNetlinkMessage as Message;
use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::addresses::{Addresses, is_link_local};
use super::neighbours::Neighbours;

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
        self.read().links.clone()
    }

    pub fn interface_names(&self) -> InterfaceNames {
        let links = self.links();
        let named = links.iter().map(|(index, link)| (index, link.name.clone()));
        named.collect()
    }
}

#[derive(Default)]
pub struct Mirror {
    pub links: Links,
    pub addresses: Addresses,
    pub neighbours: Neighbours,
    /// The links as the tables have them.
    pub(super) published: BTreeMap<IfIndex, Link>,
    pub(super) configured_tables: BTreeMap<String, TableId>,
}

#[derive(Default)]
pub struct Changes {
    pub links: BTreeSet<IfIndex>,
    pub neighbours: Vec<(NeighbourKey, Option<Neighbour>)>,
    pub own_routes: Vec<(RouteKey, Option<OwnRoute>)>,
}

fn table_of(links: &Links, configured: &BTreeMap<String, TableId>, index: IfIndex) -> TableId {
    let chosen = links.get(index).and_then(|link| {
        let of_master = || links.get(link.master?)?.vrf_table;
        let configured = configured.get(&link.name).copied();
        configured.or(link.vrf_table).or_else(of_master)
    });
    chosen.unwrap_or(TableId::MAIN)
}

/// The number of leading bits that two IPv6 addresses share, and 0 for IPv4.
fn likeness(one: IpAddr, other: IpAddr) -> u32 {
    match (one, other) {
        (IpAddr::V6(one), IpAddr::V6(other)) => (one.to_bits() ^ other.to_bits()).leading_zeros(),
        _ => 0,
    }
}

impl Mirror {
    /// The table that routes what comes in by an interface, and holds its addresses.
    pub fn table_of(&self, index: IfIndex) -> TableId {
        table_of(&self.links, &self.configured_tables, index)
    }

    pub fn published_link(&self, index: IfIndex) -> Option<Link> {
        self.published.get(&index).copied()
    }

    /// The ports' own interfaces, and their VLANs.
    pub fn links_on_ports(&self) -> impl Iterator<Item = (IfIndex, &KernelLink)> {
        let is_on_port = |index| {
            self.published
                .get(&index)
                .is_some_and(|it| it.port.is_some())
        };
        self.links
            .iter()
            .filter(move |&(index, _)| is_on_port(index))
    }

    /// The router's address for talking to `peer` on an interface. One that has none of the
    /// family borrows from another in its table.
    pub fn address_for(&self, interface: IfIndex, peer: IpAddr, family: Family) -> Option<IpAddr> {
        let table = self.table_of(interface);
        let wants_link_local = family == Family::Ipv6 && is_link_local(peer);
        let usable = self.addresses.iter().filter(|(it, _)| {
            let is_in_scope = match is_link_local(it.local) {
                true => wants_link_local && it.interface == interface,
                false => self.table_of(it.interface) == table,
            };
            Family::of(it.local) == family && is_in_scope
        });
        let best = usable.min_by_key(|(it, options)| {
            (
                is_link_local(it.local) != wants_link_local,
                it.interface != interface,
                options.secondary,
                !it.subnet.contains(&peer),
                Reverse(likeness(it.local, peer)),
            )
        });
        best.map(|(address, _)| address.local)
    }

    pub fn apply(&mut self, events: Vec<Event>, now: Instant) -> Changes {
        let mut changes = Changes::default();
        let mut addresses_changed = false;
        for event in events {
            match event {
                Event::DumpBegan(Kind::Links) => self.links.mark(),
                Event::DumpBegan(Kind::Addresses) => self.addresses.mark(),
                Event::DumpBegan(Kind::Neighbours) => self.neighbours.mark(),
                Event::DumpEnded(Kind::Links) => changes.links.extend(self.links.sweep()),
                Event::DumpEnded(Kind::Addresses) => addresses_changed |= self.addresses.sweep(),
                Event::DumpEnded(Kind::Neighbours) => self.neighbours.sweep(),
                Event::DumpBegan(_) | Event::DumpEnded(_) | Event::Routing(_) => {}
                Event::Message {
                    message,
                    by_request,
                } => match &message {
                    Message::NewLink(link) => changes.links.extend(self.links.set(link)),
                    Message::DelLink(link) => changes.links.extend(self.links.delete(link)),
                    Message::NewAddress(it) => addresses_changed |= self.addresses.set(it),
                    Message::DelAddress(it) => addresses_changed |= self.addresses.delete(it),
                    Message::NewNeighbour(it) => self.neighbours.set(it, by_request, now),
                    Message::DelNeighbour(it) => self.neighbours.delete(it),
                    _ => {}
                },
            }
        }
        self.neighbours.expire_doubts(now);
        changes.neighbours = self.neighbours.take_changes();
        if addresses_changed || !changes.links.is_empty() {
            changes.own_routes = self.reconcile_own_routes();
        }
        changes
    }

    /// As if every link had changed.
    pub(super) fn review(&mut self) -> Changes {
        Changes {
            links: self.links.iter().map(|(index, _)| index).collect(),
            own_routes: self.reconcile_own_routes(),
            ..Changes::default()
        }
    }

    fn reconcile_own_routes(&mut self) -> Vec<(RouteKey, Option<OwnRoute>)> {
        let table_of = |index| table_of(&self.links, &self.configured_tables, index);
        self.addresses.reconcile(&self.links, table_of)
    }

    pub fn forget_neighbours(&mut self, unused: &[NeighbourKey]) -> Changes {
        unused.iter().for_each(|&key| self.neighbours.forget(key));
        Changes {
            neighbours: self.neighbours.take_changes(),
            ..Changes::default()
        }
    }
}
