//! A feed's label routes and rules. Only what the RIB or the consumer has is remembered.

use std::collections::BTreeSet;

use holdfast_fpm::{Label, Message, PolicyRule};

use crate::Rib;

#[derive(Default)]
pub(super) struct Progress {
    dirty_labels: BTreeSet<Label>,
    due_labels: BTreeSet<Label>,
    sent_labels: BTreeSet<Label>,
    dirty_rules: BTreeSet<PolicyRule>,
    /// Those that go when this pass over the routes ends, and so after their tables' routes.
    due_rules: BTreeSet<(bool, PolicyRule)>,
    sent_rules: BTreeSet<PolicyRule>,
}

impl Progress {
    pub fn copy_of(rib: &Rib) -> Self {
        Self {
            due_labels: rib.labels().collect(),
            due_rules: rib.rules.keys().map(|it| (false, it.clone())).collect(),
            ..Self::default()
        }
    }

    pub fn pending(&self) -> usize {
        let labels = self.dirty_labels.len() + self.due_labels.len();
        labels + self.dirty_rules.len() + self.due_rules.len()
    }

    /// A dataplane gets a new rule before it loses the old, so that no packet escapes both. Linux
    /// would take the new one for a duplicate if it only matches more.
    pub fn begin_pass(&mut self, linux: bool) {
        self.due_labels.append(&mut self.dirty_labels);
        for rule in std::mem::take(&mut self.dirty_rules) {
            let goes_last = self.sent_rules.contains(&rule) != linux;
            self.due_rules.insert((goes_last, rule));
        }
    }
}

impl Rib {
    pub(crate) fn note_label_change(&mut self, label: Label) {
        for (_, feed) in &mut self.feeds {
            let progress = &mut feed.steering;
            match self.labels.contains_key(&label) || progress.sent_labels.contains(&label) {
                true => progress.dirty_labels.insert(label),
                false => progress.dirty_labels.remove(&label),
            };
        }
    }

    pub(crate) fn note_rule_change(&mut self, rule: &PolicyRule) {
        for (_, feed) in &mut self.feeds {
            let progress = &mut feed.steering;
            for goes_last in [false, true] {
                progress.due_rules.remove(&(goes_last, rule.clone()));
            }
            match self.rules.contains_key(rule) != progress.sent_rules.contains(rule) {
                true => progress.dirty_rules.insert(rule.clone()),
                false => progress.dirty_rules.remove(rule),
            };
        }
    }

    pub(super) fn next_due(&mut self, feed: usize) -> Option<Message> {
        while let Some(label) = self.feeds[feed].steering.due_labels.pop_first() {
            let selected = self.selected_label(label);
            let sent = &mut self.feeds[feed].steering.sent_labels;
            if let Some((_, route)) = selected {
                sent.insert(label);
                return Some(Message::NewLabelRoute(route));
            } else if sent.remove(&label) {
                return Some(Message::DeleteLabelRoute(label));
            }
        }
        let progress = &mut self.feeds[feed].steering;
        let (_, rule) = progress.due_rules.pop_first()?;
        if progress.sent_rules.remove(&rule) {
            return Some(Message::DeleteRule(rule));
        }
        progress.sent_rules.insert(rule.clone());
        Some(Message::NewRule(rule))
    }
}
