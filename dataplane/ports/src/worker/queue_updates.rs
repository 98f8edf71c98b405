//! Replaces a port's queues while the workers run.
//!
//! The control side builds each worker's new [`QueueSet`] and posts it. Between two polls the worker
//! swaps it for the old one and posts that back, so it neither locks, allocates nor frees.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rtrb::{Consumer, Producer, RingBuffer};

use super::assign::{QueueAssignment, QueueSet, Workers};
use super::driver::Driver;
use super::handoff::Waker;
use super::output::TxPath;
use super::poller::Poller;
use crate::PortError;

/// A running worker answers within one poll, so this passes only if one has stalled.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(1);

/// One end of the exchange between the control side and a worker.
pub(super) struct Channel<In, Out> {
    pub incoming: Consumer<In>,
    pub outgoing: Producer<Out>,
}

/// What a worker had before a new queue set: nothing, if the port number is new.
pub(super) type Replaced<D> = Option<QueueSet<D>>;
type ControlEnd<D> = Channel<Replaced<D>, QueueSet<D>>;

/// The control side of every worker's poller of one kind.
pub(crate) struct QueueUpdates<D: Driver> {
    workers: Vec<(ControlEnd<D>, Arc<Waker>)>,
    /// Queue sets that were posted, and whose predecessors have not come back.
    unanswered: usize,
    /// Kept until all are back, since a worker may still be handing frames to one of them.
    returned: Vec<QueueSet<D>>,
}

impl<D: Driver> QueueUpdates<D> {
    /// Also makes each worker's poller, for ports numbered below `ports`.
    pub fn new(workers: &Workers, ports: usize, driver: impl Fn() -> D) -> (Self, Vec<Poller<D>>) {
        let ends = workers.wakers.iter().map(|waker| {
            // Between two calls of `wait_for_workers`, a port is given queues and loses them at most once.
            let (to_worker, from_control) = RingBuffer::new(2 * ports);
            let (to_control, from_worker) = RingBuffer::new(2 * ports);
            let ours = Channel {
                incoming: from_worker,
                outgoing: to_worker,
            };
            let theirs = Channel {
                incoming: from_control,
                outgoing: to_control,
            };
            ((ours, waker.clone()), Poller::new(driver(), ports, theirs))
        });
        let (workers, pollers) = ends.unzip();
        (
            Self {
                workers,
                unanswered: 0,
                returned: Vec::new(),
            },
            pollers,
        )
    }

    /// Gives a port queues. Call it only after [`Self::wait_for_workers`] has succeeded.
    pub fn post(&mut self, sets: Vec<QueueSet<D>>) {
        for ((channel, waker), set) in self.workers.iter_mut().zip(sets) {
            let posted = channel.outgoing.push(set);
            assert!(
                posted.is_ok(),
                "a channel holds two queue sets of each port"
            );
            self.unanswered += 1;
            waker.wake();
        }
    }

    /// Asks for the queues of a port that has some.
    pub fn withdraw(&mut self, assignment: &QueueAssignment) {
        self.post(assignment.closed());
    }

    /// Waits for every withdrawn queue, frees the frames on their way to it, and closes it.
    /// `port` is for the error.
    pub fn wait_for_workers(&mut self, port: &str, driver: &mut D) -> Result<(), PortError> {
        let deadline = Instant::now() + ANSWER_TIMEOUT;
        loop {
            for (channel, _) in &mut self.workers {
                while let Ok(set) = channel.incoming.pop() {
                    self.returned.extend(set);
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
        for set in self.returned.drain(..) {
            if let TxPath::Own(transmitter) = set.tx_path {
                let from_kernel = transmitter.from_kernel.map(|kernel_tx| kernel_tx.inbox);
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
