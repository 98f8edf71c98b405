//! What a worker needs from a port kind.

use std::mem::MaybeUninit;
use std::os::fd::RawFd;

use crate::BURST;

/// One worker's access to the buffers of one port kind, and the verbs of its queues.
///
/// A `Buffer` is a bare handle with exactly one owner at a time. The unsafe methods all require
/// that the caller is that owner; `transmit` and `free` end the ownership.
pub(crate) trait Driver {
    type Buffer: Copy;
    type Rx;
    type Tx;

    fn receive<'a>(
        &mut self,
        queue: &mut Self::Rx,
        room: &'a mut Room<Self::Buffer>,
    ) -> &'a mut [Self::Buffer];

    /// A new buffer that holds `frame`, unless there is none or the frame is too long.
    fn copy_in(&mut self, frame: &[u8]) -> Option<Self::Buffer>;

    /// The buffer up to the end of its frame, and where the frame starts. It is valid until the
    /// buffer is given up, and there may be only one at a time.
    unsafe fn contents<'a>(&self, buffer: Self::Buffer) -> (&'a mut [u8], usize);

    /// As [`Self::contents`], for the frame alone.
    #[inline]
    unsafe fn frame<'a>(&self, buffer: Self::Buffer) -> &'a mut [u8] {
        // SAFETY: the caller's promise, and the frame starts within the contents.
        unsafe {
            let (contents, headroom) = self.contents(buffer);
            contents.get_unchecked_mut(headroom..)
        }
    }

    /// The frame must not end later than it did.
    unsafe fn set_bounds(&self, buffer: Self::Buffer, headroom: usize, len: usize) -> Self::Buffer;

    /// Sends the first few buffers and frees the rest. `bytes` is the length of them all.
    unsafe fn transmit(
        &mut self,
        queue: &mut Self::Tx,
        buffers: &[Self::Buffer],
        bytes: usize,
    ) -> Sent;

    /// As [`Self::transmit`], but the rest stay the caller's. Only a kind with a TAP needs it.
    unsafe fn offer(
        &mut self,
        _queue: &mut Self::Tx,
        _buffers: &[Self::Buffer],
        _bytes: usize,
    ) -> Sent {
        Sent::default()
    }

    unsafe fn free(&mut self, buffers: &[Self::Buffer]);

    /// Gives Linux buffers that came from `queue`, frees those that cannot go, and counts them.
    unsafe fn pass_to_kernel(&mut self, _queue: &mut Self::Rx, buffers: &[Self::Buffer]) -> usize {
        // SAFETY: the caller gives them up.
        unsafe { self.free(buffers) };
        buffers.len()
    }

    /// Pushes earlier transmissions along, and says whether some still need that.
    fn flush_tx(&mut self, _queue: &mut Self::Tx) -> bool {
        false
    }

    /// A descriptor that is readable when the queue has frames, if it has such a thing.
    fn descriptor(queue: &Self::Rx) -> Option<RawFd>;

    /// The total length of the buffers' frames.
    #[inline]
    unsafe fn bytes(&self, buffers: &[Self::Buffer]) -> usize {
        // SAFETY: the caller owns the buffers.
        buffers
            .iter()
            .map(|&buffer| unsafe { self.frame(buffer) }.len())
            .sum()
    }
}

/// The part of a burst that a queue took.
#[derive(Clone, Copy, Default)]
pub(crate) struct Sent {
    pub packets: usize,
    pub bytes: usize,
}

/// Space for a burst, which costs nothing to set up.
pub(crate) type Room<T> = [MaybeUninit<T>; BURST];

#[inline]
pub(crate) const fn room<T>() -> Room<T> {
    [const { MaybeUninit::uninit() }; BURST]
}

/// Stores as many of `items` as fit.
#[inline]
pub(crate) fn gather<T>(room: &mut Room<T>, items: impl IntoIterator<Item = T>) -> &mut [T] {
    let mut count = 0;
    for (slot, item) in room.iter_mut().zip(items) {
        slot.write(item);
        count += 1;
    }
    // SAFETY: the first `count` slots were just written.
    unsafe { std::slice::from_raw_parts_mut(room.as_mut_ptr().cast(), count) }
}
