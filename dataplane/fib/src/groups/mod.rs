//! From what routes name to the bucket tables that they use.
//!
//! A *path list* is what a route names: a next-hop id, or inline paths. It has one or more *bucket
//! tables*, because a table belongs to the routes that brought it, not to an id. A *leaf* stands in
//! the trie for a table. Tables merge by repointing their leaves, so no change here visits a route.
//!
//! ```text
//! routes           leaves     bucket tables               path lists
//! 192.0.2.0/25   --+
//! 192.0.2.128/25 --+--> 7 --> [A B C A B C A B] --+
//!                                                 +-----> id 10: A, B, C
//! 203.0.113.0/24 -----> 9 --> [A A B B C C A C] --+
//! ```
//!
//! Here 203.0.113.0/24 was on id 11, with `[A A B B C C D D]`, until the RIB withdrew D and moved it
//! to id 10. The table that id 10 had would have moved its flows on A, B and C too. So it got a copy
//! of its old table, in which only D's two buckets changed. Once the buckets in which the two tables
//! differ are idle, leaf 9 is pointed at the first table, and the second is freed.
//!
//! A single path is a table of one bucket. Its stamp says whether the path carries traffic, and it
//! grows like any other table.

mod balance;
mod census;
mod consistent;
mod deleted;
mod follow;
mod handover;
mod homes;
mod ids;
mod leaves;
mod member;
mod reload;
mod resources;
mod restore;
mod sharing;
mod spec;
mod table;
mod upkeep;
mod vetting;

use std::io;

use foldhash::{HashMap, HashSet};
use holdfast_fpm::{NexthopId, Target};
use slab::Slab;

use crate::adjacencies::{Adjacencies, distinct};
use crate::changes::TableKey;
use crate::members::MemberNames;
use crate::policy::{Policies, PolicyId};
use crate::shared::Store;
use crate::{Handover, LeafId, Limits, Policy, Refusal, Settings, Time};
use leaves::Leaf;
pub(crate) use member::Member;
pub use resources::Migrations;
pub(crate) use resources::Resources;
pub use spec::{MemberSpec, PathListSpec};
pub(crate) use table::BucketTable;
use table::TableHeader;

pub(crate) type PathListKey = usize;

pub(crate) struct PathList {
    /// `None` for the router's own addresses.
    pub target: Option<Target>,
    pub spec: PathListSpec,
    /// The resilient group's own table first, if there is one, and then the oldest.
    pub tables: Vec<TableKey>,
    /// A reference that keeps a resilient group's own table alive without routes.
    pub own: Option<LeafId>,
    /// The RIB deleted the id, so its routes must go.
    pub deleted: bool,
}

impl PathList {
    pub fn id(&self) -> Option<NexthopId> {
        match self.target {
            Some(Target::Nexthop(id)) => Some(id),
            _ => None,
        }
    }
}

pub(crate) struct Groups {
    pub resources: Resources,
    pub policies: Policies,
    pub path_lists: Slab<PathList>,
    pub tables: Slab<BucketTable>,
    pub unbalanced: HashSet<TableKey>,
    /// The tables that have buckets with pins, or withdrawn members.
    pub handing_over: HashSet<TableKey>,
    /// While this is `Some`, tables wait in it for their replace step.
    pub unsettled: Option<Vec<TableKey>>,
    pub cap_hits: u64,
    /// The path lists that are lists of paths.
    pub inline_path_lists: u64,
    by_target: HashMap<Target, PathListKey>,
    /// The own tables of an earlier connection's resilient groups, for a replay to continue.
    former: HashMap<NexthopId, LeafId>,
    /// Their ids, by the digest of their members.
    former_by_content: HashMap<u64, Vec<NexthopId>>,
    deleted: deleted::Deleted,
    /// The sum of the path lists' numbers of tables.
    listings: usize,
    census: census::Census,
    leaves: Vec<Leaf>,
    max_extra_tables: usize,
    serials: u64,
    leaf_serials: u64,
    /// Advances whenever a table's buckets may have changed under a remembered move.
    generation: u64,
    merging: upkeep::Merging,
}

impl Groups {
    pub fn new(store: Store, policies: Policies, policy: &Policy) -> io::Result<Self> {
        Ok(Self {
            census: census::Census::new(store.own_reader()?, store.pins.in_use() > 0),
            resources: Resources {
                store,
                adjacencies: Adjacencies::default(),
                migrations: Migrations::default(),
                stalls: Default::default(),
                drains: Default::default(),
                names: MemberNames::new(&policy.members),
                census: 0,
                awaiting: 0,
                now: Time::default(),
                tick: Time::default().tick(),
                limits: Limits::default(),
                touched: None,
                has_urgent_changes: false,
                changes: None,
                patience: None,
                proposals: 0,
            },
            policies,
            path_lists: Slab::new(),
            tables: Slab::new(),
            unbalanced: HashSet::default(),
            handing_over: HashSet::default(),
            unsettled: None,
            cap_hits: 0,
            inline_path_lists: 0,
            by_target: HashMap::default(),
            former: HashMap::default(),
            former_by_content: HashMap::default(),
            deleted: deleted::Deleted::new(),
            listings: 0,
            leaves: Vec::new(),
            max_extra_tables: policy.max_extra_tables,
            serials: 0,
            leaf_serials: 0,
            generation: 0,
            merging: upkeep::Merging::default(),
        })
    }

    /// Workers stamp buckets all the time, so what was checked before this is checked again.
    pub fn advance(&mut self, now: Time) {
        if now > self.resources.now {
            (self.resources.now, self.resources.tick) = (now, now.tick());
            self.forget_checks();
        }
    }

    pub fn forget_checks(&mut self) {
        self.generation += 1;
    }

    pub fn find(&self, target: &Target) -> Option<PathListKey> {
        self.by_target.get(target).copied()
    }

    /// The path list lives until its last table goes, so the caller makes one next.
    pub fn add_path_list(&mut self, target: Option<Target>, spec: PathListSpec) -> PathListKey {
        self.inline_path_lists += u64::from(matches!(target, Some(Target::Paths(_))));
        let key = self.path_lists.insert(PathList {
            target: target.clone(),
            spec,
            tables: Vec::new(),
            own: None,
            deleted: false,
        });
        self.by_target.extend(target.map(|target| (target, key)));
        key
    }

    pub fn table_of(&self, leaf: LeafId) -> &BucketTable {
        &self.tables[self.leaves[leaf.0 as usize].table]
    }

    pub fn path_list_of(&self, leaf: LeafId) -> &PathList {
        &self.path_lists[self.leaves[leaf.0 as usize].path_list]
    }

    /// A resilient group's own table serves routes under any policy, each with its own hash.
    pub fn settings_of(&self, leaf: LeafId) -> Settings {
        let leaf = &self.leaves[leaf.0 as usize];
        self.settings(leaf.path_list, leaf.policy)
    }

    pub fn has_host_routes(&self, table: &BucketTable) -> bool {
        let mut leaves = self.leaves_of(table);
        leaves.any(|it| it.policy.is_for_hosts() && it.references > it.reserved)
    }

    fn settings(&self, path_list: PathListKey, policy: PolicyId) -> Settings {
        let by_policy = self.policies.settings(policy);
        let resilience = self.path_lists[path_list].spec.resilience;
        let mut settings = resilience.map_or(by_policy, |named| by_policy.of_group(named));
        // No bucket is then ever busy.
        if settings.idle_timer.value.is_zero() {
            settings.handover.value = Handover::Off;
        }
        settings
    }

    /// The size of a table for this path list and policy that continues one of `old_size`.
    fn size_for(&self, path_list: PathListKey, policy: PolicyId, old_size: usize) -> u32 {
        let members = self.path_lists[path_list].spec.members.len();
        (self.settings(path_list, policy)).grown_size(old_size as u32, members)
    }

    pub fn route_count(&self, table: &BucketTable) -> u64 {
        let leaves = self.leaves_of(table);
        leaves
            .map(|it| u64::from(it.references - it.reserved))
            .sum()
    }

    /// Whether it is a resilient group's own table.
    fn is_own(&self, table: &BucketTable) -> bool {
        (table.leaves.iter()).any(|&leaf| self.path_list_of(leaf).own == Some(leaf))
    }

    /// The same, now or on an earlier connection.
    pub fn is_or_was_own(&self, table: &BucketTable) -> bool {
        let is_former = |&leaf: &LeafId| {
            let id = self.path_list_of(leaf).id();
            id.and_then(|id| self.former.get(&id)) == Some(&leaf)
        };
        self.is_own(table) || table.leaves.iter().any(is_former)
    }

    /// Whether routes under `policy` may use the table. Those that behave as in Linux differ only
    /// in their hash, which is the leaf's.
    fn suits(&self, table: &BucketTable, path_list: PathListKey, policy: PolicyId) -> bool {
        let is_as_in_linux = |policy: PolicyId| {
            policy.route().is_none()
                && self.settings(path_list, policy).handover.value == Handover::Off
        };
        table.header.policy == policy
            || self.path_lists[path_list].spec.resilience.is_some()
                && is_as_in_linux(policy)
                && is_as_in_linux(table.header.policy)
    }

    pub fn extra_tables(&self) -> usize {
        self.listings.saturating_sub(self.path_lists.len())
    }

    fn add_table(
        &mut self,
        path_list: PathListKey,
        policy: PolicyId,
        size: u32,
        seed: Option<TableKey>,
    ) -> Result<TableKey, Refusal> {
        self.serials += 1;
        let header = TableHeader {
            key: self.tables.vacant_key(),
            serial: self.serials,
            path_list,
            policy,
        };
        let (settings, spec) = (
            self.settings(path_list, policy),
            &self.path_lists[path_list].spec,
        );
        let seed = seed.map(|seed| &self.tables[seed]);
        let table = BucketTable::new(&mut self.resources, header, settings, size, spec, seed)?;
        self.tables.insert(table);
        self.path_lists[path_list].tables.push(header.key);
        self.listings += 1;
        self.track_balance(header.key);
        Ok(header.key)
    }

    fn remove_table(&mut self, key: TableKey) {
        let table = self.tables.remove(key);
        let path_list = table.header.path_list;
        table.free(&mut self.resources);
        self.unbalanced.remove(&key);
        self.handing_over.remove(&key);
        self.strike_off(key, path_list);
    }

    pub fn remove_path_list_if_unused(&mut self, key: PathListKey) {
        if self
            .path_lists
            .get(key)
            .is_some_and(|it| it.tables.is_empty())
            && let Some(target) = self.path_lists.remove(key).target
        {
            self.inline_path_lists -= u64::from(matches!(target, Target::Paths(_)));
            if self.find(&target) == Some(key) {
                self.by_target.remove(&target);
            }
        }
    }

    /// Notes whether a table needs upkeep.
    pub fn track_balance(&mut self, key: TableKey) {
        if self.tables[key].is_handing_over() {
            self.handing_over.insert(key);
        }
        match self.tables[key].unbalanced_since {
            Some(_) => self.unbalanced.insert(key),
            None => self.unbalanced.remove(&key),
        };
    }

    /// Takes the replace step in tables where a member died, revived or was drained.
    pub fn resettle(&mut self, tables: Vec<TableKey>) {
        if let Some(waiting) = &mut self.unsettled {
            return waiting.extend(tables);
        }
        self.forget_checks();
        for key in distinct(tables) {
            if let Some(table) = self.tables.get_mut(key) {
                table.collect_stalls(&mut self.resources);
                table.settle(&mut self.resources);
                self.track_balance(key);
            }
        }
    }
}
