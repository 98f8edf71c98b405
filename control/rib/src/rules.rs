//! Policy rules. One stands as long as any origin wants it.

use holdfast_fpm::PolicyRule;

use crate::{Origin, Rib};

impl Rib {
    pub fn announce_rule(&mut self, rule: PolicyRule, origin: Origin) {
        let is_new = !self.rules.contains_key(&rule);
        self.rules.entry(rule.clone()).or_default().insert(origin);
        if is_new {
            self.note_rule_change(&rule);
        }
    }

    /// Returns whether the origin had such a rule.
    pub fn withdraw_rule(&mut self, rule: &PolicyRule, origin: Origin) -> bool {
        let Some(origins) = self.rules.get_mut(rule) else {
            return false;
        };
        let found = origins.remove(&origin);
        if origins.is_empty() {
            self.rules.remove(rule);
            self.note_rule_change(rule);
        }
        found
    }

    pub fn rule_count(&self) -> usize {
        self.rules.len()
    }

    pub fn rules_from(&self, origin: Origin) -> Vec<PolicyRule> {
        let own = self.rules.iter().filter(|it| it.1.contains(&origin));
        own.map(|(rule, _)| rule.clone()).collect()
    }
}
