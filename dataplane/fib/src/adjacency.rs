//! Adjacencies: the distinct ways out, joined with what Linux knows of links and neighbours.
//!
//! Each member of each bucket table has a hop, which holds a copy of its adjacency's header. A
//! change here rewrites those hops, however many routes use them.

use std::net::IpAddr;

use foldhash::HashMap;
use holdfast_fpm::{Discard, IfIndex, TableId};
use slab::Slab;

use crate::groups::TableKey;
use crate::shared::{Garbage, HostsWriter, Store};
use crate::traffic::Ledger;
use crate::{Action, Hop, HopId, Host, Outlet, Root, Tick, Time, Way};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link {
    pub mac: [u8; 6],
    pub mtu: u32,
    /// Set up, and with carrier.
    pub up: bool,
    /// Its number, if the link is a port or a port's sub-interface.
    pub port: Option<u16>,
    /// The 802.1Q id of a sub-interface, and otherwise 0.
    pub vlan: u16,
    /// The table that routes what comes in here.
    pub table: TableId,
    /// A route out of a VRF's device goes on in that VRF's table.
    pub is_vrf: bool,
}

impl Link {
    /// An untagged link in the main table that is up.
    pub fn new(mac: [u8; 6], mtu: u32, port: Option<u16>) -> Self {
        Self {
            mac,
            mtu,
            up: true,
            port,
            vlan: 0,
            table: TableId::MAIN,
            is_vrf: false,
        }
    }

    /// The port and the VLAN. A sub-interface that is down has none.
    pub fn attachment(self) -> Option<(u16, u16)> {
        (self.vlan == 0 || self.up).then_some((self.port?, self.vlan))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NeighbourKey {
    pub interface: IfIndex,
    pub address: IpAddr,
}

impl NeighbourKey {
    #[inline]
    pub fn new(interface: IfIndex, address: IpAddr) -> Self {
        let address = address.to_canonical();
        Self { interface, address }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Neighbour {
    Known([u8; 6]),
    Failed,
}

/// Whether a member keeps its buckets. One whose neighbour is merely unknown does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    Up,
    LinkDown,
    NoInterface,
    NeighbourFailed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct AdjacencyId(usize);

struct Adjacency {
    way: Way,
    health: Health,
    header: Hop,
    /// Where its treatment starts among the nodes, and its length, if it has one.
    treatment: Option<(u32, u32)>,
    /// It has an encapsulation that workers cannot apply.
    is_unsupported: bool,
    hops: HashMap<HopId, TableKey>,
}

#[derive(Default)]
pub(crate) struct Adjacencies {
    all: Slab<Adjacency>,
    by_content: HashMap<Way, AdjacencyId>,
    /// One gateway has an adjacency for each encapsulation.
    by_gateway: HashMap<NeighbourKey, Vec<AdjacencyId>>,
    pub links: HashMap<IfIndex, Link>,
    /// Of the tables that hops can lead to.
    pub table_roots: HashMap<TableId, [Root; 2]>,
    pub neighbours: HashMap<NeighbourKey, Neighbour>,
    /// The neighbours that have changed, and whether any link has, if somebody watches.
    pub watched: Option<(Vec<NeighbourKey>, bool)>,
    hosts: HostsWriter,
    pub ledger: Ledger,
    /// Links that are down, and whose members keep their buckets until this time all the same.
    excused: HashMap<IfIndex, Time>,
}

impl Adjacencies {
    pub fn find(&self, way: &Way) -> Option<AdjacencyId> {
        self.by_content.get(&way.content()).copied()
    }

    pub fn is_up(&self, id: AdjacencyId) -> bool {
        let Adjacency { way, health, .. } = &self.all[id.0];
        *health == Health::Up
            || way
                .interface()
                .is_some_and(|it| self.excused.contains_key(&it))
    }

    pub fn is_down(&self, index: IfIndex) -> bool {
        self.links.get(&index).is_some_and(|link| !link.up)
    }

    pub fn excuse(&mut self, index: IfIndex, until: Time) {
        self.excused.insert(index, until);
    }

    /// Ends the excuses that have run out or are not needed. Returns the tables that had them.
    pub fn end_excuses(&mut self, now: Time) -> Vec<TableKey> {
        let is_up = |index: &IfIndex| self.links.get(index).is_some_and(|link| link.up);
        let ended = (self.excused).extract_if(|index, until| *until <= now || is_up(index));
        let mut tables = Vec::new();
        for (index, _) in ended {
            let all = self.all.iter().map(|(_, adjacency)| adjacency);
            let on_link = all.filter(|it| it.way.interface() == Some(index));
            tables.extend(on_link.flat_map(|adjacency| adjacency.hops.values()));
        }
        tables.sort_unstable();
        tables.dedup();
        tables
    }

    pub fn health(&self, way: &Way) -> Health {
        let Some(interface) = way.interface() else {
            return Health::Up;
        };
        let neighbour = way.neighbour().and_then(|key| self.neighbours.get(&key));
        match (self.links.get(&interface), neighbour) {
            (None, _) => Health::NoInterface,
            (Some(link), _) if !link.up => Health::LinkDown,
            (_, Some(Neighbour::Failed)) => Health::NeighbourFailed,
            _ => Health::Up,
        }
    }

    fn header(&self, adjacency: &Adjacency) -> Hop {
        let (way, bare) = (&adjacency.way, |action| Hop::new(action, [0; 6], [0; 6], 0));
        let lookup = |table| {
            let roots = self.table_roots.get(&table);
            roots.map_or(bare(Action::NoRoute), |&roots| Hop::lookup(roots))
        };
        let interface = match way {
            _ if adjacency.is_unsupported => return bare(Action::UnsupportedEncap),
            Way::Path(path) => match Outlet::of(path) {
                Outlet::Link(interface, _) => interface,
                Outlet::Table(table) => return lookup(table),
            },
            Way::Local => return bare(Action::Local),
            Way::Discard(Discard::Blackhole) => return bare(Action::Blackhole),
            Way::Discard(Discard::Unreachable) => return bare(Action::Unreachable),
            Way::Discard(Discard::Prohibit) => return bare(Action::Prohibit),
        };
        let Some(link) = self.links.get(&interface) else {
            return bare(Action::LinkDown);
        };
        if link.is_vrf && link.up {
            return lookup(link.table);
        }
        let neighbour = way.neighbour().map(|key| self.neighbours.get(&key));
        let (action, destination) = match (link.port, neighbour) {
            _ if !link.up => (Action::LinkDown, [0; 6]),
            // A hop has no room for a tag, and a host's entry has.
            (Some(_), _) if link.vlan != 0 => (Action::Attached, [0; 6]),
            // A burst would forward it bare.
            (Some(_), _) if adjacency.treatment.is_some() => (Action::Attached, [0; 6]),
            (Some(port), Some(Some(&Neighbour::Known(mac)))) => (Action::Forward(port), mac),
            (Some(_), None) => (Action::Attached, [0; 6]),
            _ => (Action::SlowPath, [0; 6]),
        };
        let mtu = link.mtu.try_into().unwrap_or(u16::MAX);
        Hop::new(action, destination, link.mac, mtu)
    }

    /// Makes `hop` send along `way`, as a member of `table`.
    pub fn attach(
        &mut self,
        store: &mut Store,
        hop: HopId,
        way: &Way,
        table: TableKey,
    ) -> AdjacencyId {
        let id = self
            .find(way)
            .unwrap_or_else(|| self.create(store, way.content()));
        let adjacency = &mut self.all[id.0];
        adjacency.hops.insert(hop, table);
        self.ledger.assign(store, hop, way);
        let (interface, gateway) = match way.outlet() {
            Some(Outlet::Link(interface, gateway)) => (interface, gateway),
            _ => (IfIndex(0), None),
        };
        let treatment = adjacency.treatment.map_or(0, |(start, _)| start);
        (store.shared).set_hop_target(hop, interface, gateway, treatment);
        store.shared.set_hop(hop, adjacency.header);
        id
    }

    fn create(&mut self, store: &mut Store, way: Way) -> AdjacencyId {
        let words = way.treatment();
        let is_plain = words.as_ref().is_some_and(Vec::is_empty);
        let place = |words: Vec<u64>| Some((store.write_nodes(&words)?, words.len() as u32));
        let treatment = words.filter(|_| !is_plain).and_then(place);
        let id = AdjacencyId(self.all.insert(Adjacency {
            treatment,
            is_unsupported: !is_plain && treatment.is_none(),
            way: way.clone(),
            health: self.health(&way),
            header: Hop::new(Action::NoRoute, [0; 6], [0; 6], 0),
            hops: HashMap::default(),
        }));
        self.all[id.0].header = self.header(&self.all[id.0]);
        if let Some(gateway) = way.neighbour() {
            self.by_gateway.entry(gateway).or_default().push(id);
        }
        self.by_content.insert(way, id);
        id
    }

    pub fn detach(&mut self, store: &mut Store, id: AdjacencyId, hop: HopId) {
        store.retire(Garbage::Hop(hop));
        self.ledger.release(hop);
        let hops = &mut self.all[id.0].hops;
        hops.remove(&hop);
        if !hops.is_empty() {
            return;
        }
        let Adjacency { way, treatment, .. } = self.all.remove(id.0);
        if let Some((start, words)) = treatment {
            store.retire(Garbage::Nodes { start, words });
        }
        self.by_content.remove(&way);
        if let Some(gateway) = way.neighbour()
            && let Some(ids) = self.by_gateway.get_mut(&gateway)
        {
            ids.retain(|&other| other != id);
            if ids.is_empty() {
                self.by_gateway.remove(&gateway);
            }
        }
    }

    /// Returns the tables in which a member died or revived.
    pub fn set_link(
        &mut self,
        store: &mut Store,
        index: IfIndex,
        link: Option<Link>,
    ) -> Vec<TableKey> {
        let old = match link {
            Some(link) => self.links.insert(index, link),
            None => self.links.remove(&index),
        };
        if old == link {
            return Vec::new();
        }
        if let Some((_, links)) = &mut self.watched {
            *links = true;
        }
        let on_link = |way: &Way| way.interface() == Some(index);
        let all = self.all.iter();
        let ids = all.filter_map(|(id, each)| on_link(&each.way).then_some(AdjacencyId(id)));
        let tables = self.refresh(store, ids.collect());

        if old.and_then(Link::attachment) != link.and_then(Link::attachment) {
            let keys = self.neighbours.keys().filter(|key| key.interface == index);
            for key in keys.copied().collect::<Vec<_>>() {
                self.refresh_host(store, key);
            }
        }
        tables
    }

    /// Returns the tables in which a member died or revived.
    pub fn set_neighbour(
        &mut self,
        store: &mut Store,
        key: NeighbourKey,
        neighbour: Option<Neighbour>,
    ) -> Vec<TableKey> {
        let old = match neighbour {
            Some(neighbour) => self.neighbours.insert(key, neighbour),
            None => self.neighbours.remove(&key),
        };
        if old == neighbour {
            return Vec::new();
        }
        self.refresh_host(store, key);
        let ids = self.by_gateway.get(&key).cloned().unwrap_or_default();
        self.refresh(store, ids)
    }

    fn refresh_host(&mut self, store: &mut Store, key: NeighbourKey) {
        if let Some((neighbours, _)) = &mut self.watched {
            neighbours.push(key);
        }
        let link = self.links.get(&key.interface);
        match (
            link.and_then(|it| it.attachment()),
            self.neighbours.get(&key),
        ) {
            (Some((port, vlan)), Some(&Neighbour::Known(mac))) => {
                self.hosts.set(store, key, Host { port, vlan, mac });
            }
            _ => self.hosts.remove(store, key),
        }
    }

    fn refresh(&mut self, store: &Store, ids: Vec<AdjacencyId>) -> Vec<TableKey> {
        let mut tables = Vec::new();
        for AdjacencyId(id) in ids {
            let (health, header) = (self.health(&self.all[id].way), self.header(&self.all[id]));
            let adjacency = &mut self.all[id];
            if (health == Health::Up) != (adjacency.health == Health::Up) {
                tables.extend(adjacency.hops.values());
            }
            (adjacency.health, adjacency.header) = (health, header);
            for &hop in adjacency.hops.keys() {
                store.shared.set_hop(hop, header);
            }
        }
        tables.sort_unstable();
        tables.dedup();
        tables
    }

    pub fn is_gateway(&self, key: NeighbourKey) -> bool {
        self.by_gateway.contains_key(&key)
    }

    pub fn host_last_used(&self, store: &Store, key: NeighbourKey) -> Tick {
        self.hosts.last_used(store, key)
    }
}
