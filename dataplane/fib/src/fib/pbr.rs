//! Policy rules, and the names of the interfaces that they match.

use holdfast_fpm::PolicyRule;

use super::Fib;
use crate::interface::InterfaceNames;
use crate::{Refusal, RuleView};

impl Fib {
    pub fn set_interface_names(&mut self, names: InterfaceNames) {
        self.rules.set_names(names.clone());
        let tables = self.groups.resources.adjacencies.set_names(names);
        self.groups.resettle(tables);
    }

    pub fn interface_names(&self) -> &InterfaceNames {
        &self.rules.names
    }

    /// In the order in which they apply.
    pub fn policy_rules(&self) -> impl Iterator<Item = RuleView<'_>> {
        self.rules.views(&self.groups.resources.store)
    }

    /// It advances whenever [`Self::policy_rules`] may list other rules, or others as detached.
    pub fn rules_revision(&self) -> u64 {
        self.rules.revision
    }

    pub(super) fn add_rule(&mut self, rule: &PolicyRule) -> Result<(), Refusal> {
        let resources = &mut self.groups.resources;
        (self.rules).add(
            &mut resources.store,
            &mut resources.adjacencies.tables,
            rule,
        )
    }
}
