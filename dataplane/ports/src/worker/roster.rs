//! Replaces a port's queues while the workers run.
//!
//! The control side builds each worker's new [`Share`] and posts it. Between two polls the worker
//! swaps it for the old one and posts that back, so it neither locks, allocates nor frees.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rtrb::{Consumer, Producer, RingBuffer};

use super::assign::{Crew, Seat, Share};
use super::driver::Driver;
use super::handoff::Doorbell;
use super::lane::Lane;
use super::output::Outlet;
use crate::PortError;

/// A worker that runs answers within one poll.
const PATIENCE: Duration = Duration::from_secs(1);

/// One end of the exchange between the control side and a worker.
pub(super) struct Mailbox<In, Out> {
    pub incoming: Consumer<In>,
    pub outgoing: Producer<Out>,
}

/// What a worker had before a new share: nothing, if the port number is new.
pub(super) type Predecessor<D> = Option<Share<D>>;
type ControlEnd<D> = Mailbox<Predecessor<D>, Share<D>>;

/// The control side of every worker's lane of one kind.
pub(crate) struct Roster<D: Driver> {
    workers: Vec<(ControlEnd<D>, Arc<Doorbell>)>,
    /// Shares that were posted, and whose predecessors have not come back.
    unanswered: usize,
    /// Kept until all are back, since a worker may still be handing frames to one of them.
    returned: Vec<Share<D>>,
}

impl<D: Driver> Roster<D> {
    /// Also makes each worker's lane, for ports numbered below `ports`.
    pub fn new(crew: &Crew, ports: usize, driver: impl Fn() -> D) -> (Self, Vec<Lane<D>>) {
        let ends = crew.doorbells.iter().map(|doorbell| {
            // Between two settlements a port is given queues and loses them at most once.
            let (to_worker, from_control) = RingBuffer::new(2 * ports);
            let (to_control, from_worker) = RingBuffer::new(2 * ports);
            let ours = Mailbox {
                incoming: from_worker,
                outgoing: to_worker,
            };
            let theirs = Mailbox {
                incoming: from_control,
                outgoing: to_control,
            };
            ((ours, doorbell.clone()), Lane::new(driver(), ports, theirs))
        });
        let (workers, lanes) = ends.unzip();
        (
            Self {
                workers,
                unanswered: 0,
                returned: Vec::new(),
            },
            lanes,
        )
    }

    /// Gives a port queues. Call it only after [`Self::settle`] has succeeded.
    pub fn post(&mut self, shares: Vec<Share<D>>) {
        for ((mailbox, doorbell), share) in self.workers.iter_mut().zip(shares) {
            let posted = mailbox.outgoing.push(share);
            assert!(posted.is_ok(), "a mailbox holds two shares of each port");
            self.unanswered += 1;
            doorbell.ring();
        }
    }

    /// Asks for the queues of a port that has some.
    pub fn withdraw(&mut self, seat: &Seat) {
        self.post(seat.closed());
    }

    /// Waits for every withdrawn queue, frees the frames on their way to it, and closes it.
    /// `port` is for the error.
    pub fn settle(&mut self, port: &str, driver: &mut D) -> Result<(), PortError> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            for (mailbox, _) in &mut self.workers {
                while let Ok(share) = mailbox.incoming.pop() {
                    self.returned.extend(share);
                    self.unanswered -= 1;
                }
            }
            if self.unanswered == 0 {
                break;
            }
            if Instant::now() >= deadline {
                let cause = "a worker has not let go of the old queues";
                return Err(PortError::unusable(port, cause, "try again once it runs"));
            }
            std::thread::sleep(Duration::from_micros(200));
        }
        for share in self.returned.drain(..) {
            if let Outlet::Own(transmitter) = share.outlet {
                let from_kernel = transmitter.from_kernel.map(|express| express.inbox);
                for mut inbox in transmitter.inboxes.into_iter().chain(from_kernel) {
                    while let Ok(buffer) = inbox.pop() {
                        // SAFETY: the sender gave the buffer up to the inbox, which is now ours.
                        unsafe { driver.free(&[buffer]) };
                        transmitter.link.count_stranded();
                    }
                }
            }
        }
        Ok(())
    }
}
