//! Receiving and sending on AF_XDP sockets.

use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;

use libc::xdp_desc;

use super::kernel_chunks::KernelChunks;
use super::ring::{Consumer, Producer, RING_SIZE};
use super::socket::Socket;
use super::umem::{ChunkCache, HEADROOM, Umem};
use crate::BURST;
use crate::worker::driver::{Driver, Room, Sent};

/// The most frames that a transmit queue holds, from the ring to their completion.
pub(super) const MAX_IN_FLIGHT: usize = 1024;
/// In copy mode Linux sends this many frames for each system call.
const FRAMES_PER_KICK: usize = 32;

/// A frame in the shared memory.
#[derive(Clone, Copy)]
pub(crate) struct Descriptor {
    offset: u64,
    len: u32,
}

pub(crate) struct RxQueue {
    ring: Consumer<xdp_desc>,
    fill: Producer<u64>,
    /// The chunks that the fill ring is short of.
    owed: usize,
    kernel_chunks: KernelChunks,
    socket: Arc<Socket>,
}

impl RxQueue {
    pub(super) fn new(
        socket: Arc<Socket>,
        ring: Consumer<xdp_desc>,
        fill: Producer<u64>,
        kernel_chunks: KernelChunks,
        depth: usize,
    ) -> Self {
        Self {
            ring,
            fill,
            owed: depth,
            kernel_chunks,
            socket,
        }
    }
}

pub(crate) struct TxQueue {
    ring: Producer<xdp_desc>,
    completions: Consumer<u64>,
    in_flight: usize,
    /// The last kick found the interface down or gone.
    down: bool,
    kernel_chunks: KernelChunks,
    socket: Arc<Socket>,
}

impl TxQueue {
    pub(super) fn new(
        socket: Arc<Socket>,
        ring: Producer<xdp_desc>,
        completions: Consumer<u64>,
        kernel_chunks: KernelChunks,
    ) -> Self {
        Self {
            ring,
            completions,
            in_flight: 0,
            down: false,
            kernel_chunks,
            socket,
        }
    }

    /// Has Linux send what is in the ring, and returns how many frames the device dropped.
    fn kick(&mut self) -> usize {
        let (mut dropped, mut retries) = (0, 0);
        self.down = false;
        while self.ring.needs_wakeup() {
            match self.socket.kick_tx() {
                // One frame was taken from the ring and lost, as happens with no carrier.
                Err(libc::EBUSY) if dropped < MAX_IN_FLIGHT => dropped += 1,
                // Also the answer of a busy device, which we must not wait for.
                Err(libc::EAGAIN) if retries < BURST / FRAMES_PER_KICK => retries += 1,
                result => {
                    self.down = matches!(result, Err(libc::ENETDOWN | libc::ENXIO));
                    break;
                }
            }
        }
        dropped
    }
}

/// One worker's access to the frames of the `xdp` ports.
pub(crate) struct Xdp {
    chunks: ChunkCache,
}

impl Xdp {
    pub(super) fn new(umem: &Arc<Umem>) -> Self {
        Self {
            chunks: ChunkCache::new(umem),
        }
    }

    #[inline]
    pub(super) fn refill(&mut self, queue: &mut RxQueue) {
        if queue.owed > 0 {
            let chunks = std::iter::from_fn(|| self.chunks.take()).take(queue.owed);
            queue.owed -= queue
                .fill
                .push(chunks.inspect(|&offset| queue.kernel_chunks.toggle(offset)));
        }
    }

    /// Frees the chunks of dropped queues, whose sockets must all have closed.
    pub(super) fn reclaim(&mut self) {
        let abandoned = std::mem::take(&mut *self.chunks.umem.abandoned.lock());
        abandoned
            .into_iter()
            .for_each(|offset| self.chunks.give(offset));
    }

    #[inline]
    fn reap(&mut self, queue: &mut TxQueue) {
        queue.in_flight -= queue.completions.pop(RING_SIZE, |_, offset| {
            queue.kernel_chunks.toggle(offset);
            self.chunks.give(offset);
        });
    }
}

impl Driver for Xdp {
    type Buffer = Descriptor;
    type Rx = RxQueue;
    type Tx = TxQueue;

    #[inline]
    fn receive<'a>(
        &mut self,
        queue: &mut RxQueue,
        room: &'a mut Room<Descriptor>,
    ) -> &'a mut [Descriptor] {
        let count = queue.ring.pop(BURST as u32, |position, entry| {
            queue.kernel_chunks.toggle(entry.addr);
            room[position].write(Descriptor {
                offset: entry.addr,
                len: entry.len,
            });
        });
        queue.owed += count;
        self.refill(queue);
        if count == 0 && queue.fill.needs_wakeup() {
            queue.socket.kick_rx();
        }
        // SAFETY: the first `count` slots were just written.
        unsafe { std::slice::from_raw_parts_mut(room.as_mut_ptr().cast(), count) }
    }

    fn copy_in(&mut self, frame: &[u8]) -> Option<Descriptor> {
        // Linux never completes a descriptor that it finds invalid, so its chunk would be lost.
        if frame.is_empty() || frame.len() > self.chunks.umem.max_frame() {
            return None;
        }
        let copy = Descriptor {
            offset: self.chunks.take()? + HEADROOM as u64,
            len: frame.len() as u32,
        };
        // SAFETY: the chunk is ours, and the frame fits in it.
        unsafe { self.frame(copy) }.copy_from_slice(frame);
        Some(copy)
    }

    #[inline]
    unsafe fn contents<'a>(&self, frame: Descriptor) -> (&'a mut [u8], usize) {
        let headroom = frame.offset as usize & (self.chunks.umem.chunk_size - 1);
        // SAFETY: a `Descriptor` lies within one chunk, which the caller owns.
        unsafe {
            let chunk = self
                .chunks
                .umem
                .memory
                .as_mut_ptr()
                .add(frame.offset as usize - headroom);
            (
                std::slice::from_raw_parts_mut(chunk, headroom + frame.len as usize),
                headroom,
            )
        }
    }

    #[inline]
    unsafe fn set_bounds(&self, frame: Descriptor, headroom: usize, len: usize) -> Descriptor {
        Descriptor {
            offset: (frame.offset & !(self.chunks.umem.chunk_size as u64 - 1)) + headroom as u64,
            len: len as u32,
        }
    }

    unsafe fn transmit(
        &mut self,
        queue: &mut TxQueue,
        frames: &[Descriptor],
        _bytes: usize,
    ) -> Sent {
        // Frames queued on a link that is down would leave long after their time.
        if queue.down {
            queue.kick();
        }
        self.reap(queue);
        let room = if queue.down {
            0
        } else {
            MAX_IN_FLIGHT - queue.in_flight
        };
        let entries = frames.iter().map(|frame| xdp_desc {
            addr: frame.offset,
            len: frame.len,
            options: 0,
        });
        let queued = queue.ring.push(entries.take(room));
        queue.in_flight += queued;
        frames[..queued]
            .iter()
            .for_each(|frame| queue.kernel_chunks.toggle(frame.offset));
        let packets = if queued > 0 {
            queued.saturating_sub(queue.kick())
        } else {
            0
        };
        // SAFETY: these did not go into the ring, so they are still the caller's.
        unsafe { self.free(&frames[queued..]) };
        Sent {
            packets,
            bytes: frames[..packets]
                .iter()
                .map(|frame| frame.len as usize)
                .sum(),
        }
    }

    #[inline]
    unsafe fn free(&mut self, frames: &[Descriptor]) {
        frames
            .iter()
            .for_each(|frame| self.chunks.give(frame.offset));
    }

    #[inline]
    fn flush_tx(&mut self, queue: &mut TxQueue) -> bool {
        if queue.in_flight == 0 {
            return false;
        }
        if queue.ring.pending() > 0 {
            queue.kick();
        }
        self.reap(queue);
        queue.in_flight > 0 && queue.ring.pending() > 0 && !queue.down
    }

    fn descriptor(queue: &RxQueue) -> Option<RawFd> {
        Some(queue.socket.as_raw_fd())
    }
}
