//! The bounded queue from the workers to the slow path.

use std::io;

use anyhow::{Context, Result};
use crossbeam_queue::ArrayQueue;
use holdfast_fib::NeighbourKey;
use nix::sys::eventfd::{EfdFlags, EventFd};

pub const CAPACITY: usize = 1024;

/// Packets are copied into buffers made in advance, so that they tie up no port's.
pub struct PuntQueue {
    free: ArrayQueue<Vec<u8>>,
    filled: ArrayQueue<(NeighbourKey, Vec<u8>)>,
    pub(super) signal: EventFd,
}

impl PuntQueue {
    pub fn new(longest_packet: usize) -> Result<Self> {
        let free = ArrayQueue::new(CAPACITY);
        while free.push(Vec::with_capacity(longest_packet)).is_ok() {}
        let signal = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK);
        Ok(Self {
            free,
            filled: ArrayQueue::new(CAPACITY),
            signal: signal.context("cannot make an eventfd")?,
        })
    }

    /// Returns whether there was room.
    pub fn push(&self, neighbour: NeighbourKey, packet: &[u8]) -> bool {
        let Some(mut buffer) = self.free.pop() else {
            return false;
        };
        if packet.len() > buffer.capacity() {
            self.recycle(buffer);
            return false;
        }
        buffer.extend_from_slice(packet);
        self.filled.push((neighbour, buffer)).is_ok()
    }

    pub fn wake(&self) {
        // It fails only when the count is full, and then the reader is awake.
        let _ = self.signal.write(1);
    }

    pub(super) fn take_signal(&self) -> io::Result<u64> {
        Ok(self.signal.read()?)
    }

    /// Returns whether there was a packet.
    pub(super) fn pop(&self, handle: impl FnOnce(NeighbourKey, &[u8])) -> bool {
        self.filled.pop().is_some_and(|(neighbour, buffer)| {
            handle(neighbour, &buffer);
            self.recycle(buffer);
            true
        })
    }

    /// Each queue has room for every buffer.
    fn recycle(&self, mut buffer: Vec<u8>) {
        buffer.clear();
        let _ = self.free.push(buffer);
    }
}
