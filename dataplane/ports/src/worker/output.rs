//! One worker's ways out, for the ports of one kind.

use rtrb::Consumer;

use super::driver::{Driver, Sent, gather, room};
use super::handoff::Handoff;
use super::kernel_tx::KernelTx;
use crate::Egress;
use crate::counters::SharedCounters;
use crate::state::Link;

/// How a worker reaches a port. It is always the same way, which keeps each flow in order.
pub(super) enum TxPath<D: Driver> {
    Own(Transmitter<D>),
    /// Through the worker that has the queue.
    Handoff(Handoff<D::Buffer>, SharedCounters),
    /// Not at all, while its interface is gone.
    Closed(SharedCounters),
}

/// A transmit queue, and what other threads want sent on it.
pub(super) struct Transmitter<D: Driver> {
    pub queue: D::Tx,
    pub inboxes: Vec<Consumer<D::Buffer>>,
    pub from_kernel: Option<KernelTx<D>>,
    pub link: Link,
    pub counters: SharedCounters,
}

impl<D: Driver> Transmitter<D> {
    #[inline]
    fn has_kernel_pending(&self) -> bool {
        self.from_kernel
            .as_ref()
            .is_some_and(|kernel_tx| !kernel_tx.inbox.is_empty())
    }

    #[inline]
    fn serve_kernel(&mut self, driver: &mut D) -> usize {
        match &mut self.from_kernel {
            Some(kernel_tx) if !kernel_tx.inbox.is_empty() => kernel_tx.serve(
                driver,
                self.link.can_send().then_some(&mut self.queue),
                &self.counters,
            ),
            _ => 0,
        }
    }

    /// # Safety
    /// The caller gives up buffers that it owns.
    #[inline]
    unsafe fn send(&mut self, driver: &mut D, buffers: &[D::Buffer], bytes: usize) {
        self.serve_kernel(driver);
        // SAFETY: the caller's promise.
        let sent = unsafe {
            if self.link.can_send() {
                driver.transmit(&mut self.queue, buffers, bytes)
            } else {
                driver.free(buffers);
                Sent::default()
            }
        };
        self.counters.tx_packets.add(sent.packets);
        self.counters.tx_bytes.add(sent.bytes);
        self.counters.tx_dropped.add(buffers.len() - sent.packets);
    }
}

pub(crate) struct Output<D: Driver> {
    pub driver: D,
    /// By port number. A port of the other kind has none.
    pub(super) tx_paths: Vec<Option<TxPath<D>>>,
    /// Whether a queue holds frames that Linux has yet to take.
    pub backlog: bool,
}

impl<D: Driver> Output<D> {
    #[inline]
    pub fn serves(&self, egress: Egress) -> bool {
        matches!(self.tx_paths.get(usize::from(egress)), Some(Some(_)))
    }

    /// Sends the buffers, whose frames add up to `bytes`, and frees those that cannot go.
    ///
    /// # Safety
    /// The caller gives up buffers that it owns.
    #[inline]
    pub unsafe fn send(&mut self, egress: Egress, buffers: &[D::Buffer], bytes: usize) {
        // SAFETY: the caller's promise; each buffer goes to just one place.
        unsafe {
            match self.tx_paths.get_mut(usize::from(egress)) {
                Some(Some(TxPath::Own(transmitter))) => {
                    transmitter.send(&mut self.driver, buffers, bytes);
                }
                Some(Some(TxPath::Handoff(handoff, counters))) => {
                    let rest = handoff.push(buffers);
                    counters.tx_dropped.add(rest.len());
                    self.driver.free(rest);
                }
                Some(Some(TxPath::Closed(counters))) => {
                    counters.tx_dropped.add(buffers.len());
                    self.driver.free(buffers);
                }
                _ => self.driver.free(buffers),
            }
        }
    }

    /// Sends a burst from each inbox, and returns the number of frames.
    #[inline]
    pub fn serve_inboxes(&mut self) -> usize {
        let mut moved = 0;
        self.backlog = false;
        for tx_path in &mut self.tx_paths {
            let Some(TxPath::Own(transmitter)) = tx_path else {
                continue;
            };
            moved += transmitter.serve_kernel(&mut self.driver);
            for index in 0..transmitter.inboxes.len() {
                let inbox = &mut transmitter.inboxes[index];
                if inbox.is_empty() {
                    continue;
                }
                let mut room = room();
                let (buffers, _) = inbox.pop_partial_slice_uninit(&mut room);
                moved += buffers.len();
                // SAFETY: the sender gave the buffers up to us.
                unsafe {
                    let bytes = self.driver.bytes(buffers);
                    transmitter.send(&mut self.driver, buffers, bytes);
                }
            }
            self.backlog |= self.driver.flush_tx(&mut transmitter.queue);
        }
        moved
    }

    pub fn has_pending(&self) -> bool {
        self.tx_paths.iter().any(|tx_path| match tx_path {
            Some(TxPath::Own(transmitter)) => {
                transmitter.has_kernel_pending()
                    || transmitter.inboxes.iter().any(|inbox| !inbox.is_empty())
            }
            _ => false,
        })
    }
}

/// The ports of the other kind, whose buffers are not ours.
pub(crate) trait CopySink {
    /// Sends copies of at most a burst of frames, if `egress` is one of these ports.
    fn send_copies(&mut self, egress: Egress, frames: &[&[u8]]);
}

impl<D: Driver> CopySink for Output<D> {
    fn send_copies(&mut self, egress: Egress, frames: &[&[u8]]) {
        let counters = match self.tx_paths.get(usize::from(egress)) {
            Some(Some(TxPath::Own(transmitter))) => &transmitter.counters,
            Some(Some(TxPath::Handoff(_, counters) | TxPath::Closed(counters))) => counters,
            _ => return,
        };
        let mut room = room();
        let copies = gather(
            &mut room,
            frames.iter().filter_map(|frame| self.driver.copy_in(frame)),
        );
        counters.tx_dropped.add(frames.len() - copies.len());
        // SAFETY: the copies are new, so they are ours.
        unsafe { self.send(egress, copies, self.driver.bytes(copies)) };
    }
}
