//! Prefetching the frames of the next burst.

use crate::lanes::prefetch;

/// A CPU has room for only a dozen or so misses at a time, and stalls if it is asked for more. So
/// every stage asks for a few frames, which then arrive while it works.
#[derive(Default)]
pub struct Upcoming<'a, 'frame>(pub &'a [&'frame mut [u8]]);

impl Upcoming<'_, '_> {
    #[inline(always)]
    pub fn fetch(&mut self, count: usize) {
        // A constant count unrolls, where a slice of run-time length would not.
        for _ in 0..count {
            if let [frame, later @ ..] = self.0 {
                prefetch(frame.as_ptr());
                self.0 = later;
            }
        }
    }
}
