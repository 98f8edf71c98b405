//! Leaves: each stands in the trie for the routes of one table, path list, policy and MTU.

use std::sync::atomic::Ordering::Relaxed;

use super::{BucketTable, Groups, PathListKey, TableKey};
use crate::policy::PolicyId;
use crate::shared::Garbage;
use crate::{Destination, LeafHandle, LeafId, Refusal, Selector};

#[derive(Clone, Copy)]
pub(super) struct Leaf {
    /// Tells the leaf from a later one with the same id.
    pub serial: u64,
    pub table: TableKey,
    pub path_list: PathListKey,
    pub policy: PolicyId,
    /// Of the routes themselves. Routes share a table whatever their MTU.
    pub mtu: Option<u16>,
    pub references: u32,
    /// Those of the references that are no route's.
    pub reserved: u32,
    /// The last route to come, which may have gone again.
    pub sample: Option<Destination>,
}

impl Groups {
    /// Takes a reference to a leaf for `table`.
    pub(super) fn acquire(
        &mut self,
        table: TableKey,
        (path_list, policy): (PathListKey, PolicyId),
        mtu: Option<u16>,
    ) -> Result<LeafId, Refusal> {
        let mut leaves = self.tables[table].leaves.iter().copied();
        let is_alike = |it: &Leaf| (it.path_list, it.policy, it.mtu) == (path_list, policy, mtu);
        if let Some(leaf) = leaves.find(|leaf| is_alike(&self.leaves[leaf.0 as usize])) {
            return Ok(self.acquire_again(leaf));
        }
        let index = self.resources.store.leaves.take();
        let leaf = LeafId(index.ok_or(Refusal::Full("next-hop"))?);
        self.leaf_serials += 1;
        let new = Leaf {
            serial: self.leaf_serials,
            table,
            path_list,
            policy,
            mtu,
            references: 1,
            reserved: 0,
            sample: None,
        };
        self.leaves
            .resize(self.leaves.len().max(leaf.0 as usize + 1), new);
        self.leaves[leaf.0 as usize] = new;
        // The latest path list names a shared table, since the others are mostly on their way out.
        if !self.belongs_to(&self.tables[table], path_list) {
            self.enlist(table, path_list);
            self.rename(table, path_list);
        }
        self.tables[table].leaves.push(leaf);
        self.resources.touch(table);
        self.publish(leaf);
        Ok(leaf)
    }

    pub(super) fn leaves_of(&self, table: &BucketTable) -> impl Iterator<Item = &Leaf> {
        table.leaves.iter().map(|it| &self.leaves[it.0 as usize])
    }

    pub fn handle(&self, leaf: LeafId) -> LeafHandle {
        let serial = self.leaves[leaf.0 as usize].serial;
        LeafHandle { serial, leaf }
    }

    pub fn has_leaf(&self, handle: LeafHandle) -> bool {
        let leaf = self.leaves.get(handle.leaf.0 as usize);
        leaf.is_some_and(|leaf| leaf.serial == handle.serial && leaf.references > 0)
    }

    /// For a leaf that goes, or gets another table or hash.
    pub(super) fn note_leaf(&mut self, leaf: LeafId) {
        let handle = self.handle(leaf);
        if let Some(changes) = &mut self.resources.changes {
            changes.leaves.push(handle);
        }
    }

    pub fn note_route(&mut self, leaf: LeafId, key: &Destination) {
        self.leaves[leaf.0 as usize].sample = Some(*key);
    }

    pub fn sample_route(&self, leaf: LeafId) -> Option<Destination> {
        self.leaves[leaf.0 as usize].sample
    }

    pub fn acquire_again(&mut self, leaf: LeafId) -> LeafId {
        self.leaves[leaf.0 as usize].references += 1;
        leaf
    }

    /// Takes a reference that is no route's.
    pub fn reserve(&mut self, leaf: LeafId) -> LeafId {
        self.leaves[leaf.0 as usize].reserved += 1;
        self.acquire_again(leaf)
    }

    pub fn unreserve(&mut self, leaf: LeafId) {
        self.leaves[leaf.0 as usize].reserved -= 1;
        self.release(leaf);
    }

    /// As [`Self::acquire`], for a reference that is no route's.
    pub(super) fn reserve_table(
        &mut self,
        table: TableKey,
        user: (PathListKey, PolicyId),
    ) -> Result<LeafId, Refusal> {
        let leaf = self.acquire(table, user, None)?;
        self.leaves[leaf.0 as usize].reserved += 1;
        Ok(leaf)
    }

    pub fn release(&mut self, leaf: LeafId) {
        let Leaf {
            table,
            path_list,
            references,
            ..
        } = &mut self.leaves[leaf.0 as usize];
        *references -= 1;
        if *references == 0 {
            let (key, path_list) = (*table, *path_list);
            self.note_leaf(leaf);
            self.resources.store.retire(Garbage::Leaf(leaf));
            self.tables[key].leaves.retain(|&other| other != leaf);
            self.delist(key, path_list);
        }
    }

    pub(super) fn publish(&self, leaf: LeafId) {
        let Leaf {
            table, policy, mtu, ..
        } = self.leaves[leaf.0 as usize];
        let table = &self.tables[table];
        let selector = Selector::new(
            table.base,
            table.size() as u32,
            self.policies.profile(policy),
        );
        let shared = &self.resources.store.shared;
        let Some(mtu) = mtu else {
            return shared.set_selector(leaf, selector);
        };
        shared.route_mtus[leaf.0 as usize].store(mtu.into(), Relaxed);
        shared.set_selector(leaf, selector.with_mtu());
    }
}
