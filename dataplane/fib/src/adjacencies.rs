//! Keeps one adjacency for each distinct next hop, and the table of hosts, in step with Linux.
//!
//! A change writes one new slot and a word for each member that uses it, however many routes do.

use std::net::{IpAddr, Ipv6Addr};

use foldhash::{HashMap, HashSet};
use holdfast_fpm::{IfIndex, TableId};
use slab::Slab;

use crate::adjacency::Topology;
use crate::changes::TableKey;
use crate::interface::InterfaceNames;
use crate::members::tag_of;
use crate::shared::{Garbage, MemberTag, Store};
use crate::table_indices::TableIndices;
use crate::traffic::TrafficTotals;
use crate::{
    Adjacency, AdjacencyRef, EncapAction, Health, Interface, MemberIndex, Neighbour, NeighbourKey,
    NextHop, TableIndex, Tick, Time,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct AdjacencyId(usize);

struct Resolved {
    next_hop: NextHop,
    tag: MemberTag,
    adjacency: Adjacency,
    reference: AdjacencyRef,
    /// The shared memory behind `reference`.
    memory: Vec<Garbage>,
    members: HashMap<MemberIndex, TableKey>,
}

#[derive(Default)]
pub(crate) struct Adjacencies {
    pub topology: Topology,
    pub names: InterfaceNames,
    pub tables: TableIndices,
    pub totals: TrafficTotals,
    /// The neighbours that have changed, and whether any interface has, if somebody watches.
    pub watched: Option<(Vec<NeighbourKey>, bool)>,
    all: Slab<Resolved>,
    by_content: HashMap<NextHop, AdjacencyId>,
    /// One gateway has an adjacency for each encapsulation.
    by_gateway: HashMap<NeighbourKey, Vec<AdjacencyId>>,
    /// Those that found the shared memory full. They have no route until there is room.
    pub unwritten: HashSet<AdjacencyId>,
    /// The entry of each host that the workers have.
    hosts: HashMap<NeighbourKey, u32>,
    /// Interfaces that are down, and whose members keep their buckets until this time all the same.
    grace: HashMap<IfIndex, Time>,
}

pub fn distinct(mut tables: Vec<TableKey>) -> Vec<TableKey> {
    tables.sort_unstable();
    tables.dedup();
    tables
}

impl Adjacencies {
    pub fn find(&self, next_hop: &NextHop) -> Option<AdjacencyId> {
        self.by_content.get(&next_hop.content()).copied()
    }

    pub fn is_up(&self, id: AdjacencyId) -> bool {
        let Adjacency {
            health, interface, ..
        } = self.all[id.0].adjacency;
        health == Health::Up || interface.is_some_and(|it| self.grace.contains_key(&it))
    }

    pub fn tag(&self, id: AdjacencyId) -> MemberTag {
        self.all[id.0].tag
    }

    /// Returns the bucket tables that have a member on an interface with a new name.
    pub fn set_names(&mut self, names: InterfaceNames) -> Vec<TableKey> {
        let (old, mut tables) = (std::mem::replace(&mut self.names, names), Vec::new());
        if old == self.names {
            return tables;
        }
        for (_, resolved) in &mut self.all {
            let Some(index) = resolved.next_hop.path().map(|it| it.interface) else {
                continue;
            };
            if self
                .names
                .get(&index)
                .is_some_and(|name| old.get(&index) != Some(name))
            {
                // A member keeps its tag, and so its pins, when its interface is renamed.
                if !old.contains_key(&index) {
                    resolved.tag = tag_of(&resolved.next_hop, &self.names);
                }
                tables.extend(resolved.members.values());
            }
        }
        tables
    }

    /// The bucket tables that have a member with this gateway.
    pub fn tables_via(&self, gateway: IpAddr) -> Vec<TableKey> {
        let has_it = |it: &&Resolved| {
            let own = it.next_hop.path().and_then(|path| path.gateway);
            own.is_some_and(|own| own.to_canonical() == gateway.to_canonical())
        };
        let found = self.all.iter().map(|(_, resolved)| resolved).filter(has_it);
        distinct(found.flat_map(|it| it.members.values().copied()).collect())
    }

    pub fn is_down(&self, index: IfIndex) -> bool {
        self.topology.interfaces.get(index).is_some_and(|it| !it.up)
    }

    pub fn begin_grace(&mut self, index: IfIndex, until: Time) {
        self.grace.insert(index, until);
    }

    /// Ends the grace periods that have run out or are not needed. Returns the tables that had them.
    pub fn end_grace(&mut self, now: Time) -> Vec<TableKey> {
        let is_up = |index| self.topology.interfaces.get(index).is_some_and(|it| it.up);
        let ended = (self.grace).extract_if(|&index, until| *until <= now || is_up(index));
        let mut tables = Vec::new();
        for (index, _) in ended {
            let all = self.all.iter().map(|(_, resolved)| resolved);
            let on_it = all.filter(|it| it.adjacency.interface == Some(index));
            tables.extend(on_it.flat_map(|resolved| resolved.members.values()));
        }
        tables
    }

    /// Makes `member` of `table` send to `next_hop`.
    pub fn attach(
        &mut self,
        store: &mut Store,
        member: MemberIndex,
        next_hop: &NextHop,
        table: TableKey,
    ) -> AdjacencyId {
        let id = (self.find(next_hop)).unwrap_or_else(|| self.create(store, next_hop.content()));
        self.all[id.0].members.insert(member, table);
        self.totals.assign(store, member, next_hop);
        store.set_member(member, self.all[id.0].reference);
        id
    }

    fn create(&mut self, store: &mut Store, next_hop: NextHop) -> AdjacencyId {
        let id = AdjacencyId(self.all.insert(Resolved {
            next_hop: next_hop.clone(),
            tag: tag_of(&next_hop, &self.names),
            adjacency: Adjacency::default(),
            reference: AdjacencyRef::default(),
            memory: Vec::new(),
            members: HashMap::default(),
        }));
        self.publish(store, id, self.topology.resolve(&next_hop));
        if let Some(gateway) = next_hop.neighbour() {
            self.by_gateway.entry(gateway).or_default().push(id);
        }
        self.by_content.insert(next_hop, id);
        id
    }

    pub fn detach(&mut self, store: &mut Store, id: AdjacencyId, member: MemberIndex) {
        store.retire(Garbage::Member(member));
        self.totals.release(member);
        let members = &mut self.all[id.0].members;
        members.remove(&member);
        if !members.is_empty() {
            return;
        }
        let gone = self.all.remove(id.0);
        gone.memory.into_iter().for_each(|it| store.retire(it));
        if let Some(table) = gone.adjacency.table {
            self.tables.release(table);
        }
        self.unwritten.remove(&id);
        self.by_content.remove(&gone.next_hop);
        if let Some(gateway) = gone.next_hop.neighbour()
            && let Some(ids) = self.by_gateway.get_mut(&gateway)
        {
            ids.retain(|&other| other != id);
            if ids.is_empty() {
                self.by_gateway.remove(&gateway);
            }
        }
    }

    /// Writes a new slot, and switches each member to it.
    fn publish(&mut self, store: &mut Store, id: AdjacencyId, adjacency: Adjacency) {
        let table =
            (adjacency.table).map_or(TableIndex::EMPTY, |it| self.tables.acquire(store, it));
        let written = store.write_adjacency(&adjacency, table);
        match written {
            Some(_) => self.unwritten.remove(&id),
            None => self.unwritten.insert(id),
        };
        let (resolved, (reference, memory)) = (&mut self.all[id.0], written.unwrap_or_default());
        for &member in resolved.members.keys() {
            store.set_member(member, reference);
        }
        resolved.reference = reference;
        for old in std::mem::replace(&mut resolved.memory, memory) {
            store.retire(old);
        }
        if let Some(old) = std::mem::replace(&mut resolved.adjacency, adjacency).table {
            self.tables.release(old);
        }
    }

    fn matching(&self, is_wanted: impl Fn(&Adjacency) -> bool) -> Vec<AdjacencyId> {
        let wanted = self.all.iter().filter(|(_, it)| is_wanted(&it.adjacency));
        wanted.map(|(id, _)| AdjacencyId(id)).collect()
    }

    /// Resolves these again. Returns the bucket tables in which a member died or revived.
    fn refresh(&mut self, store: &mut Store, ids: Vec<AdjacencyId>) -> Vec<TableKey> {
        let mut tables = Vec::new();
        for id in ids {
            let old = &self.all[id.0];
            let new = self.topology.resolve(&old.next_hop);
            if (new.health == Health::Up) != (old.adjacency.health == Health::Up) {
                tables.extend(old.members.values());
            }
            if new != old.adjacency {
                self.publish(store, id, new);
            }
        }
        tables
    }

    /// Writes again those that had no room, and those that lead to these newly compiled tables.
    pub fn rewrite_outdated(&mut self, store: &mut Store, compiled: &[TableId]) {
        let mut ids = Vec::from_iter(self.unwritten.iter().copied());
        if !compiled.is_empty() {
            ids.extend(self.matching(|it| it.table.is_some_and(|id| compiled.contains(&id))));
        }
        for id in ids {
            self.publish(store, id, self.all[id.0].adjacency.clone());
        }
    }

    /// `stack` is the interface and those that are stacked on it. Returns the bucket tables in
    /// which a member died or revived.
    pub fn set_interface(
        &mut self,
        store: &mut Store,
        stack: &[IfIndex],
        interface: Option<Interface>,
    ) -> Vec<TableKey> {
        let interfaces = &mut self.topology.interfaces;
        let is_attached = |all: &crate::Interfaces| {
            Vec::from_iter(stack.iter().map(|&it| all.active_attachment(it).is_some()))
        };
        let before = is_attached(interfaces);
        match interface {
            Some(interface) => interfaces.0.insert(stack[0], interface),
            None => interfaces.0.remove(&stack[0]),
        };
        if before != is_attached(interfaces) {
            let keys = self.topology.neighbours.keys().copied();
            for key in Vec::from_iter(keys.filter(|key| stack.contains(&key.interface))) {
                self.refresh_host(store, key);
            }
        }
        if let Some((_, interfaces)) = &mut self.watched {
            *interfaces = true;
        }
        let ids = self.matching(|it| it.interface.is_some_and(|index| stack.contains(&index)));
        self.refresh(store, ids)
    }

    /// Returns the bucket tables in which a member died or revived.
    pub fn set_neighbour(
        &mut self,
        store: &mut Store,
        key: NeighbourKey,
        neighbour: Option<Neighbour>,
    ) -> Vec<TableKey> {
        let old = match neighbour {
            Some(neighbour) => self.topology.neighbours.insert(key, neighbour),
            None => self.topology.neighbours.remove(&key),
        };
        if old == neighbour {
            return Vec::new();
        }
        self.refresh_host(store, key);
        let ids = self.by_gateway.get(&key).cloned().unwrap_or_default();
        self.refresh(store, ids)
    }

    pub fn set_tunnel_source(&mut self, store: &mut Store, address: Option<Ipv6Addr>) {
        if std::mem::replace(&mut self.topology.tunnel_source, address) != address {
            let ids =
                self.matching(|it| matches!(it.encap, Some(EncapAction::Srv6Encapsulate { .. })));
            self.refresh(store, ids);
        }
    }

    /// A host that finds the table full stays on the slow path.
    fn refresh_host(&mut self, store: &mut Store, key: NeighbourKey) {
        if let Some((neighbours, _)) = &mut self.watched {
            neighbours.push(key);
        }
        match (self.topology.host(key), self.hosts.get(&key)) {
            (Some(mac), Some(&entry)) => store.shared.hosts.set_mac(entry, mac),
            (Some(mac), None) => {
                if let Some(entry) = store.hosts.take() {
                    store.shared.hosts.insert(entry, key, mac);
                    self.hosts.insert(key, entry);
                }
            }
            (None, Some(&entry)) => {
                store.shared.hosts.unlink(entry, key);
                store.retire(Garbage::Host(entry));
                self.hosts.remove(&key);
            }
            (None, None) => {}
        }
    }

    pub fn is_gateway(&self, key: NeighbourKey) -> bool {
        self.by_gateway.contains_key(&key)
    }

    pub fn host_last_used(&self, store: &Store, key: NeighbourKey) -> Tick {
        let entry = self.hosts.get(&key);
        entry.map_or(Tick::NEVER, |&entry| store.shared.hosts.last_used(entry))
    }
}
