//! Every routing table, the label routes, and which FPM connection each route is from.

mod held;
mod table;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::ops::ControlFlow;
use std::sync::atomic::Ordering::Release;

use holdfast_fpm::{Family, IfIndex, Label, RouteKey, TableId};
use ipnet::IpNet;

use crate::details::DetailsPool;
use crate::groups::{Groups, PathListKey};
use crate::saved::RouteLog;
use crate::shared::Store;
use crate::trie::Prefix;
use crate::{Destination, Details, LeafId, Refusal, TableIndex};
use held::Held;
pub(crate) use table::{Installed, RouteTable};

/// A journal that nobody collects is given up at this size.
const LONGEST_LOG: usize = 64 << 20;

/// A route that an interface's address implies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OwnRoute {
    Connected {
        interface: IfIndex,
        source: IpAddr,
    },
    Local {
        interface: IfIndex,
    },
    Broadcast {
        interface: IfIndex,
    },
    /// IPv6's subnet-router address.
    Anycast {
        interface: IfIndex,
    },
}

impl OwnRoute {
    pub fn interface(self) -> IfIndex {
        match self {
            Self::Connected { interface, .. }
            | Self::Local { interface }
            | Self::Broadcast { interface }
            | Self::Anycast { interface } => interface,
        }
    }

    pub fn is_local(self) -> bool {
        !matches!(self, Self::Connected { .. })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RouteCounts {
    pub ipv4: u64,
    pub ipv6: u64,
    pub held: u64,
    pub stale: u64,
}

/// How far a pass over all routes has got.
#[derive(Clone, Copy)]
pub(crate) enum Cursor {
    Labels {
        from: Label,
    },
    Prefixes {
        table: TableId,
        family: Family,
        after: Option<Prefix>,
    },
}

impl Cursor {
    pub const START: Self = Self::Labels { from: Label(0) };
}

#[derive(Default)]
pub(crate) struct Routes {
    pub tables: BTreeMap<TableId, RouteTable>,
    pub labels: BTreeMap<Label, Installed>,
    pub held: Held,
    pub details: DetailsPool,
    pub connection: u32,
    pub count: u64,
    pub stale: u64,
    /// The changes since they were last saved, if they are being saved.
    pub log: Option<RouteLog>,
    /// The keys that have changed, with whether each had a route, if somebody watches.
    pub watched: Option<Vec<(Destination, bool)>>,
    changed: BTreeSet<TableId>,
    changed_labels: Vec<Label>,
}

impl Routes {
    pub fn get(&self, key: &Destination) -> Option<Installed> {
        match key {
            Destination::Label(label) => self.labels.get(label).copied(),
            Destination::Prefix(key) => self.tables.get(&key.table)?.get(key),
        }
    }

    pub fn table_mut(&mut self, id: TableId) -> &mut RouteTable {
        self.changed.insert(id);
        self.tables.entry(id).or_default()
    }

    pub fn install(
        &mut self,
        groups: &mut Groups,
        key: &Destination,
        path_list: PathListKey,
        details: Details,
    ) -> Result<(), Refusal> {
        let current = self.get(key).map(|old| old.leaf);
        let last = current.or_else(|| groups.last_leaf(key));
        let policy = groups.policies.for_route(key);
        let leaf = groups.follow(last, path_list, policy, details.limiting_mtu())?;
        if last != current {
            groups.forget_deletion(key);
        }
        self.insert(groups, key, leaf, details)
    }

    /// Installs a route on the table that it had in an earlier process.
    pub fn restore(
        &mut self,
        groups: &mut Groups,
        key: &Destination,
        table: LeafId,
        details: Details,
    ) -> Result<(), Refusal> {
        let policy = groups.policies.for_route(key);
        let (leaf, has_stayed) = groups.rejoin_or_stay(table, policy, details.limiting_mtu())?;
        self.insert(groups, key, leaf, details)?;
        // It forwards, but its policy may not apply until its paths change.
        (!has_stayed)
            .then_some(())
            .ok_or(Refusal::BUCKET_MEMORY_LIMIT)
    }

    /// Moves a route, if there is one, under the prefix policy that now covers it.
    pub fn follow_policy(&mut self, groups: &mut Groups, key: &Destination) -> Result<(), Refusal> {
        let Some(old) = self.get(key) else {
            return Ok(());
        };
        let (policy, details) = (
            groups.policies.for_route(key),
            self.details.get(old.details),
        );
        let route = Installed {
            leaf: groups.rejoin(old.leaf, policy, details.limiting_mtu())?,
            details: self.details.acquire(details),
            ..old
        };
        self.stale += u64::from(old.connection != self.connection);
        self.set(groups, key, Some(route));
        Ok(())
    }

    /// Takes over the reference to `set`.
    fn insert(
        &mut self,
        groups: &mut Groups,
        key: &Destination,
        leaf: LeafId,
        details: Details,
    ) -> Result<(), Refusal> {
        if !groups.resources.store.has_room_for_prefixes() && self.get(key).is_none() {
            groups.release(leaf);
            return Err(Refusal::Full("prefix"));
        }
        let route = Installed {
            leaf,
            details: self.details.acquire(details),
            connection: self.connection,
        };
        self.set(groups, key, Some(route));
        Ok(())
    }

    pub fn remove(&mut self, groups: &mut Groups, key: &Destination) {
        if let Some(route) = self.get(key) {
            groups.note_deletion(key, route.leaf);
            self.set(groups, key, None);
        }
    }

    /// Comes before the change.
    #[inline]
    pub fn note_change(&mut self, key: &Destination) {
        if self.watched.is_some() {
            let is_own = |key: RouteKey| {
                let table = self.tables.get(&key.table).filter(|_| key.source.is_none());
                table.is_some_and(|it| it.own.contains_key(&key.destination))
            };
            let existed = self.get(key).is_some() || key.prefix().is_some_and(is_own);
            self.watched.get_or_insert_default().push((*key, existed));
        }
    }

    fn set(&mut self, groups: &mut Groups, key: &Destination, route: Option<Installed>) {
        self.note_change(key);
        let old = match (key, route) {
            (Destination::Prefix(key), _) => self.table_mut(key.table).set(key, route),
            (Destination::Label(label), Some(route)) => self.labels.insert(*label, route),
            (Destination::Label(label), None) => self.labels.remove(label),
        };
        self.changed_labels.extend(key.label());
        self.count = self.count + u64::from(route.is_some()) - u64::from(old.is_some());
        if let Some(route) = route {
            groups.note_route(route.leaf, key);
        }
        let saved = |route: Installed| (route.leaf, route.details);
        if let Some(log) = &mut self.log
            && old.map(saved) != route.map(saved)
        {
            let details = route.map(|route| self.details.get(route.details));
            let leaf = route.unwrap_or_default().leaf;
            log.push(key, leaf, details.unwrap_or_default());
            self.log.take_if(|log| log.size() > LONGEST_LOG);
        }
        if let Some(old) = old {
            self.stale -= u64::from(old.connection != self.connection);
            self.details.release(old.details);
            groups.release(old.leaf);
        }
    }

    /// Works out which table a delete without one means.
    pub fn locate(&self, key: RouteKey) -> Result<RouteKey, Refusal> {
        if key.table != TableId(0) {
            return Ok(key);
        }
        let candidates = self.tables.keys().map(|&table| RouteKey { table, ..key });
        let mut holders = candidates.filter(|&candidate| self.get(&candidate.into()).is_some());
        match (holders.next(), holders.next()) {
            (Some(_), Some(_)) => Err(Refusal::AmbiguousDelete(key)),
            (only, _) => Ok(only.unwrap_or(key)),
        }
    }

    pub fn begin_connection(&mut self) {
        self.connection = self.connection.wrapping_add(1);
        self.stale = self.count;
        self.held = Held::default();
    }

    /// Looks at up to `budget` destinations, and returns their routes that are `wanted` and the place
    /// to go on from.
    pub fn search(
        &self,
        from: Cursor,
        budget: usize,
        wanted: impl Fn(&Installed) -> bool,
    ) -> (Vec<Destination>, Option<Cursor>) {
        let mut found = Vec::new();
        let next = self.visit(from, budget, |key, route| {
            found.extend(wanted(&route).then_some(key));
        });
        (found, next)
    }

    /// Visits the routes of up to `budget` destinations, and returns the place to go on from.
    pub fn visit(
        &self,
        from: Cursor,
        budget: usize,
        visitor: impl FnMut(Destination, Installed),
    ) -> Option<Cursor> {
        self.visit_at_least([0, 0], from, budget, visitor)
    }

    /// The same, but it may skip the IPv4 and IPv6 prefixes that are shorter than these lengths.
    pub fn visit_at_least(
        &self,
        shortest: [u32; 2],
        from: Cursor,
        mut budget: usize,
        mut visitor: impl FnMut(Destination, Installed),
    ) -> Option<Cursor> {
        let (start, after) = match from {
            Cursor::Prefixes {
                table,
                family,
                after,
            } => ((table, family), after),
            Cursor::Labels { from } => {
                for (&label, &route) in self.labels.range(from..) {
                    if budget == 1 {
                        return Some(Cursor::Labels { from: label });
                    }
                    visitor(label.into(), route);
                    budget -= 1;
                }
                ((TableId(0), Family::Ipv4), None)
            }
        };
        for (&id, table) in self.tables.range(start.0..) {
            for family in [Family::Ipv4, Family::Ipv6] {
                if (id, family) < start {
                    continue;
                }
                let resumed = (id, family) == start;
                let trie = &table.tries[family as usize];
                let (shortest, after) = (shortest[family as usize], after.filter(|_| resumed));
                let visit = trie.visit_at_least(shortest, after, |prefix, entry| {
                    if let Some(route) = entry.installed() {
                        visitor(RouteKey::new(id, prefix.to_net(family)).into(), route);
                    }
                    budget -= 1;
                    match budget {
                        0 => ControlFlow::Break(prefix),
                        _ => ControlFlow::Continue(()),
                    }
                });
                if let ControlFlow::Break(last) = visit {
                    let (table, after) = (id, Some(last));
                    return Some(Cursor::Prefixes {
                        table,
                        family,
                        after,
                    });
                }
            }
            for (&to, sources) in &table.sourced {
                for (&from, &route) in sources {
                    let (key, source) = (RouteKey::new(id, IpNet::V6(to)), Some(from));
                    visitor(RouteKey { source, ..key }.into(), route);
                }
            }
        }
        None
    }

    /// Has a table compiled at `index` from the next commit, or no longer.
    pub fn set_index(&mut self, store: &mut Store, id: TableId, index: Option<TableIndex>) {
        let table = self.table_mut(id);
        table
            .tries
            .iter_mut()
            .for_each(|it| it.discard_compilation(store));
        table.index = index;
    }

    pub fn compile(&mut self, store: &mut Store, refusals: &mut Vec<Refusal>) {
        for label in self.changed_labels.drain(..) {
            let leaf = self.labels.get(&label).map_or(LeafId::NONE, |it| it.leaf);
            if let Some(slot) = store.shared.labels.get(label.0 as usize) {
                slot.store(leaf.0, Release);
            }
        }
        let has_changed = !self.changed.is_empty();
        while let Some(id) = self.changed.pop_first() {
            if let Some(table) = self.tables.get_mut(&id) {
                refusals.extend(table.compile(store).err());
                if table.is_unused() {
                    self.tables.remove(&id);
                }
            }
        }
        // After the tries, and before the old leaves are reclaimed.
        if has_changed {
            store.shared.route_commits.fetch_add(1, Release);
        }
    }
}
