//! Shares the queues of the ports out among the workers.

use std::io;
use std::sync::Arc;

use super::driver::Driver;
use super::handoff::{Doorbell, Handoff};
use super::lane::{Input, Lane};
use super::output::{Outlet, Transmitter};
use crate::PortId;
use crate::state::PortState;

/// The queues of one port.
pub(crate) struct PortQueues<D: Driver> {
    pub port: PortId,
    pub rx: Vec<D::Rx>,
    /// The way to Linux from each receive queue, if the kind has one.
    pub to_kernel: Vec<Handoff<D::Buffer>>,
    /// At least one.
    pub tx: Vec<D::Tx>,
    pub partial_checksums: bool,
}

/// The workers, while they are being given queues.
pub(crate) struct Crew {
    pub(super) doorbells: Vec<Arc<Doorbell>>,
    /// Carries on from port to port, so that ports with one queue go to different workers.
    next_worker: usize,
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

    /// Deals a port's queues out to `lanes`, one lane a worker. Receive and transmit queues of the
    /// same number stay together, and a worker left with no transmit queue gets a hand-off.
    pub fn assign<D: Driver>(
        &mut self,
        lanes: &mut [Lane<D>],
        queues: PortQueues<D>,
        state: &PortState,
    ) {
        let (first, workers) = (self.next_worker, lanes.len());
        let owner = |queue: usize| (first + queue) % workers;
        self.next_worker = owner(queues.rx.len());
        let mut to_kernel = queues.to_kernel.into_iter();
        for (number, queue) in queues.rx.into_iter().enumerate() {
            lanes[owner(number)].inputs.push(Input {
                port: queues.port,
                queue,
                partial_checksums: queues.partial_checksums,
                to_kernel: to_kernel.next(),
                link: state.link.clone(),
                tally: state.tallies[owner(number)].clone(),
            });
        }
        let port = usize::from(queues.port.0);
        let tx_count = queues.tx.len();
        for (number, queue) in queues.tx.into_iter().take(workers).enumerate() {
            let output = &mut lanes[owner(number)].output;
            output.outlets[port] = Some(Outlet::Own(output.transmitters.len()));
            output.transmitters.push(Transmitter {
                queue,
                inboxes: Vec::new(),
                link: state.link.clone(),
                tally: state.tallies[owner(number)].clone(),
            });
        }
        for number in tx_count..workers {
            let handoff = self.handoff(lanes, queues.port, number % tx_count);
            let tally = state.tallies[owner(number)].clone();
            lanes[owner(number)].output.outlets[port] = Some(Outlet::Handoff(handoff, tally));
        }
    }

    /// A new hand-off to the `nth` of the workers that have a transmit queue on `port`.
    pub fn handoff<D: Driver>(
        &self,
        lanes: &mut [Lane<D>],
        port: PortId,
        nth: usize,
    ) -> Handoff<D::Buffer> {
        let mut owners = lanes
            .iter_mut()
            .zip(&self.doorbells)
            .filter_map(
                |(lane, doorbell)| match lane.output.outlets[usize::from(port.0)] {
                    Some(Outlet::Own(index)) => {
                        Some((&mut lane.output.transmitters[index], doorbell))
                    }
                    _ => None,
                },
            );
        let (transmitter, doorbell) = owners
            .nth(nth)
            .expect("the port has that many transmit queues");
        let (handoff, inbox) = Handoff::new(doorbell);
        transmitter.inboxes.push(inbox);
        handoff
    }
}
