//! A feed's policy rules.

use std::collections::BTreeSet;

use holdfast_fpm::{Message, PolicyRule};

use crate::state::RibState;

#[derive(Default)]
pub struct RuleFeed {
    dirty: BTreeSet<PolicyRule>,
    /// Those that are sent when this pass over the routes ends, and so after their tables' routes.
    /// The flag sorts a rule last.
    due: BTreeSet<(bool, PolicyRule)>,
    sent: BTreeSet<PolicyRule>,
}

impl RuleFeed {
    pub fn new(state: &RibState) -> Self {
        Self {
            due: state.rules.keys().map(|it| (false, it.clone())).collect(),
            ..Self::default()
        }
    }

    pub fn pending(&self) -> usize {
        self.dirty.len() + self.due.len()
    }

    pub fn note_change(&mut self, state: &RibState, rule: &PolicyRule) {
        for goes_last in [false, true] {
            self.due.remove(&(goes_last, rule.clone()));
        }
        match state.rules.contains_key(rule) != self.sent.contains(rule) {
            true => self.dirty.insert(rule.clone()),
            false => self.dirty.remove(rule),
        };
    }

    /// A dataplane gets additions before deletions, so that no packet misses both rules. Linux gets
    /// deletions first, since it takes a rule that only matches more for a duplicate.
    pub fn begin_pass(&mut self, linux: bool) {
        for rule in std::mem::take(&mut self.dirty) {
            let goes_last = self.sent.contains(&rule) != linux;
            self.due.insert((goes_last, rule));
        }
    }

    pub fn next(&mut self) -> Option<Message> {
        let (_, rule) = self.due.pop_first()?;
        if self.sent.remove(&rule) {
            return Some(Message::DeleteRule(rule));
        }
        self.sent.insert(rule.clone());
        Some(Message::NewRule(rule))
    }
}
