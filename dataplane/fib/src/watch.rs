//! A journal of what has changed, and the views and levers that a copy in hardware needs.
//!
//! The journal names things and holds no values: its reader looks them up before the next change.

use std::ops::ControlFlow;
use std::time::Duration;

use foldhash::HashSet;
use holdfast_fpm::{Family, IfIndex, RouteKey, TableId};
use ipnet::IpNet;

use crate::groups::{Table, TableKey};
use crate::{Fib, Link, Neighbour, NeighbourKey, RouteView, SetId, TableView};

/// Names a bucket table, and no later one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TableHandle {
    pub(crate) serial: u64,
    pub(crate) key: TableKey,
}

/// Names what routes share: a bucket table under one hash and MTU. Its table changes in a merge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LeafHandle {
    pub(crate) serial: u64,
    pub(crate) set: SetId,
}

impl TableHandle {
    pub fn serial(self) -> u64 {
        self.serial
    }
}

impl LeafHandle {
    pub fn serial(self) -> u64 {
        self.serial
    }
}

/// An idle bucket that upkeep would move, and that stays until [`Fib::answer`] or its deadline.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Proposal {
    pub id: u64,
    pub table: TableHandle,
    pub index: u32,
}

#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Changes {
    /// Each key once, with whether it had a route before. A route that is sent again counts.
    pub routes: Vec<(RouteKey, bool)>,
    pub leaves: Vec<LeafHandle>,
    pub tables: HashSet<TableHandle>,
    /// The buckets that moved because they were idle, by their table's serial number and index.
    pub unforced: HashSet<(u64, u32)>,
    pub proposals: Vec<Proposal>,
    /// Buckets that moved because their proposal had no answer in time.
    pub unanswered: u64,
    pub neighbours: Vec<NeighbourKey>,
    pub links: bool,
}

impl Fib {
    /// Starts or stops the journal. Whoever starts it must collect it after every commit.
    pub fn set_watched(&mut self, watched: bool) {
        let backing = &mut self.groups.backing;
        if watched != backing.changes.is_some() {
            backing.changes = watched.then(Changes::default);
            backing.adjacencies.watched = watched.then(Default::default);
            self.routes.watched = watched.then(Vec::new);
        }
    }

    /// What has changed since the last call, or `None` if the journal is not running.
    pub fn take_watched(&mut self) -> Option<Changes> {
        let backing = &mut self.groups.backing;
        let mut changes = std::mem::take(backing.changes.as_mut()?);
        (changes.neighbours, changes.links) = std::mem::take(backing.adjacencies.watched.as_mut()?);
        changes.routes = std::mem::take(self.routes.watched.as_mut()?);
        let mut seen = HashSet::default();
        changes.routes.retain(|&(key, _)| seen.insert(key));
        Some(changes)
    }

    /// With a patience, an idle bucket is proposed before it moves, and waits that long at most.
    pub fn set_vetting(&mut self, patience: Option<Duration>) {
        let groups = &mut self.groups;
        groups.backing.patience = patience;
        for &key in &groups.unbalanced {
            groups.tables[key].asked.clear();
        }
    }

    /// Lets a proposed bucket move at the next upkeep, or else makes it busy. Returns whether the
    /// proposal was still open.
    pub fn answer(&mut self, handle: TableHandle, index: u32, id: u64, accept: bool) -> bool {
        if !self.is_open(handle, index, id) {
            return false;
        }
        self.groups.forget_checks();
        let (table, backing) = (&mut self.groups.tables[handle.key], &self.groups.backing);
        table.answer(backing, index, accept);
        true
    }

    pub fn is_open(&self, table: TableHandle, index: u32, id: u64) -> bool {
        let ask = self.table_at(table).and_then(|it| it.asked.get(&index));
        ask.is_some_and(|ask| ask.id == id)
    }

    /// Counts these buckets as used by a packet now. Those that the table lacks are passed over.
    pub fn note_activity(&mut self, table: TableHandle, buckets: impl Iterator<Item = u32>) {
        self.groups.forget_checks();
        let backing = &self.groups.backing;
        if let Some(table) = self.table_at(table) {
            for index in buckets.filter(|&index| (index as usize) < table.size()) {
                table.raise_stamp(backing, index as usize, backing.now.tick());
            }
        }
    }

    fn table_at(&self, handle: TableHandle) -> Option<&Table> {
        let table = self.groups.tables.get(handle.key);
        table.filter(|table| table.label.serial == handle.serial)
    }

    /// `None` once it has gone.
    pub fn table(&self, handle: TableHandle) -> Option<TableView<'_>> {
        self.table_at(handle).map(|table| self.table_view(table))
    }

    /// It looks at every table.
    pub fn table_numbered(&self, serial: u64) -> Option<TableHandle> {
        let mut labels = self.groups.tables.iter().map(|(_, table)| table.label);
        labels.find(|it| it.serial == serial).map(|it| it.handle())
    }

    pub fn leaf_of(&self, route: &RouteView) -> LeafHandle {
        self.groups.handle(route.set)
    }

    /// A leaf's table, with the leaf's own hash settings. `None` once it has gone.
    pub fn leaf(&self, handle: LeafHandle) -> Option<TableView<'_>> {
        (self.groups.has_leaf(handle)).then(|| self.table_of(handle.set))
    }

    pub fn link(&self, index: IfIndex) -> Option<Link> {
        self.groups.backing.adjacencies.links.get(&index).copied()
    }

    pub fn links(&self) -> impl Iterator<Item = (IfIndex, Link)> {
        let links = self.groups.backing.adjacencies.links.iter();
        links.map(|(&index, &link)| (index, link))
    }

    pub fn neighbour(&self, key: NeighbourKey) -> Option<Neighbour> {
        let neighbours = &self.groups.backing.adjacencies.neighbours;
        neighbours.get(&key).copied()
    }

    pub fn neighbours(&self) -> impl Iterator<Item = NeighbourKey> {
        self.groups.backing.adjacencies.neighbours.keys().copied()
    }

    /// Visits the routes that forward, in order of table and destination, from the one that
    /// follows `after`. Label routes are included, and local ones have the key of the table that
    /// they act in. Stops after a destination for which `visitor` said false, and returns it.
    pub fn visit_forwarding(
        &self,
        after: Option<(TableId, IpNet)>,
        mut visitor: impl FnMut(RouteKey, RouteView) -> bool,
    ) -> Option<(TableId, IpNet)> {
        let start = after.map(|(id, to)| (id, Family::of(to.addr())));
        for (&id, table) in &self.routes.tables {
            for family in [Family::Ipv4, Family::Ipv6] {
                if Some((id, family)) < start {
                    continue;
                }
                let after = after.filter(|_| start == Some((id, family)));
                let after = after.map(|(_, to)| to.into());
                let visit = table.tries[family as usize].visit(after, |prefix, _| {
                    let (to, mut go_on) = (prefix.to_net(family), true);
                    for route in self.routes_to(table, RouteKey::new(id, to)) {
                        let table = id;
                        go_on &= visitor(RouteKey { table, ..route.key }, route);
                    }
                    match go_on {
                        true => ControlFlow::Continue(()),
                        false => ControlFlow::Break(to),
                    }
                });
                if let ControlFlow::Break(to) = visit {
                    return Some((id, to));
                }
            }
        }
        None
    }
}
