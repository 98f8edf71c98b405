//! One bounded queue from the workers to the slow path.

use anyhow::{Context, Result};
use crossbeam_queue::ArrayQueue;
use holdfast_forward::Punt;
use nix::sys::eventfd::{EfdFlags, EventFd};
use tokio::io::Interest;

const CAPACITY: usize = 1024;

/// Packets are copied into buffers made in advance, so that they tie up no port's.
pub struct PuntQueue {
    free: ArrayQueue<Vec<u8>>,
    filled: ArrayQueue<(Punt, Vec<u8>)>,
    signal: EventFd,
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
    pub fn push(&self, punt: Punt, parts: [&[u8]; 2]) -> bool {
        let Some(mut buffer) = self.free.pop() else {
            return false;
        };
        if parts[0].len() + parts[1].len() > buffer.capacity() {
            self.recycle(buffer);
            return false;
        }
        parts.iter().for_each(|part| buffer.extend_from_slice(part));
        self.filled.push((punt, buffer)).is_ok()
    }

    pub fn wake(&self) {
        // It fails only when the count is full, and then the reader is awake.
        let _ = self.signal.write(1);
    }

    /// Hands over each packet, and lets other tasks run after every few.
    pub async fn serve(&self, mut handle: impl AsyncFnMut(Punt, &mut [u8])) -> Result<()> {
        const TURN: usize = 64;
        let signal = holdfast_linux::watch(&self.signal)?;
        loop {
            let take_signal = |_: &_| Ok(self.signal.read()?);
            signal.async_io(Interest::READABLE, take_signal).await?;
            let packets = std::iter::from_fn(|| self.filled.pop());
            for (count, (punt, mut buffer)) in (1..).zip(packets) {
                handle(punt, &mut buffer).await;
                self.recycle(buffer);
                if count % TURN == 0 {
                    tokio::task::yield_now().await;
                }
            }
        }
    }

    /// Each queue has room for every buffer.
    fn recycle(&self, mut buffer: Vec<u8>) {
        buffer.clear();
        let _ = self.free.push(buffer);
    }
}
