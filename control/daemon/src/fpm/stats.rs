//! A peer's counters. The totals only grow, and the shows subtract what they were at some moment.

use std::collections::VecDeque;

use holdfast_rib_shell::FpmCounters;

const RECENT_SECONDS: usize = 10;

#[derive(Default)]
pub struct Stats {
    pub total: FpmCounters,
    pub frames: u64,
    pub unencodable: u64,
    pub offloaded: u64,
    pub offload_failed: u64,
    pub ignored_replies: u64,
    /// These two are since the last clear.
    pub buffered_peak: u64,
    pub pending_peak: u64,
    cleared_at: FpmCounters,
    /// The totals at each of the last seconds, oldest first.
    samples: VecDeque<FpmCounters>,
}

impl Stats {
    pub fn sample(&mut self) {
        if self.samples.len() == RECENT_SECONDS {
            self.samples.pop_front();
        }
        self.samples.push_back(self.total);
    }

    pub fn clear(&mut self) {
        (self.cleared_at, self.buffered_peak, self.pending_peak) = (self.total, 0, 0);
        self.samples.clear();
    }

    pub fn since_clear(&self) -> FpmCounters {
        self.total - self.cleared_at
    }

    pub fn recent(&self) -> FpmCounters {
        match self.samples.len() {
            RECENT_SECONDS => self.total - self.samples[0],
            _ => self.since_clear(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_moves_and_a_clear_spares_the_totals() {
        let mut stats = Stats::default();
        let adds = |it: &Stats| [it.total, it.since_clear(), it.recent()].map(|it| it.route_adds);
        for _ in 0..25 {
            stats.sample();
            stats.total.route_adds += 1;
        }
        assert_eq!(adds(&stats), [25, 25, 10]);
        stats.clear();
        stats.total.route_adds += 2;
        assert_eq!(adds(&stats), [27, 2, 2]);
    }
}
