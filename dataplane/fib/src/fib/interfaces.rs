//! Interfaces and neighbours, and the table that each interface's packets are looked up in.

use std::collections::{BTreeMap, BTreeSet};

use holdfast_fpm::{IfIndex, TableId};

use super::Fib;
use crate::{
    Adjacency, Attachment, Ingress, Interface, Interfaces, Neighbour, NeighbourKey, NextHop,
    Refusal, TableIndex, Tick,
};

/// The interfaces that workers receive by. Each is a user of its table.
pub(super) type Inputs = BTreeMap<IfIndex, (Attachment, TableId)>;

impl Fib {
    /// A member on an interface that is down or gone gives up its buckets at once.
    pub fn set_interface(&mut self, index: IfIndex, interface: Option<Interface>) {
        if self.interfaces().get(index) == interface {
            return;
        }
        let stack = Vec::from_iter([index].into_iter().chain(self.interfaces().uppers(index)));
        let resources = &mut self.groups.resources;
        let tables = (resources.adjacencies).set_interface(&mut resources.store, &stack, interface);
        self.groups.resettle(tables);
        for index in stack {
            self.refresh_input(index);
        }
    }

    fn refresh_input(&mut self, index: IfIndex) {
        let table = self.interfaces().get(index).map(|it| it.table);
        let new =
            (self.interfaces().active_attachment(index)).zip(table.map(super::main_if_unnamed));
        let resources = &mut self.groups.resources;
        if let Some((_, table)) = new {
            (resources.adjacencies.tables).acquire(&mut resources.store, table);
        }
        // A table is compiled before any packet is led to it.
        if resources.adjacencies.tables.has_opened() {
            self.commit();
        }
        let old = match new {
            Some(new) => self.inputs.insert(index, new),
            None => self.inputs.remove(&index),
        };
        self.publish_input(index);
        if let Some((at, table)) = old {
            let resources = &mut self.groups.resources;
            resources.adjacencies.tables.release(table);
            // Another interface may have taken the place over.
            let shared = &resources.store.shared;
            if new.is_none_or(|(now, _)| now != at) && shared.ingress(at).interface == index {
                shared.set_ingress(at, Ingress::default());
            }
        }
    }

    fn publish_input(&self, index: IfIndex) {
        if let (Some(&(at, table)), Some(it)) =
            (self.inputs.get(&index), self.interfaces().get(index))
        {
            let ingress = Ingress {
                interface: index,
                mac: it.mac,
                table: self.table_index(table).unwrap_or(TableIndex::EMPTY),
            };
            self.groups.resources.store.shared.set_ingress(at, ingress);
        }
    }

    /// For tables that have had to wait for their index.
    pub(super) fn publish_inputs_of(&self, tables: &[TableId]) {
        for table in tables {
            let inputs = self.inputs.iter().filter(|(_, (_, its))| its == table);
            inputs.for_each(|(&index, _)| self.publish_input(index));
        }
    }

    /// Whether there would be room if the interfaces that workers receive by had these tables.
    pub fn check_input_tables(&self, mut wanted: BTreeSet<TableId>) -> Result<(), Refusal> {
        for (id, users) in self.groups.resources.adjacencies.tables.users() {
            let inputs = self.inputs.values().filter(|&&(_, table)| table == id);
            wanted.extend((users > inputs.count()).then_some(id));
        }
        (wanted.len() <= TableIndex::MOST)
            .then_some(())
            .ok_or(Refusal::ROUTING_TABLES_FULL)
    }

    /// `None` unless an interface, a rule or a next hop leads to the table, and it has found room.
    pub fn table_index(&self, table: TableId) -> Option<TableIndex> {
        let tables = &self.groups.resources.adjacencies.tables;
        Some(tables.get(table)).filter(|&index| index != TableIndex::EMPTY)
    }

    pub fn table_id(&self, index: TableIndex) -> Option<TableId> {
        self.groups.resources.adjacencies.tables.id_of(index)
    }

    pub fn interfaces(&self) -> &Interfaces {
        &self.groups.resources.adjacencies.topology.interfaces
    }

    /// A member whose neighbour has failed gives up its buckets at once.
    pub fn set_neighbour(&mut self, key: NeighbourKey, neighbour: Option<Neighbour>) {
        let resources = &mut self.groups.resources;
        let tables = (resources.adjacencies).set_neighbour(&mut resources.store, key, neighbour);
        self.groups.resettle(tables);
    }

    pub fn neighbours(&self) -> impl Iterator<Item = NeighbourKey> {
        let topology = &self.groups.resources.adjacencies.topology;
        topology.neighbours.keys().copied()
    }

    /// The MAC of a neighbour that workers can send to.
    pub fn host(&self, key: NeighbourKey) -> Option<[u8; 6]> {
        self.groups.resources.adjacencies.topology.host(key)
    }

    /// What the workers do with the packets of this next hop.
    pub fn adjacency(&self, next_hop: &NextHop) -> Adjacency {
        self.groups.resources.adjacencies.topology.resolve(next_hop)
    }

    /// Whether some path has this neighbour as its gateway.
    pub fn is_gateway(&self, key: NeighbourKey) -> bool {
        self.groups.resources.adjacencies.is_gateway(key)
    }

    /// When a worker last sent a packet to this neighbour as its destination.
    pub fn host_last_used(&self, key: NeighbourKey) -> Tick {
        let resources = &self.groups.resources;
        resources.adjacencies.host_last_used(&resources.store, key)
    }
}
