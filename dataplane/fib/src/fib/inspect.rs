//! Read-only views of the writer's state, for the control socket and for tests.

use std::net::IpAddr;
use std::ops::{Bound, ControlFlow};
use std::time::Duration;

use holdfast_fpm::{Family, Nexthop, NexthopId, Protocol, RouteKey, TableId, Target};
use ipnet::IpNet;

use super::{Fib, TableView};
use crate::groups::BucketTable;
use crate::routes::{Installed, RouteTable};
use crate::{
    Destination, Details, Health, LeafId, Migrations, NextHop, OwnRoute, PathListSpec, RouteCounts,
};

#[derive(Clone, Copy)]
pub struct RouteView<'a, Key = RouteKey> {
    /// The router's own addresses show in the local table, as in Linux.
    pub key: Key,
    pub details: Details,
    pub own: Option<OwnRoute>,
    pub nhid: Option<NexthopId>,
    pub spec: &'a PathListSpec,
    pub stale: bool,
    pub leaf: LeafId,
}

impl<'a, Key> RouteView<'a, Key> {
    pub fn with_key<Other>(&self, key: Other) -> RouteView<'a, Other> {
        let &Self {
            details,
            own,
            nhid,
            spec,
            stale,
            leaf,
            ..
        } = self;
        RouteView {
            key,
            details,
            own,
            nhid,
            spec,
            stale,
            leaf,
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub nexthops: u64,
    /// Those that have more than one bucket.
    pub bucket_tables: u64,
    /// Tables beyond the first of each set of paths, which the cap applies to.
    pub extra_tables: u64,
    pub unbalanced_tables: u64,
    pub table_cap_hits: u64,
    /// Routes and groups that were refused for want of room, and will be tried again.
    pub awaiting_room: u64,
    pub migrations: Migrations,
    /// Of the arrays that readers see.
    pub bytes: u64,
    /// The same, with the runs that are free for reuse.
    pub resident_bytes: u64,
}

impl Fib {
    pub fn totals(&self) -> Totals {
        let groups = &self.groups;
        Totals {
            nexthops: self.objects.defined.len() as u64,
            bucket_tables: self.tables(0).count() as u64,
            extra_tables: groups.extra_tables() as u64,
            unbalanced_tables: groups.unbalanced.len() as u64,
            table_cap_hits: groups.cap_hits,
            awaiting_room: self.retries.len() as u64,
            migrations: groups.resources.migrations,
            bytes: groups.resources.store.bytes(false) as u64,
            resident_bytes: groups.resources.store.bytes(true) as u64,
        }
    }

    /// Of the table that has been unbalanced the longest, or else zero.
    pub fn longest_unbalanced(&self) -> Duration {
        let tables = self.groups.unbalanced.iter();
        let times =
            tables.filter_map(|&it| self.table_view(&self.groups.tables[it]).unbalanced_for());
        times.max().unwrap_or_default()
    }

    /// Counts what [`Self::visit_routes`] lists, in one table or in all, but for the local table.
    pub fn route_counts(&self, only: Option<TableId>) -> RouteCounts {
        let mut counts = [0; 2];
        for (&id, table) in &self.routes.tables {
            if only.is_some_and(|only| only != id) {
                continue;
            }
            counts = [0, 1].map(|family| counts[family] + table.counts[family]);
            for (&prefix, (own, _)) in &table.own {
                let count = &mut counts[Family::of(prefix.addr()) as usize];
                let hides_one = table.get(&RouteKey::new(id, prefix)).is_some();
                *count = *count + u64::from(!own.is_local()) - u64::from(hides_one);
            }
        }
        RouteCounts {
            ipv4: counts[0],
            ipv6: counts[1],
            held: self.routes.held.routes.len() as u64,
            stale: self.routes.stale,
        }
    }

    /// The groups that wait for a member's definition.
    pub fn held_groups(&self) -> u64 {
        self.objects.waiting.len() as u64
    }

    pub fn health(&self, next_hop: &NextHop) -> Health {
        self.adjacency(next_hop).health
    }

    /// Brings a part of [`Self::traffic`] up to date. Start from 0, and go on from what this
    /// returns until that is `None`. The tables may change between steps.
    pub fn tally_traffic(&mut self, from: usize) -> Option<usize> {
        let resources = &mut self.groups.resources;
        resources.adjacencies.totals.tally(&resources.store, from)
    }

    pub fn traffic(&self) -> crate::Traffic {
        self.groups.resources.adjacencies.totals.traffic()
    }

    /// One of a bucket table's routes, unless the last to come has gone again.
    pub fn sample_route(&self, table: &TableView) -> Option<Destination> {
        table.table.leaves.iter().find_map(|&leaf| {
            let key = self.groups.sample_route(leaf)?;
            (self.routes.get(&key)?.leaf == leaf).then_some(key)
        })
    }

    /// The routing tables that may have routes, in order.
    pub fn routing_tables(&self) -> Vec<TableId> {
        let mut tables: Vec<_> = self.routes.tables.keys().copied().collect();
        if let Err(position) = tables.binary_search(&TableId::LOCAL) {
            tables.insert(position, TableId::LOCAL);
        }
        tables
    }

    pub(super) fn rib_view<Key>(&self, key: Key, route: Installed) -> RouteView<'_, Key> {
        let path_list = self.groups.path_list_of(route.leaf);
        RouteView {
            key,
            details: self.routes.details.get(route.details),
            own: None,
            nhid: path_list.id(),
            spec: &path_list.spec,
            stale: route.connection != self.routes.connection,
            leaf: route.leaf,
        }
    }

    fn own_view(&self, mut key: RouteKey, (own, leaf): (OwnRoute, LeafId)) -> RouteView<'_> {
        let mut details = Details {
            protocol: Protocol::KERNEL,
            ..Details::default()
        };
        match own {
            OwnRoute::Connected { source, .. } => details.preferred_source = Some(source),
            _ => key.table = TableId::LOCAL,
        }
        RouteView {
            key,
            details,
            own: Some(own),
            nhid: None,
            spec: &self.groups.path_list_of(leaf).spec,
            stale: false,
            leaf,
        }
    }

    /// The route with exactly this key.
    pub fn route(&self, key: &RouteKey) -> Option<RouteView<'_>> {
        let table = self.routes.tables.get(&key.table)?;
        match table.own.get(&key.destination) {
            Some(&own) if key.source.is_none() => Some(self.own_view(*key, own)),
            _ => Some(self.rib_view(*key, table.get(key)?)),
        }
    }

    /// The same for a prefix or a label, under the key that was asked for.
    pub fn route_for(&self, to: Destination) -> Option<RouteView<'_, Destination>> {
        match to {
            Destination::Label(_) => Some(self.rib_view(to, self.routes.get(&to)?)),
            Destination::Prefix(key) => Some(self.route(&key)?.with_key(to)),
        }
    }

    /// The routes for one destination, longest source first.
    pub(crate) fn routes_to<'a>(
        &'a self,
        table: &'a RouteTable,
        key: RouteKey,
    ) -> Vec<RouteView<'a>> {
        let mut routes = Vec::new();
        if let IpNet::V6(to) = key.destination {
            for (&from, &route) in table.sourced.get(&to).into_iter().flatten() {
                let source = Some(from);
                routes.push(self.rib_view(RouteKey { source, ..key }, route));
            }
            routes.sort_by_key(|it| std::cmp::Reverse(it.key.source.map(|from| from.prefix_len())));
        }
        routes.extend(self.route(&key));
        routes
    }

    /// The routes whose destination covers `prefix`, in the order in which a packet tries them.
    pub fn routes_covering(&self, id: TableId, prefix: IpNet) -> Vec<RouteView<'_>> {
        let Some(table) = self.routes.tables.get(&id) else {
            return Vec::new();
        };
        let covering = table.trie(prefix).covering(prefix.into());
        let keys = covering.map(|(to, _)| RouteKey::new(id, to.to_net(Family::of(prefix.addr()))));
        keys.flat_map(|key| self.routes_to(table, key)).collect()
    }

    /// The route that a packet takes.
    pub fn matching_route(&self, id: TableId, to: IpAddr, from: IpAddr) -> Option<RouteView<'_>> {
        let mut routes = self.routes_covering(id, to.into()).into_iter();
        routes.find(|it| (it.key.source).is_none_or(|source| IpNet::V6(source).contains(&from)))
    }

    /// Visits the routes of up to `budget` destinations that follow `after`, in order. Returns the
    /// last destination if there may be more.
    pub fn visit_routes<'a>(
        &'a self,
        (id, family): (TableId, Family),
        after: Option<IpNet>,
        mut budget: usize,
        mut visitor: impl FnMut(RouteView<'a>),
    ) -> Option<IpNet> {
        if id == TableId::LOCAL && after.is_none() {
            for (&to, &own) in self.routes.tables.values().flat_map(|table| &table.own) {
                if own.0.is_local() && Family::of(to.addr()) == family {
                    visitor(self.own_view(RouteKey::new(id, to), own));
                }
            }
        }
        let table = self.routes.tables.get(&id)?;
        let visit = table.tries[family as usize].visit(after.map(Into::into), |prefix, _| {
            let to = prefix.to_net(family);
            let routes = self.routes_to(table, RouteKey::new(id, to)).into_iter();
            routes
                .filter(|it| it.key.table == id)
                .for_each(&mut visitor);
            budget = budget.saturating_sub(1);
            match budget {
                0 => ControlFlow::Break(to),
                _ => ControlFlow::Continue(()),
            }
        });
        visit.break_value()
    }

    /// The routes that wait for their next hop, in order of key.
    pub fn held_routes(
        &self,
        after: Option<RouteKey>,
    ) -> impl Iterator<Item = (RouteKey, NexthopId, Details)> {
        let from = after.map_or(Bound::Unbounded, Bound::Excluded);
        let routes = self.routes.held.routes.range((from, Bound::Unbounded));
        routes.map(|(&key, &(id, details))| (key, id, details))
    }

    /// The first object from `id` on, and whether it is a group that waits for a member.
    pub fn nexthop_from(&self, id: NexthopId) -> Option<(&Nexthop, bool)> {
        let kinds = [
            (&self.objects.defined, false),
            (&self.objects.waiting, true),
        ];
        let firsts = kinds.map(|(all, held)| Some((all.range(id..).next()?.1, held)));
        firsts.into_iter().flatten().min_by_key(|(it, _)| it.id)
    }

    pub fn nexthop(&self, id: NexthopId) -> Option<(&Nexthop, bool)> {
        self.nexthop_from(id).filter(|(found, _)| found.id == id)
    }

    pub(crate) fn table_view<'a>(&'a self, table: &'a BucketTable) -> TableView<'a> {
        TableView {
            groups: &self.groups,
            table,
            settings: table.settings,
        }
    }

    /// The table behind a route's leaf.
    pub fn table_of(&self, leaf: LeafId) -> TableView<'_> {
        TableView {
            settings: self.groups.settings_of(leaf),
            ..self.table_view(self.groups.table_of(leaf))
        }
    }

    /// The multipath tables behind an id: a resilient group's own first, and then the oldest.
    pub fn tables_of(&self, id: NexthopId) -> impl Iterator<Item = TableView<'_>> {
        let path_list = self.groups.find(&Target::Nexthop(id));
        let keys = path_list.map_or(&[][..], |key| &self.groups.path_lists[key].tables);
        let tables = keys.iter().map(|&key| &self.groups.tables[key]);
        tables
            .map(|table| self.table_view(table))
            .filter(TableView::is_multipath)
    }

    /// Visits some of the multipath tables, and returns the place to go on from. Start from 0. The
    /// visitor may end the step early.
    pub fn visit_tables<'a>(
        &'a self,
        from: usize,
        mut visitor: impl FnMut(TableView<'a>) -> ControlFlow<()>,
    ) -> Option<usize> {
        const TABLES_A_STEP: usize = 1024;
        let tables = &self.groups.tables;
        let end = tables.capacity().min(from + TABLES_A_STEP);
        for key in from..end {
            let table = tables.get(key).map(|it| self.table_view(it));
            if (table.filter(TableView::is_multipath)).is_some_and(|it| visitor(it).is_break()) {
                return Some(key + 1);
            }
        }
        (end < tables.capacity()).then_some(end)
    }

    /// The multipath tables whose serial number is `from` or more, in no order.
    pub fn tables(&self, from: u64) -> impl Iterator<Item = TableView<'_>> {
        let tables = self.groups.tables.iter();
        tables
            .map(|(_, table)| self.table_view(table))
            .filter(move |table| table.serial() >= from && table.is_multipath())
    }
}
