//! Linux's own frames, on their way out of a `dpdk` port.
//!
//! Transit frames that find a transmit queue full are dropped. These wait, and are offered ahead of
//! each later burst, so that a saturated link still carries its routing protocols.

use std::time::{Duration, Instant};

use rtrb::Consumer;

use super::driver::{Driver, gather, room};
use crate::BURST;
use crate::counters::ThreadCounters;

/// A queue that takes nothing for this long is stuck, or will never take the first frame.
const PATIENCE: Duration = Duration::from_millis(100);

pub(super) struct KernelTx<D: Driver> {
    pub inbox: Consumer<D::Buffer>,
    refused_since: Option<Instant>,
}

impl<D: Driver> KernelTx<D> {
    #[cfg(any(test, feature = "dpdk"))]
    pub fn new(inbox: Consumer<D::Buffer>) -> Self {
        Self {
            inbox,
            refused_since: None,
        }
    }

    /// Offers a burst to `queue`, or frees it if there is none. Returns how many frames left.
    #[inline(never)]
    pub fn serve(
        &mut self,
        driver: &mut D,
        queue: Option<&mut D::Tx>,
        counters: &ThreadCounters,
    ) -> usize {
        let Ok(chunk) = self.inbox.read_chunk(self.inbox.slots().min(BURST)) else {
            return 0;
        };
        let (mut room, (first, second)) = (room(), chunk.as_slices());
        let buffers = &*gather(&mut room, first.iter().chain(second).copied());
        let is_stuck = self
            .refused_since
            .is_some_and(|since| since.elapsed() > PATIENCE);
        // SAFETY: the sender gave the buffers up to us. Those that go leave the inbox below.
        let gone = unsafe {
            match queue {
                Some(queue) if !is_stuck => {
                    let sent = driver.offer(queue, buffers, driver.bytes(buffers));
                    counters.tx_packets.add(sent.packets);
                    counters.tx_bytes.add(sent.bytes);
                    sent.packets
                }
                _ => {
                    driver.free(buffers);
                    counters.tx_dropped.add(buffers.len());
                    buffers.len()
                }
            }
        };
        chunk.commit(gone);
        self.refused_since = (gone == 0).then(|| self.refused_since.unwrap_or_else(Instant::now));
        gone
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::RawFd;

    use super::super::driver::{Room, Sent};
    use super::*;

    /// Its buffers are numbers with empty frames, and a transmit queue is the room that it has.
    #[derive(Default)]
    struct Numbers {
        sent: Vec<u8>,
        freed: Vec<u8>,
    }

    impl Driver for Numbers {
        type Buffer = u8;
        type Rx = ();
        type Tx = usize;

        fn receive<'a>(&mut self, _: &mut (), _: &'a mut Room<u8>) -> &'a mut [u8] {
            &mut []
        }

        fn copy_in(&mut self, _: &[u8]) -> Option<u8> {
            None
        }

        unsafe fn contents<'a>(&self, _: u8) -> (&'a mut [u8], usize) {
            (&mut [], 0)
        }

        unsafe fn set_bounds(&self, number: u8, _: usize, _: usize) -> u8 {
            number
        }

        unsafe fn offer(&mut self, room: &mut usize, buffers: &[u8], bytes: usize) -> Sent {
            let packets = buffers.len().min(*room);
            self.sent.extend(&buffers[..packets]);
            Sent { packets, bytes }
        }

        unsafe fn transmit(&mut self, _: &mut usize, _: &[u8], _: usize) -> Sent {
            unreachable!("it would drop what does not fit")
        }

        unsafe fn free(&mut self, buffers: &[u8]) {
            self.freed.extend(buffers);
        }

        fn descriptor(_: &()) -> Option<RawFd> {
            None
        }
    }

    #[test]
    fn frames_wait_for_room_in_order_but_not_for_ever() {
        let (mut sender, inbox) = rtrb::RingBuffer::new(8);
        (1..=5).for_each(|number| sender.push(number).unwrap());
        let (mut kernel_tx, mut driver) = (KernelTx::new(inbox), Numbers::default());
        let counters = ThreadCounters::default();
        for mut room in [1, 0, 2, 0] {
            assert_eq!(
                kernel_tx.serve(&mut driver, Some(&mut room), &counters),
                room
            );
        }
        kernel_tx.refused_since = kernel_tx.refused_since.map(|since| since - 2 * PATIENCE);
        kernel_tx.serve(&mut driver, Some(&mut 0), &counters);
        assert_eq!((driver.sent, driver.freed), (vec![1, 2, 3], vec![4, 5]));
        assert_eq!(
            (counters.tx_packets.get(), counters.tx_dropped.get()),
            (3, 2)
        );
    }
}
