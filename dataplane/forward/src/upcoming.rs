//! Prefetching the frames of the next batch.

use holdfast_buffer::Frame;

use crate::lanes::prefetch;

/// A CPU has room for only a dozen or so misses at a time, and stalls if it is asked for more. So
/// every step asks for a few frames, which then arrive while it works.
#[derive(Default)]
pub struct Upcoming<'a, 'frame>(pub &'a [Frame<'frame>]);

impl Upcoming<'_, '_> {
    #[inline(always)]
    pub fn fetch(&mut self, count: usize) {
        // A constant count unrolls, where a slice of run-time length would not.
        if let Some((frames, later)) = self.0.split_at_checked(count) {
            frames.iter().for_each(|frame| prefetch(frame.as_ptr()));
            self.0 = later;
        }
    }

    #[inline(always)]
    pub fn fetch_rest(&mut self) {
        for _ in 0..self.0.len() / 8 {
            self.fetch(8);
        }
        self.fetch(self.0.len());
    }
}
