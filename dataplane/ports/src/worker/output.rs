//! One worker's ways out, for the ports of one kind.

use rtrb::Consumer;

use super::driver::{Driver, Sent, gather, room};
use super::express::Express;
use super::handoff::Handoff;
use crate::Egress;
use crate::counters::Tally;
use crate::state::Link;

/// How a worker reaches a port. It is always the same way, which keeps each flow in order.
pub(super) enum Outlet<D: Driver> {
    Own(Transmitter<D>),
    /// Through the worker that has the queue.
    Handoff(Handoff<D::Buffer>, Tally),
    /// Not at all, while its interface is gone.
    Closed(Tally),
}

/// A transmit queue, and what other threads want sent on it.
pub(super) struct Transmitter<D: Driver> {
    pub queue: D::Tx,
    pub inboxes: Vec<Consumer<D::Buffer>>,
    pub from_kernel: Option<Express<D>>,
    pub link: Link,
    pub tally: Tally,
}

impl<D: Driver> Transmitter<D> {
    #[inline]
    fn has_kernel_mail(&self) -> bool {
        self.from_kernel
            .as_ref()
            .is_some_and(|express| !express.inbox.is_empty())
    }

    #[inline]
    fn serve_kernel(&mut self, driver: &mut D) -> usize {
        match &mut self.from_kernel {
            Some(express) if !express.inbox.is_empty() => express.serve(
                driver,
                self.link.can_send().then_some(&mut self.queue),
                &self.tally,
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
        self.tally.tx_packets.add(sent.packets);
        self.tally.tx_bytes.add(sent.bytes);
        self.tally.tx_dropped.add(buffers.len() - sent.packets);
    }
}

pub(super) struct Output<D: Driver> {
    pub driver: D,
    /// By port number. A port of the other kind has none.
    pub outlets: Vec<Option<Outlet<D>>>,
    /// Whether a queue holds frames that Linux has yet to take.
    pub backlog: bool,
}

impl<D: Driver> Output<D> {
    #[inline]
    pub fn serves(&self, egress: Egress) -> bool {
        matches!(self.outlets.get(usize::from(egress)), Some(Some(_)))
    }

    /// Sends the buffers, whose frames add up to `bytes`, and frees those that cannot go.
    ///
    /// # Safety
    /// The caller gives up buffers that it owns.
    #[inline]
    pub unsafe fn send(&mut self, egress: Egress, buffers: &[D::Buffer], bytes: usize) {
        // SAFETY: the caller's promise; each buffer goes to just one place.
        unsafe {
            match self.outlets.get_mut(usize::from(egress)) {
                Some(Some(Outlet::Own(transmitter))) => {
                    transmitter.send(&mut self.driver, buffers, bytes);
                }
                Some(Some(Outlet::Handoff(handoff, tally))) => {
                    let rest = handoff.push(buffers);
                    tally.tx_dropped.add(rest.len());
                    self.driver.free(rest);
                }
                Some(Some(Outlet::Closed(tally))) => {
                    tally.tx_dropped.add(buffers.len());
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
        for outlet in &mut self.outlets {
            let Some(Outlet::Own(transmitter)) = outlet else {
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
            self.backlog |= self.driver.tend(&mut transmitter.queue);
        }
        moved
    }

    pub fn has_mail(&self) -> bool {
        self.outlets.iter().any(|outlet| match outlet {
            Some(Outlet::Own(transmitter)) => {
                transmitter.has_kernel_mail()
                    || transmitter.inboxes.iter().any(|inbox| !inbox.is_empty())
            }
            _ => false,
        })
    }
}

/// The ports of the other kind, whose buffers are not ours.
pub(super) trait CopySink {
    /// Sends copies of at most a burst of frames, if `egress` is one of these ports.
    fn send_copies(&mut self, egress: Egress, frames: &[&[u8]]);
}

impl<D: Driver> CopySink for Output<D> {
    fn send_copies(&mut self, egress: Egress, frames: &[&[u8]]) {
        let tally = match self.outlets.get(usize::from(egress)) {
            Some(Some(Outlet::Own(transmitter))) => &transmitter.tally,
            Some(Some(Outlet::Handoff(_, tally) | Outlet::Closed(tally))) => tally,
            _ => return,
        };
        let mut room = room();
        let copies = gather(
            &mut room,
            frames.iter().filter_map(|frame| self.driver.copy_in(frame)),
        );
        tally.tx_dropped.add(frames.len() - copies.len());
        // SAFETY: the copies are new, so they are ours.
        unsafe { self.send(egress, copies, self.driver.bytes(copies)) };
    }
}
