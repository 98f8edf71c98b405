//! Puts every table and leaf under new rules.

use super::table::Identity;
use super::{Groups, Rules};
use crate::policy::RuleId;
use crate::{Refusal, SetId};

impl Groups {
    /// Each keeps the rule that now covers its old rule's prefix.
    pub fn set_rules(&mut self, rules: Rules, max_extra_tables: usize) -> Vec<Refusal> {
        self.max_extra_tables = max_extra_tables;
        let old = std::mem::replace(&mut self.rules, rules);
        let heirs = old.ids().map(|id| {
            old.prefix(id)
                .map_or(RuleId::GLOBAL, |it| self.rules.covering(&it))
        });
        let heirs: Vec<_> = heirs.collect();
        let mut sets: Vec<SetId> = Vec::new();
        for (_, table) in &mut self.tables {
            table.label.rule = heirs[table.label.rule.index()];
            table.moves.clear();
            sets.extend(&table.sets);
        }

        sets.iter().for_each(|&set| self.note_leaf(set));

        // Leaves that get a hash of their own go first, so that no flow sees a third hash.
        let (global, others) = (
            self.rules.settings(RuleId::GLOBAL).hash(),
            self.rules.own_profiles(),
        );
        let shared = &self.backing.store.shared;
        others.for_each(|(index, profile)| shared.set_profile(index, profile));
        let mut under_global = Vec::new();
        for set in sets {
            let rule = &mut self.sets[set.0 as usize].rule;
            *rule = heirs[rule.index()];
            match self.rules.profile(*rule) {
                0 => under_global.push(set),
                _ => self.publish(set),
            }
        }
        shared.set_profile(0, global);
        under_global.into_iter().for_each(|set| self.publish(set));

        let is_outdated = |table: &super::Table| {
            table.settings != self.settings(table.label.source, table.label.rule)
        };
        let outdated = self.tables.iter().filter(|(_, table)| is_outdated(table));
        let outdated: Vec<_> = outdated.map(|(key, _)| key).collect();
        let refit = |key| {
            let identity = match self.source_with(key).spec.resilience {
                Some(_) => Identity::Id,
                None => Identity::Content,
            };
            self.refit(key, identity).err()
        };
        outdated.into_iter().filter_map(refit).collect()
    }

    fn source_with(&self, table: super::TableKey) -> &super::Source {
        &self.sources[self.tables[table].label.source]
    }
}
