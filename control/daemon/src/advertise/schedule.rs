//! When a link's next advertisement is due.

use std::time::{Duration, Instant};

/// Between the first few, between retries, and at the least before an answer.
const SHORTEST_GAP: Duration = Duration::from_secs(1);
const FIRST_BURST: u8 = 4;

pub struct Schedule {
    start: Instant,
    last_attempt: Option<Instant>,
    /// How many are to go without waiting for the interval.
    urgent: u8,
}

impl Schedule {
    pub fn new(now: Instant) -> Self {
        Self {
            start: now,
            last_attempt: None,
            urgent: FIRST_BURST,
        }
    }

    pub fn due(&self, interval: Duration) -> Instant {
        match (self.last_attempt, self.urgent) {
            (None, _) => self.start,
            (Some(last), 0) => last + interval,
            (Some(last), _) => last + SHORTEST_GAP,
        }
    }

    pub fn note_attempt(&mut self, now: Instant, was_sent: bool) {
        self.last_attempt = Some(now);
        match was_sent {
            true => self.urgent = self.urgent.saturating_sub(1),
            false => self.hurry(),
        }
    }

    pub fn hurry(&mut self) {
        self.urgent = self.urgent.max(1);
    }
}
