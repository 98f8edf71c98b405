//! Path lists with the same members share a table, until one of them changes.
//!
//! After a reconnection the RIB sends every route again under new ids. Each route then gets a leaf
//! that joins its new path list to its old table, and no table is copied.

use std::hash::BuildHasher;

use foldhash::HashMap;

use super::member::Identity;
use super::{BucketTable, Groups, PathListKey, PathListSpec, TableKey};
use crate::adjacencies::AdjacencyId;
use crate::policy::PolicyId;
use crate::{LeafId, Refusal};

/// The weight of each distinct next hop.
#[derive(PartialEq, Eq)]
pub(super) struct Weights(HashMap<AdjacencyId, u32>);

impl FromIterator<(AdjacencyId, u32)> for Weights {
    fn from_iter<T: IntoIterator<Item = (AdjacencyId, u32)>>(members: T) -> Self {
        let mut weights = HashMap::default();
        for (adjacency, weight) in members {
            *weights.entry(adjacency).or_default() += weight;
        }
        Self(weights)
    }
}

impl Weights {
    pub fn of(table: &BucketTable) -> Self {
        let members = table.listed_members();
        members.map(|it| (it.adjacency, it.weight)).collect()
    }

    /// The same in any order.
    pub fn digest(&self) -> u64 {
        let hasher = foldhash::quality::FixedState::default();
        let hashes = self.0.iter().map(|member| hasher.hash_one(member));
        hashes.fold(0, u64::wrapping_add)
    }
}

impl Groups {
    /// `None` if no table has one of its next hops.
    pub(super) fn weights(&self, spec: &PathListSpec) -> Option<Weights> {
        let find = |next_hop| self.resources.adjacencies.find(next_hop);
        let members = spec.members.iter();
        (members.map(|it| Some((find(&it.next_hop)?, it.weight.max(1).into())))).collect()
    }

    /// Whether the table, just as it is, could be one of this path list's for routes under `policy`.
    pub(super) fn can_share(
        &self,
        key: TableKey,
        path_list: PathListKey,
        policy: PolicyId,
    ) -> bool {
        let (table, spec) = (&self.tables[key], &self.path_lists[path_list].spec);
        let named = self.path_lists[table.header.path_list].spec.resilience;
        named == spec.resilience
            && table.settings == self.settings(path_list, table.header.policy)
            && self.may_stay(table, path_list, policy)
            && self.weights(spec) == Some(Weights::of(table))
    }

    /// Whether routes under `policy` that use the table may go on doing so. Networks that a state
    /// file has on one table with hosts stay there, as handover harms them less than a copy would.
    pub(super) fn may_stay(
        &self,
        table: &BucketTable,
        path_list: PathListKey,
        policy: PolicyId,
    ) -> bool {
        self.suits(table, path_list, policy) || policy.for_hosts() == Some(table.header.policy)
    }

    /// Whether the table is one of this path list's.
    pub(super) fn belongs_to(&self, table: &BucketTable, path_list: PathListKey) -> bool {
        let mut leaves = self.leaves_of(table);
        table.header.path_list == path_list || leaves.any(|leaf| leaf.path_list == path_list)
    }

    pub(super) fn is_shared(&self, table: &BucketTable) -> bool {
        let mut leaves = self.leaves_of(table);
        leaves.any(|leaf| leaf.path_list != table.header.path_list)
    }

    /// Comes before a leaf of `path_list` is added to the table.
    pub(super) fn enlist(&mut self, key: TableKey, path_list: PathListKey) {
        if !self.belongs_to(&self.tables[key], path_list) {
            self.path_lists[path_list].tables.push(key);
            self.listings += 1;
        }
    }

    /// Comes after a leaf of `path_list` has left the table.
    pub(super) fn delist(&mut self, key: TableKey, path_list: PathListKey) {
        let leaves = self.tables[key].leaves.iter();
        let mut users = leaves.map(|leaf| self.leaves[leaf.0 as usize].path_list);
        if users.clone().any(|it| it == path_list) {
            return;
        }
        match users.next_back() {
            None => self.remove_table(key),
            Some(heir) if self.tables[key].header.path_list == path_list => self.rename(key, heir),
            Some(_) => {}
        }
        self.strike_off(key, path_list);
    }

    pub(super) fn strike_off(&mut self, key: TableKey, path_list: PathListKey) {
        let Some(list) = self.path_lists.get_mut(path_list) else {
            return;
        };
        if let Some(position) = list.tables.iter().rposition(|&it| it == key) {
            list.tables.remove(position);
            self.listings -= 1;
            self.remove_path_list_if_unused(path_list);
        }
    }

    /// Gives the table, and its members, the ids that one of its path lists has for them.
    pub(super) fn rename(&mut self, key: TableKey, path_list: PathListKey) {
        let (table, adjacencies) = (&mut self.tables[key], &self.resources.adjacencies);
        let mut by_content: HashMap<_, Vec<_>> = HashMap::default();
        for member in self.path_lists[path_list].spec.members.iter().rev() {
            let content = adjacencies.find(&member.next_hop);
            by_content.entry(content).or_default().push(member);
        }
        for member in &mut table.members {
            if let Some(named) = by_content
                .get_mut(&Some(member.adjacency))
                .and_then(Vec::pop)
            {
                (member.id, member.next_hop) = (named.id, named.next_hop.clone());
            }
        }
        table.header.path_list = path_list;
        self.resources.touch_table(table.header);
    }

    /// Points a leaf at another table, and so moves all its routes in one store.
    pub(super) fn repoint(&mut self, leaf: LeafId, to: TableKey) {
        let (from, path_list) = {
            let leaf = &self.leaves[leaf.0 as usize];
            (leaf.table, leaf.path_list)
        };
        if from != to {
            self.enlist(to, path_list);
            self.leaves[leaf.0 as usize].table = to;
            self.tables[to].leaves.push(leaf);
            self.tables[from].leaves.retain(|&other| other != leaf);
            self.publish(leaf);
            self.note_leaf(leaf);
            self.resources.touch(from);
            self.resources.touch(to);
            self.delist(from, path_list);
        }
    }

    /// For a path list that has changed: its routes leave a shared table for a copy.
    pub(super) fn unshare(&mut self, key: TableKey, path_list: PathListKey) -> Result<(), Refusal> {
        self.tables[key].collect_stalls(&mut self.resources);
        let table = &self.tables[key];
        let (policy, mut leaves) = (table.header.policy, table.leaves.clone());
        let size = self.size_for(path_list, policy, table.size());
        let copy = self.add_table(path_list, policy, size, Some(key))?;
        leaves.retain(|leaf| self.leaves[leaf.0 as usize].path_list == path_list);
        leaves.into_iter().for_each(|leaf| self.repoint(leaf, copy));
        self.put_own_table_first(path_list);
        Ok(())
    }

    /// Changes a table in place for another path list, where there is no room for a copy. Returns
    /// whether it could: all its routes must be about to move there, and `movers` are.
    pub fn convert(&mut self, key: TableKey, to: (PathListKey, PolicyId), movers: u64) -> bool {
        let ((path_list, policy), table) = (to, &self.tables[key]);
        let (size, spec) = (table.size() as u32, &self.path_lists[path_list].spec);
        let leaves = self.leaves_of(table);
        if leaves.map(|it| u64::from(it.references)).sum::<u64>() > movers
            || self.size_for(path_list, policy, table.size()) != size
            || self.resources.check_room(spec.members.len()).is_err()
        {
            return false;
        }
        self.enlist(key, path_list);
        let header = &mut self.tables[key].header;
        (header.path_list, header.policy) = (path_list, policy);
        self.refit(key, Identity::Content).is_ok()
    }
}
