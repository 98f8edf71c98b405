//! What a copy of the tables in hardware needs: the journal, views, and a say in migrations.

use std::ops::ControlFlow;
use std::time::Duration;

use foldhash::HashSet;
use holdfast_fpm::{Family, RouteKey, TableId};

use super::{Fib, RouteView, TableView};
use crate::groups::BucketTable;
use crate::{Changes, Destination, LeafHandle, TableHandle};

impl Fib {
    /// Starts or stops the journal. Whoever starts it must collect it after every commit.
    pub fn set_watched(&mut self, watched: bool) {
        let resources = &mut self.groups.resources;
        if watched != resources.changes.is_some() {
            resources.changes = watched.then(Changes::default);
            resources.adjacencies.watched = watched.then(Default::default);
            self.routes.watched = watched.then(Vec::new);
        }
    }

    /// What has changed since the last call, or `None` if the journal is not running.
    pub fn take_watched(&mut self) -> Option<Changes> {
        let resources = &mut self.groups.resources;
        let mut changes = std::mem::take(resources.changes.as_mut()?);
        (changes.neighbours, changes.interfaces) =
            std::mem::take(resources.adjacencies.watched.as_mut()?);
        changes.routes = std::mem::take(self.routes.watched.as_mut()?);
        let mut seen = HashSet::default();
        changes.routes.retain(|&(key, _)| seen.insert(key));
        Some(changes)
    }

    /// With a patience, an idle bucket is proposed before it moves, and waits that long at most.
    pub fn set_vetting(&mut self, patience: Option<Duration>) {
        let groups = &mut self.groups;
        groups.resources.patience = patience;
        for &key in groups.unbalanced.union(&groups.handing_over) {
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
        let (table, resources) = (
            &mut self.groups.tables[handle.key],
            &mut self.groups.resources,
        );
        table.answer(resources, index, accept);
        true
    }

    pub fn is_open(&self, table: TableHandle, index: u32, id: u64) -> bool {
        let ask = self.table_at(table).and_then(|it| it.asked.get(&index));
        ask.is_some_and(|ask| ask.id == id)
    }

    /// Counts these buckets as used by a packet now. Those that the table lacks are passed over.
    /// No worker has seen those packets, so a bucket that is learning starts again.
    pub fn note_activity(&mut self, table: TableHandle, buckets: impl Iterator<Item = u32>) {
        self.groups.forget_checks();
        if self.table_at(table).is_none() {
            return;
        }
        let (table, resources) = (
            &mut self.groups.tables[table.key],
            &mut self.groups.resources,
        );
        for index in buckets.map(|index| index as usize) {
            if index < table.size() {
                table.raise_stamp(resources, index, resources.now.tick());
                table.note_stall(resources, index);
            }
        }
    }

    fn table_at(&self, handle: TableHandle) -> Option<&BucketTable> {
        let table = self.groups.tables.get(handle.key);
        table.filter(|table| table.header.serial == handle.serial)
    }

    /// `None` once it has gone.
    pub fn table(&self, handle: TableHandle) -> Option<TableView<'_>> {
        self.table_at(handle).map(|table| self.table_view(table))
    }

    /// It looks at every table.
    pub fn table_numbered(&self, serial: u64) -> Option<TableHandle> {
        let mut labels = self.groups.tables.iter().map(|(_, table)| table.header);
        labels.find(|it| it.serial == serial).map(|it| it.handle())
    }

    pub fn leaf_of(&self, route: &RouteView<Destination>) -> LeafHandle {
        self.groups.handle(route.leaf)
    }

    /// A leaf's table, with the leaf's own hash settings. `None` once it has gone.
    pub fn leaf(&self, handle: LeafHandle) -> Option<TableView<'_>> {
        (self.groups.has_leaf(handle)).then(|| self.table_of(handle.leaf))
    }

    /// Visits the routes that forward, in order, from the destination that follows `after`. Local
    /// ones have the key of the table that they act in. Stops after a destination for which
    /// `visitor` said false, and returns it without a source prefix.
    pub fn visit_forwarding(
        &self,
        after: Option<Destination>,
        mut visitor: impl FnMut(RouteView<Destination>) -> bool,
    ) -> Option<Destination> {
        let after = match after {
            Some(Destination::Prefix(key)) => Some(key),
            _ => {
                let mut labels = self.label_routes(after.and_then(Destination::label));
                if let Some(last) = labels.find(|it| !visitor(it.with_key(it.key.into()))) {
                    return Some(last.key.into());
                }
                None
            }
        };
        let start = after.map(|key| (key.table, key.family()));
        let first_table = after.map_or(TableId(0), |key| key.table);
        for (&id, table) in self.routes.tables.range(first_table..) {
            for family in [Family::Ipv4, Family::Ipv6] {
                if Some((id, family)) < start {
                    continue;
                }
                let after = after.filter(|_| start == Some((id, family)));
                let after = after.map(|key| key.destination.into());
                let visit = table.tries[family as usize].visit(after, |prefix, _| {
                    let (key, mut go_on) = (RouteKey::new(id, prefix.to_net(family)), true);
                    for route in self.routes_to(table, key) {
                        let source = route.key.source;
                        go_on &= visitor(route.with_key(RouteKey { source, ..key }.into()));
                    }
                    match go_on {
                        true => ControlFlow::Continue(()),
                        false => ControlFlow::Break(key),
                    }
                });
                if let ControlFlow::Break(key) = visit {
                    return Some(key.into());
                }
            }
        }
        None
    }
}
