//! Ports made of vectors, for tests that need neither root nor a driver.

use std::collections::VecDeque;
use std::time::Duration;

use crate::{BURST, DISCARD, Egress, Frame, PortId, Queues, TO_KERNEL};

/// An mbuf's, which is the least of any kind of buffer.
const HEADROOM: usize = 128;

#[derive(Debug, Default)]
struct MemoryPort {
    waiting: VecDeque<Vec<u8>>,
    sent: Vec<Vec<u8>>,
    to_kernel: Vec<Vec<u8>>,
}

/// [`Queues`] that a test fills and empties. Unlike the real ones, they allocate.
#[derive(Debug)]
pub struct MemoryQueues {
    ports: Vec<MemoryPort>,
    discarded: usize,
}

impl MemoryQueues {
    pub fn new(ports: usize) -> Self {
        Self {
            ports: (0..ports).map(|_| MemoryPort::default()).collect(),
            discarded: 0,
        }
    }

    /// Queues a frame for a later poll to receive on `port`.
    pub fn receive(&mut self, port: PortId, frame: impl Into<Vec<u8>>) {
        self.port(port).waiting.push_back(frame.into());
    }

    /// Takes the frames sent on `port`, oldest first.
    pub fn take_sent(&mut self, port: PortId) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.port(port).sent)
    }

    /// Takes the frames that were received on `port` and handed to Linux.
    pub fn take_to_kernel(&mut self, port: PortId) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.port(port).to_kernel)
    }

    /// How many frames were discarded, or sent to a port that does not exist.
    pub fn discarded(&self) -> usize {
        self.discarded
    }

    fn port(&mut self, port: PortId) -> &mut MemoryPort {
        &mut self.ports[usize::from(port.0)]
    }
}

impl Queues for MemoryQueues {
    fn poll(
        &mut self,
        mut decide: impl FnMut(PortId, &mut [Frame], &mut [Egress]) -> bool,
    ) -> usize {
        let mut moved = 0;
        for ingress in (0..self.ports.len() as u16).map(PortId) {
            let waiting = &mut self.port(ingress).waiting;
            let burst = waiting.drain(..waiting.len().min(BURST));
            let mut burst = Vec::from_iter(burst.map(|it| [vec![0; HEADROOM], it].concat()));
            if burst.is_empty() {
                continue;
            }
            moved += burst.len();
            let mut egress = vec![DISCARD; burst.len()];
            let mut frames = Vec::from_iter(burst.iter_mut().map(|it| Frame::new(it, HEADROOM)));
            decide(ingress, &mut frames, &mut egress);
            for (frame, egress) in frames.iter().map(|it| it.to_vec()).zip(egress) {
                match self.ports.get_mut(usize::from(egress)) {
                    Some(port) => port.sent.push(frame),
                    None if egress == TO_KERNEL => self.port(ingress).to_kernel.push(frame),
                    None => self.discarded += 1,
                }
            }
        }
        moved
    }

    fn wait(&mut self, _idle_rounds: u32) {
        std::thread::sleep(Duration::from_millis(1));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_go_where_they_are_told_a_burst_at_a_time() {
        let mut queues = MemoryQueues::new(2);
        for number in 0..=BURST {
            queues.receive(PortId(0), [number as u8]);
        }
        let moved = queues.poll(|_, _, egress| {
            egress[1] = 1;
            egress[2] = TO_KERNEL;
            false
        });
        assert_eq!(moved, BURST);
        assert_eq!(queues.take_sent(PortId(1)), [[1]]);
        assert_eq!(queues.take_to_kernel(PortId(0)), [[2]]);
        assert_eq!(queues.discarded(), BURST - 2);
        assert_eq!(queues.poll(|_, _, _| false), 1);
    }
}
