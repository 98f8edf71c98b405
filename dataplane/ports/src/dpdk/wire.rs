//! Connects a started device to the workers and the TAP thread.

use std::sync::Arc;

use rtrb::Consumer;

use super::device::Device;
use super::driver::{Dpdk, Mbuf, Queue, RxQueue};
use super::triage::{Class, Triage};
use crate::worker::assign::{PortQueues, Seat, Share};
use crate::worker::handoff::{Doorbell, Handoff};

/// A device, with the TAP thread's ends of its queues.
pub(super) struct Wire {
    pub device: Arc<Device>,
    /// One for each class of each receive queue.
    pub to_kernel: Vec<Consumer<Mbuf>>,
    pub from_kernel: Handoff<Mbuf>,
}

/// What a port connects each of its devices with.
#[derive(Clone)]
pub(super) struct Wiring {
    pub seat: Seat,
    pub triage: Arc<Triage>,
    pub tap_doorbell: Arc<Doorbell>,
}

impl Wiring {
    /// Also returns each worker's share of the queues.
    pub fn connect(&self, device: Device) -> (Wire, Vec<Share<Dpdk>>) {
        let device = Arc::new(device);
        let mut to_kernel = Vec::new();
        let rx = Queue::all(&device, device.facts.rx_queues).into_iter();
        let rx = rx.map(|queue| RxQueue {
            queue,
            triage: self.triage.clone(),
            to_kernel: Class::ALL.map(|class| {
                let (handoff, inbox) = Handoff::new(&self.tap_doorbell, class.capacity());
                to_kernel.push(inbox);
                handoff
            }),
        });
        let mut shares = self.seat.deal(PortQueues {
            rx: rx.collect(),
            tx: Queue::all(&device, device.facts.tx_queues),
            partial_checksums: device.delivers_partial_checksums(),
        });
        let from_kernel = self.seat.express(&mut shares);
        (
            Wire {
                device,
                to_kernel,
                from_kernel,
            },
            shares,
        )
    }
}
