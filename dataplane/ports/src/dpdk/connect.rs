//! Connects a started device to the workers and the TAP thread.

use std::sync::Arc;

use rtrb::Consumer;

use super::classifier::{Classifier, TrafficClass};
use super::device::Device;
use super::driver::{Dpdk, Mbuf, Queue, RxQueue};
use crate::worker::assign::{PortQueues, QueueAssignment, QueueSet};
use crate::worker::handoff::{Handoff, Waker};

/// A device, with the TAP thread's ends of its queues.
pub(super) struct ConnectedDevice {
    pub device: Arc<Device>,
    /// One for each class of each receive queue.
    pub to_kernel: Vec<Consumer<Mbuf>>,
    pub from_kernel: Handoff<Mbuf>,
}

/// The parts of a port that stay when its device is replaced.
#[derive(Clone)]
pub(super) struct Connector {
    pub assignment: QueueAssignment,
    pub classifier: Arc<Classifier>,
    pub tap_waker: Arc<Waker>,
}

impl Connector {
    /// Also returns each worker's queue set.
    pub fn connect(&self, device: Device) -> (ConnectedDevice, Vec<QueueSet<Dpdk>>) {
        let device = Arc::new(device);
        let mut to_kernel = Vec::new();
        let rx = Queue::all(&device, device.facts.rx_queues).into_iter();
        let rx = rx.map(|queue| RxQueue {
            queue,
            classifier: self.classifier.clone(),
            to_kernel: TrafficClass::ALL.map(|class| {
                let (handoff, inbox) = Handoff::new(&self.tap_waker, class.capacity());
                to_kernel.push(inbox);
                handoff
            }),
        });
        let mut sets = self.assignment.distribute(PortQueues {
            rx: rx.collect(),
            tx: Queue::all(&device, device.facts.tx_queues),
            partial_checksums: device.delivers_partial_checksums(),
        });
        let from_kernel = self.assignment.kernel_tx(&mut sets);
        (
            ConnectedDevice {
                device,
                to_kernel,
                from_kernel,
            },
            sets,
        )
    }
}
