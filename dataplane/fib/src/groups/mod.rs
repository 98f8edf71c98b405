//! From what routes name to the bucket tables that they use.
//!
//! A *source* is what a route names: a next-hop id, or a list of inline paths. A source has one or
//! more *tables*, because a table belongs to the routes that brought it, not to an id. A *set* is
//! the leaf that stands in the trie for a table; tables merge by repointing their sets, so no
//! change here ever visits a route.
//!
//! A single path is a table of one bucket. Its stamp says whether the path carries traffic, and it
//! grows like any other table.

mod backing;
mod follow;
mod ids;
mod reload;
mod restore;
mod spec;
mod table;
mod upkeep;
mod vetting;

use std::sync::atomic::Ordering::Relaxed;

use foldhash::{HashMap, HashSet};
use holdfast_fpm::{NexthopId, RouteKey, Target};
use slab::Slab;

use crate::adjacency::Adjacencies;
use crate::policy::{RuleId, Rules};
use crate::shared::{Garbage, Store};
use crate::{LeafHandle, Limits, Refusal, Selector, SetId, Settings, Time};
pub(crate) use backing::Backing;
pub use backing::Migrations;
pub use spec::{Spec, SpecMember};
pub(crate) use table::Table;
use table::{Label, Member};

pub(crate) type TableKey = usize;
pub(crate) type SourceKey = usize;

pub(crate) struct Source {
    /// `None` for the router's own addresses.
    pub target: Option<Target>,
    pub spec: Spec,
    /// The resilient group's own table first, if there is one, and then the oldest.
    pub tables: Vec<TableKey>,
    /// A reference that keeps a resilient group's own table alive without routes.
    pub own: Option<SetId>,
    /// The RIB deleted the id, so its routes must go.
    pub deleted: bool,
}

impl Source {
    pub fn id(&self) -> Option<NexthopId> {
        match self.target {
            Some(Target::Nexthop(id)) => Some(id),
            _ => None,
        }
    }
}

#[derive(Clone, Copy)]
struct Set {
    /// Tells the set from a later one with the same id.
    serial: u64,
    table: TableKey,
    rule: RuleId,
    /// Of the routes themselves. Routes share a table whatever their MTU.
    mtu: Option<u16>,
    references: u32,
    /// The last route to come, which may have gone again.
    sample: Option<RouteKey>,
}

pub(crate) struct Groups {
    pub backing: Backing,
    pub rules: Rules,
    pub sources: Slab<Source>,
    pub tables: Slab<Table>,
    pub unbalanced: HashSet<TableKey>,
    pub cap_hits: u64,
    /// The sources that are lists of paths.
    pub inline_sources: u64,
    by_target: HashMap<Target, SourceKey>,
    /// The own tables of an earlier connection's resilient groups, for a replay to continue.
    former: HashMap<NexthopId, SetId>,
    sets: Vec<Set>,
    max_extra_tables: usize,
    serials: u64,
    set_serials: u64,
    /// Advances whenever a table's buckets may have changed under a remembered move.
    generation: u64,
    merging: upkeep::Merging,
}

impl Groups {
    pub fn new(store: Store, rules: Rules, max_extra_tables: usize) -> Self {
        Self {
            backing: Backing {
                store,
                adjacencies: Adjacencies::default(),
                migrations: Migrations::default(),
                now: Time::default(),
                limits: Limits::default(),
                touched: None,
                changes: None,
                patience: None,
                proposals: 0,
            },
            rules,
            sources: Slab::new(),
            tables: Slab::new(),
            unbalanced: HashSet::default(),
            cap_hits: 0,
            inline_sources: 0,
            by_target: HashMap::default(),
            former: HashMap::default(),
            sets: Vec::new(),
            max_extra_tables,
            serials: 0,
            set_serials: 0,
            generation: 0,
            merging: upkeep::Merging::default(),
        }
    }

    /// Workers stamp buckets all the time, so what was checked before this is checked again.
    pub fn advance(&mut self, now: Time) {
        if now > self.backing.now {
            self.backing.now = now;
            self.forget_checks();
        }
    }

    pub fn forget_checks(&mut self) {
        self.generation += 1;
    }

    pub fn find(&self, target: &Target) -> Option<SourceKey> {
        self.by_target.get(target).copied()
    }

    /// The source lives until its last table goes, so the caller makes one next.
    pub fn add_source(&mut self, target: Option<Target>, spec: Spec) -> SourceKey {
        self.inline_sources += u64::from(matches!(target, Some(Target::Paths(_))));
        let key = self.sources.insert(Source {
            target: target.clone(),
            spec,
            tables: Vec::new(),
            own: None,
            deleted: false,
        });
        self.by_target.extend(target.map(|target| (target, key)));
        key
    }

    pub fn table_of(&self, set: SetId) -> &Table {
        &self.tables[self.sets[set.0 as usize].table]
    }

    pub fn source_of(&self, set: SetId) -> &Source {
        &self.sources[self.table_of(set).label.source]
    }

    /// A resilient group's own table serves routes under any rule, each with its own hash.
    pub fn settings_of(&self, set: SetId) -> Settings {
        let table = self.table_of(set);
        self.settings(table.label.source, self.sets[set.0 as usize].rule)
    }

    fn settings(&self, source: SourceKey, rule: RuleId) -> Settings {
        let by_policy = *self.rules.settings(rule);
        let resilience = self.sources[source].spec.resilience;
        resilience.map_or(by_policy, |named| by_policy.of_group(named))
    }

    pub fn route_count(&self, table: &Table) -> u64 {
        let references = |set: &SetId| u64::from(self.sets[set.0 as usize].references);
        table.sets.iter().map(references).sum::<u64>() - self.pins(table)
    }

    /// The references that a table has as a resilient group's own, now or on an earlier connection.
    pub fn pins(&self, table: &Table) -> u64 {
        let source = &self.sources[table.label.source];
        let former = source.id().and_then(|id| self.former.get(&id).copied());
        let pins = [source.own, former].into_iter().flatten();
        pins.filter(|pin| table.sets.contains(pin)).count() as u64
    }

    pub fn extra_tables(&self) -> usize {
        self.tables.len().saturating_sub(self.sources.len())
    }

    fn add_table(
        &mut self,
        source: SourceKey,
        rule: RuleId,
        size: u32,
        seed: Option<TableKey>,
    ) -> Result<TableKey, Refusal> {
        self.serials += 1;
        let label = Label {
            key: self.tables.vacant_key(),
            serial: self.serials,
            source,
            rule,
        };
        let (settings, spec) = (self.settings(source, rule), &self.sources[source].spec);
        let seed = seed.map(|seed| &self.tables[seed]);
        let table = Table::new(&mut self.backing, label, settings, size, spec, seed)?;
        self.tables.insert(table);
        self.sources[source].tables.push(label.key);
        self.track_balance(label.key);
        Ok(label.key)
    }

    fn remove_table(&mut self, key: TableKey) {
        let table = self.tables.remove(key);
        let source = table.label.source;
        table.free(&mut self.backing);
        self.unbalanced.remove(&key);
        self.sources[source].tables.retain(|&other| other != key);
        self.remove_source_if_unused(source);
    }

    fn remove_source_if_unused(&mut self, key: SourceKey) {
        if self.sources[key].tables.is_empty()
            && let Some(target) = self.sources.remove(key).target
        {
            self.inline_sources -= u64::from(matches!(target, Target::Paths(_)));
            if self.find(&target) == Some(key) {
                self.by_target.remove(&target);
            }
        }
    }

    fn track_balance(&mut self, key: TableKey) {
        match self.tables[key].unbalanced_since {
            Some(_) => self.unbalanced.insert(key),
            None => self.unbalanced.remove(&key),
        };
    }

    /// Takes a reference to a leaf for `table`.
    fn acquire(
        &mut self,
        table: TableKey,
        rule: RuleId,
        mtu: Option<u16>,
    ) -> Result<SetId, Refusal> {
        let mut sets = self.tables[table].sets.iter().copied();
        let is_alike = |set: Set| set.rule == rule && set.mtu == mtu;
        if let Some(set) = sets.find(|set| is_alike(self.sets[set.0 as usize])) {
            return Ok(self.acquire_again(set));
        }
        let index = self.backing.store.sets.take();
        let set = SetId(index.ok_or(Refusal::Full("next-hop"))?);
        self.set_serials += 1;
        let new = Set {
            serial: self.set_serials,
            table,
            rule,
            mtu,
            references: 1,
            sample: None,
        };
        self.sets
            .resize(self.sets.len().max(set.0 as usize + 1), new);
        self.sets[set.0 as usize] = new;
        self.tables[table].sets.push(set);
        self.backing.touch(table);
        self.publish(set);
        Ok(set)
    }

    pub fn handle(&self, set: SetId) -> LeafHandle {
        let serial = self.sets[set.0 as usize].serial;
        LeafHandle { serial, set }
    }

    pub fn has_leaf(&self, handle: LeafHandle) -> bool {
        let set = self.sets.get(handle.set.0 as usize);
        set.is_some_and(|set| set.serial == handle.serial && set.references > 0)
    }

    /// For a set that goes, or gets another table or hash.
    fn note_leaf(&mut self, set: SetId) {
        let handle = self.handle(set);
        if let Some(changes) = &mut self.backing.changes {
            changes.leaves.push(handle);
        }
    }

    pub fn note_route(&mut self, set: SetId, key: &RouteKey) {
        self.sets[set.0 as usize].sample = Some(*key);
    }

    pub fn sample_route(&self, set: SetId) -> Option<RouteKey> {
        self.sets[set.0 as usize].sample
    }

    pub fn acquire_again(&mut self, set: SetId) -> SetId {
        self.sets[set.0 as usize].references += 1;
        set
    }

    pub fn release(&mut self, set: SetId) {
        let Set {
            table, references, ..
        } = &mut self.sets[set.0 as usize];
        *references -= 1;
        if *references == 0 {
            let key = *table;
            self.note_leaf(set);
            self.backing.store.retire(Garbage::Set(set));
            self.tables[key].sets.retain(|&other| other != set);
            if self.tables[key].sets.is_empty() {
                self.remove_table(key);
            }
        }
    }

    fn publish(&self, set: SetId) {
        let Set {
            table, rule, mtu, ..
        } = self.sets[set.0 as usize];
        let table = &self.tables[table];
        let selector = Selector::new(table.base, table.size() as u32, self.rules.profile(rule));
        let shared = &self.backing.store.shared;
        let Some(mtu) = mtu else {
            return shared.set_selector(set, selector);
        };
        shared.route_mtus[set.0 as usize].store(mtu.into(), Relaxed);
        shared.set_selector(set, selector.with_mtu());
    }

    /// Takes the replace step in tables where a member died or revived.
    pub fn resettle(&mut self, tables: Vec<TableKey>) {
        self.forget_checks();
        for key in tables {
            self.tables[key].settle(&mut self.backing);
            self.track_balance(key);
        }
    }
}
