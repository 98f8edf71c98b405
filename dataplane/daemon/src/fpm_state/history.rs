//! Earlier samples of the FPM counters. Recent rates and "since the last clear" are differences
//! from these, so no counter is ever reset.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use holdfast_api::{Counters, FpmReport, FpmStats, record};

pub const SAMPLE_INTERVAL: Duration = Duration::from_millis(500);
const RECENT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Default)]
pub(super) struct Peaks {
    pub queue: u64,
    pub latency: f64,
}

impl Peaks {
    pub fn raise(&mut self, seen: Self) {
        self.queue = self.queue.max(seen.queue);
        self.latency = self.latency.max(seen.latency);
    }
}

#[derive(Clone)]
struct Sample {
    at: Instant,
    stats: FpmStats,
    /// From this sample until the next.
    peaks: Peaks,
}

impl Sample {
    fn new(stats: FpmStats, at: Instant) -> Self {
        let peaks = Peaks::default();
        Self { at, stats, peaks }
    }
}

pub struct History {
    origin: Sample,
    cleared: bool,
    /// Never empty. The first is the latest that is [`RECENT`] old, or else the origin.
    samples: VecDeque<Sample>,
}

impl Default for History {
    fn default() -> Self {
        Self::starting_at(Sample::new(FpmStats::default(), Instant::now()), false)
    }
}

impl History {
    fn starting_at(origin: Sample, cleared: bool) -> Self {
        Self {
            samples: [origin.clone()].into(),
            origin,
            cleared,
        }
    }

    pub fn clear(&mut self, stats: FpmStats, now: Instant) {
        *self = Self::starting_at(Sample::new(stats, now), true);
    }

    pub(super) fn raise(&mut self, seen: Peaks) {
        self.origin.peaks.raise(seen);
        if let Some(latest) = self.samples.back_mut() {
            latest.peaks.raise(seen);
        }
    }

    pub fn sample(&mut self, stats: FpmStats, now: Instant) {
        self.samples.push_back(Sample::new(stats, now));
        while self.samples.get(1).is_some_and(|it| now - it.at >= RECENT) {
            self.samples.pop_front();
        }
    }

    pub fn report(&self, stats: &FpmStats, now: Instant) -> FpmReport {
        let (oldest, mut peaks) = (&self.samples[0], Peaks::default());
        self.samples.iter().for_each(|it| peaks.raise(it.peaks));
        let mut recent = since(&oldest.stats, stats, peaks);
        for Sample { stats: then, .. } in &self.samples {
            recent.held_routes = recent.held_routes.max(then.held_routes);
            recent.held_groups = recent.held_groups.max(then.held_groups);
            recent.stale_routes = recent.stale_routes.max(then.stale_routes);
            recent.waiting_replies = recent.waiting_replies.max(then.waiting_replies);
        }
        record!(FpmReport {
            totals: since(&self.origin.stats, stats, self.origin.peaks),
            period: (now - self.origin.at).as_secs_f64(),
            cleared: self.cleared,
            recent,
            recent_period: (now - oldest.at).as_secs_f64(),
        })
    }
}

fn since(then: &FpmStats, now: &FpmStats, peaks: Peaks) -> FpmStats {
    let mut stats = now.clone();
    let less = |count: &mut u64, old: u64| *count = count.saturating_sub(old);
    less(&mut stats.connections, then.connections);
    less(&mut stats.reconnects, then.reconnects);
    less(&mut stats.bytes, then.bytes);
    less(&mut stats.frames, then.frames);
    less(&mut stats.skipped_messages, then.skipped_messages);
    less(&mut stats.skipped_attributes, then.skipped_attributes);
    less(&mut stats.swept_routes, then.swept_routes);

    let each_less = |counts: &mut Counters, old: &Counters| {
        for (name, count) in counts {
            less(count, old.get(name).copied().unwrap_or(0));
        }
    };
    each_less(&mut stats.messages, &then.messages);
    each_less(&mut stats.damaged_frames, &then.damaged_frames);
    each_less(&mut stats.refused, &then.refused);
    each_less(&mut stats.refused_connections, &then.refused_connections);
    each_less(&mut stats.replies, &then.replies);

    let (latency, old) = (&mut stats.apply_latency, &then.apply_latency);
    less(&mut latency.count, old.count);
    latency.sum -= old.sum;
    for (bucket, old) in latency.buckets.iter_mut().zip(&old.buckets) {
        less(&mut bucket.1, old.1);
    }
    (latency.max, stats.queue_peak) = (peaks.latency, peaks.queue);
    stats
}
