//! Puts every table and leaf under new policies.

use super::member::Identity;
use super::{Groups, Policies, TableKey};
use crate::members::MemberNames;
use crate::policy::PolicyId;
use crate::{LeafId, Mode, Policy, Refusal};

impl Groups {
    /// Each keeps the policy that now covers its old policy's prefix.
    pub fn set_policies(&mut self, policies: Policies, policy: &Policy) -> Vec<Refusal> {
        self.max_extra_tables = policy.max_extra_tables;
        let names = MemberNames::new(&policy.members);
        let has_new_names =
            std::mem::replace(&mut self.resources.names, names) != self.resources.names;
        let old = std::mem::replace(&mut self.policies, policies);
        let heir = self.policies.heirs(&old);
        let mut leaves: Vec<LeafId> = Vec::new();
        for (_, table) in &mut self.tables {
            table.header.policy = heir(table.header.policy);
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
        for &leaf in &leaves {
            let policy = &mut self.leaves[leaf.0 as usize].policy;
            *policy = heir(*policy);
            match self.policies.profile(*policy) {
                0 => under_global.push(leaf),
                _ => self.publish(leaf),
            }
        }
        shared.set_profile(0, global);
        under_global.into_iter().for_each(|leaf| self.publish(leaf));

        let is_outdated = |table: &super::BucketTable| {
            table.settings != self.settings(table.header.path_list, table.header.policy)
                || has_new_names && table.settings.mode.value == Mode::Consistent
        };
        let outdated = self.tables.iter().filter(|(_, table)| is_outdated(table));
        let outdated: Vec<_> = outdated.map(|(key, _)| key).collect();
        let refit = |key| self.renew(key).err();
        let mut refusals: Vec<_> = outdated.into_iter().filter_map(refit).collect();
        refusals.extend(self.sort_leaves(leaves).err());
        refusals
    }

    /// Takes the replace step again, with the path list's present members.
    pub(super) fn renew(&mut self, key: TableKey) -> Result<(), Refusal> {
        match self.path_lists[self.tables[key].header.path_list]
            .spec
            .resilience
        {
            Some(_) => self.refit(key, Identity::Id),
            None => self.refit(key, Identity::Content),
        }
    }
}
