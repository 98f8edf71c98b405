//! The numbered events that one subscriber has yet to take.

use std::collections::VecDeque;

use holdfast_api::hardware::{Event, Numbered};

/// A backlog is measured in events, and this many buckets take about the memory of one.
const BUCKETS_AN_EVENT: usize = 16;

#[derive(Default)]
pub struct Backlog {
    events: VecDeque<Numbered>,
    weight: usize,
    last: u64,
}

fn weight(event: &Event) -> usize {
    1 + match event {
        Event::Table(table) => (table.buckets.len() + table.trapped.len()) / BUCKETS_AN_EVENT,
        Event::Trap(trap) => trap.buckets.len() / BUCKETS_AN_EVENT,
        Event::Rules { rules } => rules.len(),
        _ => 0,
    }
}

impl Backlog {
    pub fn push(&mut self, event: Event) {
        self.weight += weight(&event);
        self.last += 1;
        self.events.push_back(Numbered {
            seq: self.last,
            event,
        });
    }

    pub fn weight(&self) -> usize {
        self.weight
    }

    /// The number of the last event.
    pub fn last(&self) -> u64 {
        self.last
    }

    /// Those of the events after `seq` that still wait.
    pub fn after(&self, seq: u64) -> impl Iterator<Item = &Numbered> {
        self.events
            .range(self.events.partition_point(|it| it.seq <= seq)..)
    }

    pub fn take(&mut self, most: usize) -> Vec<Numbered> {
        let taken: Vec<_> = self.events.drain(..most.min(self.events.len())).collect();
        self.weight -= taken.iter().map(|it| weight(&it.event)).sum::<usize>();
        taken
    }

    pub fn clear(&mut self) {
        (self.events, self.weight) = (VecDeque::new(), 0);
    }
}
