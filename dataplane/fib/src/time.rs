//! Time, which callers pass in.

use std::ops::Add;
use std::time::Duration;

/// Time since the caller's own origin.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub Duration);

/// The coarse clock of last-used stamps, from 1. It lasts 13 years.
///
/// Each new tick makes every busy bucket's stamp bounce between the workers' caches once, so a
/// finer one would cost throughput. Upkeep runs only twice a second anyway.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tick(pub u32);

const TICK_MILLIS: u64 = 100;

impl Time {
    #[inline]
    pub fn tick(self) -> Tick {
        let per_second = 1000 / TICK_MILLIS;
        let within = u64::from(self.0.subsec_millis()) / TICK_MILLIS;
        Tick((self.0.as_secs() * per_second + within + 1) as u32)
    }

    pub fn since(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span))
    }
}

impl Tick {
    /// The stamp of a bucket that no packet has used since it last migrated.
    pub const NEVER: Self = Self(0);

    #[inline]
    pub(crate) fn second(self) -> u32 {
        self.0.saturating_sub(1) / (1000 / TICK_MILLIS) as u32
    }

    /// The latest time that the tick can stand for, so that nothing seems idle too early.
    pub fn end(self) -> Time {
        Time(Duration::from_millis(u64::from(self.0) * TICK_MILLIS))
    }

    /// The earliest tick whose packets still keep a bucket busy at `now`.
    pub(crate) fn busy_from(now: Time, idle_timer: Duration) -> Self {
        if idle_timer.is_zero() {
            return Self(u32::MAX);
        }
        Time(now.0.saturating_sub(idle_timer)).tick()
    }
}
