//! From what routes name to the bucket tables that they use.
//!
//! A *source* is what a route names: a next-hop id, or a list of inline paths. A source has one or
//! more *tables*, because a table belongs to the routes that brought it, not to an id. A *set* is
//! the leaf that stands in the trie for a table; tables merge by repointing their sets, so no
//! change here ever visits a route.
//!
//! A single path is a table of one bucket. Its stamp says whether the path carries traffic, and it
//! grows like any other table.

mod follow;
mod reload;
mod restore;
mod table;
mod upkeep;
mod vetting;

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use holdfast_fpm::{NexthopId, Resilience, RouteKey, Target, WeightedPath};
use serde::{Deserialize, Serialize};
use slab::Slab;

use crate::adjacency::{Adjacencies, AdjacencyId};
use crate::policy::{RuleId, Rules};
use crate::shared::{Garbage, Store};
use crate::{Changes, HopId, LeafHandle, Limits, Refusal, Selector, SetId, Settings, Time, Way};
pub(crate) use table::Table;
use table::{Identity, Label, Member};

pub(crate) type TableKey = usize;
pub(crate) type SourceKey = usize;

/// A source's meaning, with ids resolved.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Spec {
    pub members: Vec<SpecMember>,
    /// Set for a group that arrived as resilient.
    pub resilience: Option<Resilience>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SpecMember {
    pub way: Way,
    pub id: Option<NexthopId>,
    pub weight: u16,
}

impl Spec {
    /// The members that are paths, as an inline route would give them.
    pub fn paths(&self) -> impl Iterator<Item = WeightedPath> {
        (self.members.iter()).filter_map(|it| Some(it.way.path()?.clone().weighted(it.weight)))
    }

    /// Linux tells a resilient group's members apart by id, even if their content is the same.
    fn distinguishing(&self, id: Option<NexthopId>) -> Option<NexthopId> {
        id.filter(|_| self.resilience.is_some())
    }

    pub(crate) fn inline(ways: impl IntoIterator<Item = (Way, u16)>) -> Self {
        let id = None;
        let members = ways.into_iter();
        let members = members.map(|(way, weight)| SpecMember { way, id, weight });
        Self {
            members: members.collect(),
            resilience: None,
        }
    }
}

/// Buckets that changed member, by cause.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Migrations {
    pub member_lost: u64,
    pub idle: u64,
    pub unbalanced_timer: u64,
    pub operator: u64,
}

/// What every table draws on.
pub(crate) struct Backing {
    pub store: Store,
    pub adjacencies: Adjacencies,
    pub migrations: Migrations,
    pub now: Time,
    pub limits: Limits,
    /// The tables that have changed or gone since they were last saved, if they are being saved.
    pub touched: Option<HashSet<TableKey>>,
    /// The journal, if somebody watches.
    pub changes: Option<Changes>,
    /// How long an idle bucket waits for consent to move, if it needs any.
    pub patience: Option<Duration>,
    proposals: u64,
}

impl Backing {
    fn touch(&mut self, table: TableKey) {
        if let Some(touched) = &mut self.touched {
            touched.insert(table);
        }
    }

    /// For a change to the table's buckets or members.
    fn touch_table(&mut self, label: Label) {
        self.touch(label.key);
        if let Some(changes) = &mut self.changes {
            changes.tables.insert(label.handle());
        }
    }

    fn check_room(&self, spec: &Spec) -> Result<(), Refusal> {
        if self.store.hops.available() < spec.members.len() || self.store.sets.available() == 0 {
            return Err(Refusal::Full("next-hop"));
        }
        Ok(())
    }

    fn take_buckets(&mut self, size: u32) -> Result<u32, Refusal> {
        let buckets = u64::from(self.store.buckets.in_use() + size);
        if size > 1 && buckets * Limits::BYTES_A_BUCKET > self.limits.bucket_memory {
            return Err(Refusal::BUCKET_MEMORY_LIMIT);
        }
        self.store.buckets.take(size).ok_or(Refusal::Full("bucket"))
    }

    fn new_hop(&mut self, way: &Way, table: TableKey) -> (AdjacencyId, HopId) {
        let hop = HopId(self.store.hops.take().expect("check_room came first"));
        (
            self.adjacencies.attach(&mut self.store, hop, way, table),
            hop,
        )
    }

    fn free_hop(&mut self, member: &Member) {
        let store = &mut self.store;
        self.adjacencies.detach(store, member.adjacency, member.hop);
    }
}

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

    /// Applies an id's new meaning to every table behind it.
    pub fn define(&mut self, id: NexthopId, spec: Spec) -> Result<(), Refusal> {
        let target = Target::Nexthop(id);
        let source = match self.find(&target) {
            Some(source) => return self.redefine(source, spec),
            None if spec.resilience.is_some() => self.add_source(Some(target), spec),
            None => return Ok(()),
        };
        let former = self.former.get(&id);
        let seed = former.map(|&set| self.table_of(set).label.key);
        let made = self.make_own_table(source, seed);
        self.remove_source_if_unused(source);
        made
    }

    fn redefine(&mut self, key: SourceKey, spec: Spec) -> Result<(), Refusal> {
        self.forget_checks();
        let source = &mut self.sources[key];
        let identity = match (source.spec.resilience, spec.resilience) {
            (Some(_), Some(_)) => Identity::Id,
            _ => Identity::Content,
        };
        let buckets = |spec: &Spec| spec.resilience.and_then(|named| named.buckets);
        let resized = buckets(&source.spec) != buckets(&spec);
        let displaced = source.own.take_if(|_| resized);
        source.spec = spec;

        let mut result = Ok(());
        for table in source.tables.clone() {
            result = result.and(self.refit(table, identity));
        }
        let source = &self.sources[key];
        if source.spec.resilience.is_some() && source.own.is_none() {
            result = result.and(self.make_own_table(key, source.tables.first().copied()));
        }
        if let Some(set) = displaced {
            self.release(set);
        }
        if resized && self.sources.contains(key) {
            self.merge_into_own(key);
        }
        result
    }

    fn refit(&mut self, key: TableKey, identity: Identity) -> Result<(), Refusal> {
        let Label { source, rule, .. } = self.tables[key].label;
        let settings = self.settings(source, rule);
        let (spec, table) = (&self.sources[source].spec, &mut self.tables[key]);
        let size = settings.grown_size(table.size() as u32, spec.members.len());
        let grows = size as usize != table.size();
        // A table with no room to grow still takes the new members.
        let grown = if grows {
            table.grow(&mut self.backing, size)
        } else {
            Ok(())
        };
        table.settings = settings;
        let replaced = table.replace(&mut self.backing, spec, identity);
        if grows {
            self.tables[key]
                .sets
                .iter()
                .for_each(|&set| self.publish(set));
        }
        self.track_balance(key);
        grown.and(replaced)
    }

    fn make_own_table(&mut self, key: SourceKey, seed: Option<TableKey>) -> Result<(), Refusal> {
        let size = self.settings(key, RuleId::GLOBAL).buckets.value;
        let table = self.add_table(key, RuleId::GLOBAL, size, seed)?;
        let pin = self.acquire(table, RuleId::GLOBAL, None)?;
        let source = &mut self.sources[key];
        source.tables.rotate_right(1);
        source.own = Some(pin);
        Ok(())
    }

    /// Returns whether routes still use the id, and so must be deleted.
    pub fn undefine(&mut self, id: NexthopId) -> bool {
        let Some(key) = self.by_target.remove(&Target::Nexthop(id)) else {
            return false;
        };
        self.sources[key].deleted = true;
        if let Some(pin) = self.sources[key].own.take() {
            self.release(pin);
        }
        self.sources.contains(key)
    }

    /// Cuts every source loose from its id, which a new connection may give another meaning.
    pub fn disown_ids(&mut self) {
        let is_id = |target: &Target, _: &mut SourceKey| matches!(target, Target::Nexthop(_));
        for (_, key) in self.by_target.extract_if(is_id).collect::<Vec<_>>() {
            let source = &mut self.sources[key];
            if let (Some(id), Some(pin)) = (source.id(), source.own.take()) {
                self.keep_as_former(id, pin);
            }
        }
    }

    pub fn keep_as_former(&mut self, id: NexthopId, pin: SetId) {
        if let Some(older) = self.former.insert(id, pin) {
            self.release(older);
        }
    }

    pub fn drop_former(&mut self) {
        for pin in std::mem::take(&mut self.former).into_values() {
            self.release(pin);
        }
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
