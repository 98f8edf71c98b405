//! Every routing table, and which FPM connection each route is from.

mod details;
mod held;
mod table;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::ops::ControlFlow;

use holdfast_fpm::{Family, IfIndex, RouteKey, TableId};
use ipnet::IpNet;

use crate::groups::{Groups, SourceKey};
use crate::saved::RouteLog;
use crate::shared::Store;
use crate::trie::Prefix;
use crate::{Refusal, Root, SetId};
pub use details::Details;
use details::DetailsPool;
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
pub(crate) struct Cursor {
    table: TableId,
    family: Family,
    after: Option<Prefix>,
}

impl Cursor {
    pub const START: Self = Self {
        table: TableId(0),
        family: Family::Ipv4,
        after: None,
    };
}

#[derive(Default)]
pub(crate) struct Routes {
    pub tables: BTreeMap<TableId, RouteTable>,
    pub held: Held,
    pub details: DetailsPool,
    pub connection: u32,
    pub count: u64,
    pub stale: u64,
    /// The changes since they were last saved, if they are being saved.
    pub log: Option<RouteLog>,
    /// The keys that have changed, with whether each had a route, if somebody watches.
    pub watched: Option<Vec<(RouteKey, bool)>>,
    changed: BTreeSet<TableId>,
}

impl Routes {
    pub fn get(&self, key: &RouteKey) -> Option<Installed> {
        self.tables.get(&key.table)?.get(key)
    }

    /// Every table but that of the labels.
    pub fn ip_tables(&self) -> impl Iterator<Item = (&TableId, &RouteTable)> {
        self.tables.iter().filter(|&(&id, _)| id != crate::LABELS)
    }

    pub fn table_mut(&mut self, id: TableId) -> &mut RouteTable {
        self.changed.insert(id);
        self.tables.entry(id).or_default()
    }

    pub fn install(
        &mut self,
        groups: &mut Groups,
        key: &RouteKey,
        source: SourceKey,
        details: Details,
    ) -> Result<(), Refusal> {
        let current = self.get(key).map(|old| old.set);
        let rule = groups.rules.for_route(key);
        let set = groups.follow(current, source, rule, details.limiting_mtu())?;
        self.insert(groups, key, set, details)
    }

    /// Installs a route on the table that it had in an earlier process.
    pub fn restore(
        &mut self,
        groups: &mut Groups,
        key: &RouteKey,
        pin: SetId,
        details: Details,
    ) -> Result<(), Refusal> {
        let rule = groups.rules.for_route(key);
        let set = groups.rejoin(pin, rule, details.limiting_mtu())?;
        self.insert(groups, key, set, details)
    }

    /// Moves a route, if there is one, under the policy rule that now covers it.
    pub fn follow_rule(&mut self, groups: &mut Groups, key: &RouteKey) -> Result<(), Refusal> {
        let Some(old) = self.get(key) else {
            return Ok(());
        };
        let (rule, details) = (groups.rules.for_route(key), self.details.get(old.details));
        let route = Installed {
            set: groups.rejoin(old.set, rule, details.limiting_mtu())?,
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
        key: &RouteKey,
        set: SetId,
        details: Details,
    ) -> Result<(), Refusal> {
        if !groups.backing.store.has_room_for_prefixes() && self.get(key).is_none() {
            groups.release(set);
            return Err(Refusal::Full("prefix"));
        }
        let route = Installed {
            set,
            details: self.details.acquire(details),
            connection: self.connection,
        };
        self.set(groups, key, Some(route));
        Ok(())
    }

    pub fn remove(&mut self, groups: &mut Groups, key: &RouteKey) {
        if self.get(key).is_some() {
            self.set(groups, key, None);
        }
    }

    /// Comes before the change.
    #[inline]
    pub fn note_change(&mut self, key: &RouteKey) {
        if let Some(watched) = &mut self.watched {
            let existed = self.tables.get(&key.table).is_some_and(|table| {
                let is_own = key.source.is_none() && table.own.contains_key(&key.destination);
                is_own || table.get(key).is_some()
            });
            watched.push((*key, existed));
        }
    }

    fn set(&mut self, groups: &mut Groups, key: &RouteKey, route: Option<Installed>) {
        self.note_change(key);
        let old = self.table_mut(key.table).set(key, route);
        self.count = self.count + u64::from(route.is_some()) - u64::from(old.is_some());
        if let Some(route) = route {
            groups.note_route(route.set, key);
        }
        let saved = |route: Installed| (route.set, route.details);
        if let Some(log) = &mut self.log
            && old.map(saved) != route.map(saved)
        {
            let details = route.map(|route| self.details.get(route.details));
            let set = route.unwrap_or_default().set;
            log.push(key, set, details.unwrap_or_default());
            self.log.take_if(|log| log.size() > LONGEST_LOG);
        }
        if let Some(old) = old {
            self.stale -= u64::from(old.connection != self.connection);
            self.details.release(old.details);
            groups.release(old.set);
        }
    }

    /// Works out which table a delete without one means.
    pub fn locate(&self, key: RouteKey) -> Result<RouteKey, Refusal> {
        if key.table != TableId(0) {
            return Ok(key);
        }
        let candidates = self
            .ip_tables()
            .map(|(&table, _)| RouteKey { table, ..key });
        let mut holders = candidates.filter(|candidate| self.get(candidate).is_some());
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

    /// Looks at up to `budget` prefixes, and returns their routes that are `wanted` and the place
    /// to go on from.
    pub fn search(
        &self,
        from: Cursor,
        budget: usize,
        wanted: impl Fn(&Installed) -> bool,
    ) -> (Vec<RouteKey>, Option<Cursor>) {
        let mut found = Vec::new();
        let next = self.visit(from, budget, |key, route| {
            found.extend(wanted(&route).then_some(key));
        });
        (found, next)
    }

    /// Visits the routes of up to `budget` prefixes, and returns the place to go on from.
    pub fn visit(
        &self,
        from: Cursor,
        mut budget: usize,
        mut visitor: impl FnMut(RouteKey, Installed),
    ) -> Option<Cursor> {
        for (&id, table) in self.tables.range(from.table..) {
            for family in [Family::Ipv4, Family::Ipv6] {
                if (id, family) < (from.table, from.family) {
                    continue;
                }
                let resumed = (id, family) == (from.table, from.family);
                let trie = &table.tries[family as usize];
                let visit = trie.visit(from.after.filter(|_| resumed), |prefix, entry| {
                    if let Some(route) = entry.installed() {
                        visitor(RouteKey::new(id, prefix.to_net(family)), route);
                    }
                    budget -= 1;
                    match budget {
                        0 => ControlFlow::Break(prefix),
                        _ => ControlFlow::Continue(()),
                    }
                });
                if let ControlFlow::Break(last) = visit {
                    let (table, after) = (id, Some(last));
                    return Some(Cursor {
                        table,
                        family,
                        after,
                    });
                }
            }
            for (&to, sources) in &table.sourced {
                for (&from, &route) in sources {
                    let (key, source) = (RouteKey::new(id, IpNet::V6(to)), Some(from));
                    visitor(RouteKey { source, ..key }, route);
                }
            }
        }
        None
    }

    /// Gives a table its direct arrays, so that it can be looked up from the next commit.
    pub fn roots(&mut self, store: &mut Store, id: TableId) -> Result<[Root; 2], Refusal> {
        let table = self.table_mut(id);
        if let Some(roots) = table.roots {
            return Ok(roots);
        }
        let mut take = || store.take_root().ok_or(Refusal::Full("routing table"));
        let roots = [take()?, take()?];
        table
            .tries
            .iter_mut()
            .for_each(|trie| trie.forget_compilation());
        table.roots = Some(roots);
        Ok(roots)
    }

    pub fn compile(&mut self, store: &mut Store, refusals: &mut Vec<Refusal>) {
        while let Some(id) = self.changed.pop_first() {
            if let Some(table) = self.tables.get_mut(&id) {
                refusals.extend(table.compile(store).err());
                if table.is_unused() {
                    self.tables.remove(&id);
                }
            }
        }
    }
}
