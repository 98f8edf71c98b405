//! Shares the queues of a port out among the workers.

use std::io;
use std::sync::Arc;

use rtrb::Consumer;

use super::driver::Driver;
use super::handoff::{HANDOFF_CAPACITY, Handoff, Waker};
use super::output::{Transmitter, TxPath};
use super::poller::Input;
use crate::PortId;
use crate::state::PortState;

/// The queues of one port.
pub(crate) struct PortQueues<D: Driver> {
    pub rx: Vec<D::Rx>,
    /// At least one.
    pub tx: Vec<D::Tx>,
    pub partial_checksums: bool,
}

/// One worker's part of one port.
pub(crate) struct QueueSet<D: Driver> {
    pub(super) port: PortId,
    pub(super) inputs: Vec<Input<D>>,
    pub(super) tx_path: TxPath<D>,
}

/// Deals the ports' queues out to the workers in turn.
#[derive(Clone)]
pub(crate) struct Workers {
    pub(crate) wakers: Vec<Arc<Waker>>,
    /// Carries on from port to port, so that ports with one queue go to different workers.
    next_worker: usize,
}

/// Which worker has each queue of a port. It stays the same when the queues are replaced.
#[derive(Clone)]
pub(crate) struct QueueAssignment {
    pub port: PortId,
    pub state: PortState,
    wakers: Vec<Arc<Waker>>,
    first_worker: usize,
}

impl Workers {
    pub fn new(workers: usize) -> io::Result<Self> {
        let wakers = (0..workers)
            .map(|_| Waker::new())
            .collect::<io::Result<_>>()?;
        Ok(Self {
            wakers,
            next_worker: 0,
        })
    }

    pub fn len(&self) -> usize {
        self.wakers.len()
    }

    pub fn assign(&mut self, port: PortId, state: &PortState, rx_queues: usize) -> QueueAssignment {
        let first_worker = self.next_worker;
        self.next_worker = (first_worker + rx_queues) % self.wakers.len();
        QueueAssignment {
            port,
            state: state.clone(),
            wakers: self.wakers.clone(),
            first_worker,
        }
    }
}

impl QueueAssignment {
    /// The queue sets, by worker, of a port that has no queues: frames for it are counted and freed.
    pub(super) fn closed<D: Driver>(&self) -> Vec<QueueSet<D>> {
        let thread_counters = self.state.thread_counters.iter().take(self.wakers.len());
        let sets = thread_counters.map(|counters| QueueSet {
            port: self.port,
            inputs: Vec::new(),
            tx_path: TxPath::Closed(counters.clone()),
        });
        sets.collect()
    }

    /// The queue sets, by worker. Receive and transmit queues of the same number stay together, and a
    /// worker left with no transmit queue gets a hand-off.
    pub fn distribute<D: Driver>(&self, queues: PortQueues<D>) -> Vec<QueueSet<D>> {
        let PortState {
            link,
            thread_counters,
            ..
        } = &self.state;
        let mut sets = self.closed();
        for (number, queue) in queues.rx.into_iter().enumerate() {
            sets[self.owner(number)].inputs.push(Input {
                port: self.port,
                queue,
                partial_checksums: queues.partial_checksums,
                link: link.clone(),
                counters: thread_counters[self.owner(number)].clone(),
            });
        }
        let (tx_count, workers) = (queues.tx.len(), sets.len());
        for (number, queue) in queues.tx.into_iter().take(workers).enumerate() {
            sets[self.owner(number)].tx_path = TxPath::Own(Transmitter {
                queue,
                inboxes: Vec::new(),
                from_kernel: None,
                link: link.clone(),
                counters: thread_counters[self.owner(number)].clone(),
            });
        }
        for number in tx_count..workers {
            let (handoff, inbox, transmitter) = self.handoff(&mut sets, number % tx_count);
            transmitter.inboxes.push(inbox);
            let counters = thread_counters[self.owner(number)].clone();
            sets[self.owner(number)].tx_path = TxPath::Handoff(handoff, counters);
        }
        sets
    }

    /// The way for Linux's own frames to the port's first transmit queue.
    #[cfg(feature = "dpdk")]
    pub fn kernel_tx<D: Driver>(&self, sets: &mut [QueueSet<D>]) -> Handoff<D::Buffer> {
        let (handoff, inbox, transmitter) = self.handoff(sets, 0);
        transmitter.from_kernel = Some(super::kernel_tx::KernelTx::new(inbox));
        handoff
    }

    /// Both ends of a new hand-off to transmit queue number `queue`, and that queue.
    fn handoff<'a, D: Driver>(
        &self,
        sets: &'a mut [QueueSet<D>],
        queue: usize,
    ) -> (
        Handoff<D::Buffer>,
        Consumer<D::Buffer>,
        &'a mut Transmitter<D>,
    ) {
        let owner = self.owner(queue);
        let TxPath::Own(transmitter) = &mut sets[owner].tx_path else {
            unreachable!("the port has that many transmit queues");
        };
        let (handoff, inbox) = Handoff::new(&self.wakers[owner], HANDOFF_CAPACITY);
        (handoff, inbox, transmitter)
    }

    fn owner(&self, queue: usize) -> usize {
        (self.first_worker + queue) % self.wakers.len()
    }
}
