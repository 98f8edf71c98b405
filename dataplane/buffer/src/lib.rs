//! A frame in its buffer, as the ports lend it to the pipeline.
//!
//! ```text
//! +------------+-------------------+
//! |  headroom  |       frame       |
//! +------------+-------------------+
//! ```
//!
//! Headers are added and removed by moving the frame's start, so the payload is never copied.
#![allow(unsafe_code, reason = "a burst of frames stays at two words each")]

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

/// Where a frame goes: the number of a port, [`TO_KERNEL`] or [`DISCARD`].
pub type Egress = u16;

/// Hand the frame to Linux as received on its port.
pub const TO_KERNEL: Egress = 0xfffe;
/// Free the frame.
pub const DISCARD: Egress = 0xffff;

/// It derefs to the frame's bytes.
pub struct Frame<'a> {
    /// `headroom` bytes before it and `len` from it on are within the borrowed buffer.
    start: NonNull<u8>,
    len: u32,
    headroom: u32,
    buffer: PhantomData<&'a mut [u8]>,
}

impl<'a> Frame<'a> {
    /// The frame is what follows the first `headroom` bytes of the buffer.
    #[inline]
    pub fn new(buffer: &'a mut [u8], headroom: usize) -> Self {
        let headroom = headroom.min(buffer.len());
        Self {
            len: (buffer.len() - headroom) as u32,
            headroom: headroom as u32,
            // SAFETY: that is within the buffer, or just past its end.
            start: unsafe { NonNull::from(buffer).cast().add(headroom) },
            buffer: PhantomData,
        }
    }

    /// The headroom and the length.
    #[inline]
    pub fn bounds(&self) -> (usize, usize) {
        (self.headroom as usize, self.len as usize)
    }

    /// Makes the frame what is now from `start` up to `end`. A start below 0 is in the headroom.
    /// Returns whether that is within the buffer, and otherwise changes nothing.
    #[inline]
    #[must_use]
    pub fn reframe(&mut self, start: i32, end: u32) -> bool {
        let (headroom, len) = (i64::from(self.headroom), i64::from(end) - i64::from(start));
        let headroom = headroom + i64::from(start);
        if end > self.len || len | headroom < 0 {
            return false;
        }
        // SAFETY: the new start is between the start of the buffer and the end of the frame.
        self.start = unsafe { self.start.offset(start as isize) };
        (self.len, self.headroom) = (len as u32, headroom as u32);
        true
    }
}

impl Default for Frame<'_> {
    fn default() -> Self {
        Self::new(&mut [], 0)
    }
}

impl Deref for Frame<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: these bytes are within the buffer, which the frame has borrowed exclusively.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len as usize) }
    }
}

impl DerefMut for Frame<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.len as usize) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_grows_into_its_headroom_and_never_out_of_its_buffer() {
        let mut buffer = [0, 1, 2, 3, 4, 5];
        let mut frame = Frame::new(&mut buffer, 2);
        for (start, end) in [(-3, 4), (0, 5), (3, 2), (i32::MIN, 0)] {
            assert!(!frame.reframe(start, end));
            assert_eq!(*frame, [2, 3, 4, 5]);
        }
        assert!(frame.reframe(1, 3));
        assert_eq!((&*frame, frame.bounds().0), (&[3, 4][..], 3));
        assert!(frame.reframe(-3, 2));
        assert_eq!((&*frame, frame.bounds().0), (&[0, 1, 2, 3, 4][..], 0));
    }
}
