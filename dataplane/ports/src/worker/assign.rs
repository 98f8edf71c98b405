//! Shares the queues of a port out among the workers.

use std::io;
use std::sync::Arc;

use rtrb::Consumer;

use super::driver::Driver;
use super::handoff::{Doorbell, HANDOFF_CAPACITY, Handoff};
use super::lane::Input;
use super::output::{Outlet, Transmitter};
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
pub(crate) struct Share<D: Driver> {
    pub(super) port: PortId,
    pub(super) inputs: Vec<Input<D>>,
    pub(super) outlet: Outlet<D>,
}

/// The workers, as those who give them queues see them.
#[derive(Clone)]
pub(crate) struct Crew {
    pub(super) doorbells: Vec<Arc<Doorbell>>,
    /// Carries on from port to port, so that ports with one queue go to different workers.
    next_worker: usize,
}

/// A port's place among the workers, which it keeps when its queues are replaced.
#[derive(Clone)]
pub(crate) struct Seat {
    pub port: PortId,
    pub state: PortState,
    doorbells: Vec<Arc<Doorbell>>,
    first_worker: usize,
}

impl Crew {
    pub fn new(workers: usize) -> io::Result<Self> {
        let doorbells = (0..workers)
            .map(|_| Doorbell::new())
            .collect::<io::Result<_>>()?;
        Ok(Self {
            doorbells,
            next_worker: 0,
        })
    }

    pub fn len(&self) -> usize {
        self.doorbells.len()
    }

    pub fn seat(&mut self, port: PortId, state: &PortState, rx_queues: usize) -> Seat {
        let first_worker = self.next_worker;
        self.next_worker = (first_worker + rx_queues) % self.doorbells.len();
        Seat {
            port,
            state: state.clone(),
            doorbells: self.doorbells.clone(),
            first_worker,
        }
    }
}

impl Seat {
    /// The shares, by worker, of a port that has no queues: frames for it are counted and freed.
    pub(super) fn closed<D: Driver>(&self) -> Vec<Share<D>> {
        let tallies = self.state.tallies.iter().take(self.doorbells.len());
        let shares = tallies.map(|tally| Share {
            port: self.port,
            inputs: Vec::new(),
            outlet: Outlet::Closed(tally.clone()),
        });
        shares.collect()
    }

    /// The shares, by worker. Receive and transmit queues of the same number stay together, and a
    /// worker left with no transmit queue gets a hand-off.
    pub fn deal<D: Driver>(&self, queues: PortQueues<D>) -> Vec<Share<D>> {
        let PortState { link, tallies, .. } = &self.state;
        let mut shares = self.closed();
        for (number, queue) in queues.rx.into_iter().enumerate() {
            shares[self.owner(number)].inputs.push(Input {
                port: self.port,
                queue,
                partial_checksums: queues.partial_checksums,
                link: link.clone(),
                tally: tallies[self.owner(number)].clone(),
            });
        }
        let (tx_count, workers) = (queues.tx.len(), shares.len());
        for (number, queue) in queues.tx.into_iter().take(workers).enumerate() {
            shares[self.owner(number)].outlet = Outlet::Own(Transmitter {
                queue,
                inboxes: Vec::new(),
                from_kernel: None,
                link: link.clone(),
                tally: tallies[self.owner(number)].clone(),
            });
        }
        for number in tx_count..workers {
            let (handoff, inbox, transmitter) = self.handoff(&mut shares, number % tx_count);
            transmitter.inboxes.push(inbox);
            let tally = tallies[self.owner(number)].clone();
            shares[self.owner(number)].outlet = Outlet::Handoff(handoff, tally);
        }
        shares
    }

    /// The way for Linux's own frames to the port's first transmit queue.
    #[cfg(feature = "dpdk")]
    pub fn express<D: Driver>(&self, shares: &mut [Share<D>]) -> Handoff<D::Buffer> {
        let (handoff, inbox, transmitter) = self.handoff(shares, 0);
        transmitter.from_kernel = Some(super::express::Express::new(inbox));
        handoff
    }

    /// Both ends of a new hand-off to transmit queue number `queue`, and that queue.
    fn handoff<'a, D: Driver>(
        &self,
        shares: &'a mut [Share<D>],
        queue: usize,
    ) -> (
        Handoff<D::Buffer>,
        Consumer<D::Buffer>,
        &'a mut Transmitter<D>,
    ) {
        let owner = self.owner(queue);
        let Outlet::Own(transmitter) = &mut shares[owner].outlet else {
            unreachable!("the port has that many transmit queues");
        };
        let (handoff, inbox) = Handoff::new(&self.doorbells[owner], HANDOFF_CAPACITY);
        (handoff, inbox, transmitter)
    }

    fn owner(&self, queue: usize) -> usize {
        (self.first_worker + queue) % self.doorbells.len()
    }
}
