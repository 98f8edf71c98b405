//! Puts every table and leaf under new policies.

use super::table::Identity;
use super::{Groups, Policies};
use crate::policy::PolicyId;
use crate::{LeafId, Refusal};

impl Groups {
    /// Each keeps the policy that now covers its old policy's prefix.
    pub fn set_policies(&mut self, policies: Policies, max_extra_tables: usize) -> Vec<Refusal> {
        self.max_extra_tables = max_extra_tables;
        let old = std::mem::replace(&mut self.policies, policies);
        let heirs = old.ids().map(|id| {
            old.prefix(id)
                .map_or(PolicyId::GLOBAL, |it| self.policies.covering(&it))
        });
        let heirs: Vec<_> = heirs.collect();
        let mut leaves: Vec<LeafId> = Vec::new();
        for (_, table) in &mut self.tables {
            table.header.policy = heirs[table.header.policy.index()];
            table.moves.clear();
            leaves.extend(&table.leaves);
        }

        leaves.iter().for_each(|&leaf| self.note_leaf(leaf));

        // Leaves that get a hash of their own go first, so that no flow sees a third hash.
        let (global, others) = (
            self.policies.settings(PolicyId::GLOBAL).hash(),
            self.policies.own_profiles(),
        );
        let shared = &self.resources.store.shared;
        others.for_each(|(index, profile)| shared.set_profile(index, profile));
        let mut under_global = Vec::new();
        for leaf in leaves {
            let policy = &mut self.leaves[leaf.0 as usize].policy;
            *policy = heirs[policy.index()];
            match self.policies.profile(*policy) {
                0 => under_global.push(leaf),
                _ => self.publish(leaf),
            }
        }
        shared.set_profile(0, global);
        under_global.into_iter().for_each(|leaf| self.publish(leaf));

        let is_outdated = |table: &super::BucketTable| {
            table.settings != self.settings(table.header.path_list, table.header.policy)
        };
        let outdated = self.tables.iter().filter(|(_, table)| is_outdated(table));
        let outdated: Vec<_> = outdated.map(|(key, _)| key).collect();
        let refit = |key| {
            let identity = match self.path_list_with(key).spec.resilience {
                Some(_) => Identity::Id,
                None => Identity::Content,
            };
            self.refit(key, identity).err()
        };
        outdated.into_iter().filter_map(refit).collect()
    }

    fn path_list_with(&self, table: super::TableKey) -> &super::PathList {
        &self.path_lists[self.tables[table].header.path_list]
    }
}
