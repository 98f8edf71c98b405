//! A feed's label routes.

use std::collections::BTreeSet;

use holdfast_fpm::{Label, Message};

use crate::state::RibState;

#[derive(Default)]
pub struct LabelFeed {
    dirty: BTreeSet<Label>,
    /// Those that are sent when this pass over the routes ends.
    due: BTreeSet<Label>,
    sent: BTreeSet<Label>,
}

impl LabelFeed {
    pub fn new(state: &RibState) -> Self {
        Self {
            due: state.labels().collect(),
            ..Self::default()
        }
    }

    pub fn pending(&self) -> usize {
        self.dirty.len() + self.due.len()
    }

    pub fn note_change(&mut self, state: &RibState, label: Label) {
        match state.labels.contains_key(&label) || self.sent.contains(&label) {
            true => self.dirty.insert(label),
            false => self.dirty.remove(&label),
        };
    }

    pub fn begin_pass(&mut self) {
        self.due.append(&mut self.dirty);
    }

    pub fn next(&mut self, state: &RibState) -> Option<Message> {
        loop {
            let label = self.due.pop_first()?;
            if let Some((_, route)) = state.selected_label(label) {
                self.sent.insert(label);
                return Some(Message::NewLabelRoute(route));
            } else if self.sent.remove(&label) {
                return Some(Message::DeleteLabelRoute(label));
            }
        }
    }
}
