//! The clock that the workers, the writer and the slow path share.

use std::time::Instant;

use holdfast_fib::Time;

/// The origin of the tables' time.
#[derive(Clone, Copy)]
pub struct Clock(Instant);

impl Clock {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    #[inline]
    pub fn now(self) -> Time {
        Time(self.0.elapsed())
    }
}
