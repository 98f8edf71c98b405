//! Policy rules, which choose the table that a packet is looked up in.

use std::collections::BTreeMap;

use holdfast_fpm::{IfIndex, PolicyRule};

use super::Fib;
use crate::saved::InterfaceNames;
use crate::shared::{Garbage, Published, Steering};
use crate::{HopId, Refusal, Steered, Way};

/// A packet may be compared with all of them.
const MAX_RULES: usize = 4096;

struct Entry {
    to: Steered,
    stale: bool,
}

#[derive(Default)]
pub(crate) struct PolicyRules {
    all: BTreeMap<PolicyRule, Entry>,
    names: InterfaceNames,
    published: Published,
    is_outdated: bool,
    /// Counts the changes to the rules and to their interfaces.
    pub revision: u64,
}

impl PolicyRules {
    fn changed(&mut self) {
        (self.is_outdated, self.revision) = (true, self.revision + 1);
    }

    pub fn list(&self) -> Vec<PolicyRule> {
        self.all.keys().cloned().collect()
    }

    pub fn mark_stale(&mut self) {
        self.all.values_mut().for_each(|entry| entry.stale = true);
    }

    /// `None` if the rule names an interface that is not there.
    fn input_of(&self, rule: &PolicyRule) -> Option<Option<IfIndex>> {
        let Some(wanted) = &rule.input else {
            return Some(None);
        };
        let (&index, _) = self.names.iter().find(|&(_, name)| name == wanted)?;
        Some(Some(index))
    }
}

#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct RuleView<'a> {
    pub rule: &'a PolicyRule,
    /// It names an interface that is not there.
    pub detached: bool,
    pub stale: bool,
    /// What the workers have routed by it.
    pub packets: u64,
    pub bytes: u64,
}

impl Fib {
    /// Rules name their interfaces.
    pub fn set_interface_names(&mut self, names: InterfaceNames) {
        if names != self.rules.names {
            self.rules.names = names;
            self.rules.changed();
        }
    }

    pub fn interface_names(&self) -> &InterfaceNames {
        &self.rules.names
    }

    /// In the order in which they apply.
    pub fn policy_rules(&self) -> impl Iterator<Item = RuleView<'_>> {
        let store = &self.groups.backing.store;
        self.rules.all.iter().map(|(rule, entry)| RuleView {
            rule,
            detached: self.rules.input_of(rule).is_none(),
            stale: entry.stale,
            packets: store.packets(entry.to.counters[0]),
            bytes: store.packets(entry.to.counters[1]),
        })
    }

    /// It advances whenever [`Self::policy_rules`] may list other rules, or others as detached.
    pub fn rules_revision(&self) -> u64 {
        self.rules.revision
    }

    pub(crate) fn add_rule(&mut self, rule: &PolicyRule) -> Result<(), Refusal> {
        if let Some(entry) = self.rules.all.get_mut(rule) {
            entry.stale = false;
            return Ok(());
        }
        if self.rules.all.len() == MAX_RULES || self.groups.backing.store.hops.available() < 2 {
            return Err(Refusal::Full("policy rule"));
        }
        let roots = self.open_table(rule.table)?;
        let hops = &mut self.groups.backing.store.hops;
        let counters = [(); 2].map(|()| HopId(hops.take().expect("two are available")));
        let backing = &mut self.groups.backing;
        for hop in counters {
            // What they count is no member's.
            (backing.adjacencies.ledger).assign(&backing.store, hop, &Way::Local);
        }
        let (to, stale) = (Steered { roots, counters }, false);
        self.rules.all.insert(rule.clone(), Entry { to, stale });
        self.rules.changed();
        Ok(())
    }

    pub(super) fn delete_rule(&mut self, rule: &PolicyRule) {
        if let Some(entry) = self.rules.all.remove(rule) {
            for counter in entry.to.counters {
                self.groups.backing.store.retire(Garbage::Hop(counter));
            }
            self.rules.changed();
        }
    }

    pub(super) fn sweep_rules(&mut self) {
        let stale = self.policy_rules().filter(|it| it.stale);
        for rule in Vec::from_iter(stale.map(|it| it.rule.clone())) {
            self.delete_rule(&rule);
        }
    }

    pub(super) fn publish_rules(&mut self) {
        if !std::mem::take(&mut self.rules.is_outdated) {
            return;
        }
        let rules = &self.rules;
        let attached = rules.all.iter().filter_map(|(rule, entry)| {
            Some(Steering::words(rule, rules.input_of(rule)?, entry.to))
        });
        let words: Vec<_> = attached.flatten().collect();
        let store = &mut self.groups.backing.store;
        if !self
            .rules
            .published
            .replace(store, |shared| &shared.rules, &words)
        {
            self.refusals.push(Refusal::Full("policy rule"));
        }
    }
}
