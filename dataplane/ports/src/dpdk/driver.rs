//! Receiving and sending on DPDK queues.

use std::os::fd::RawFd;
use std::sync::Arc;

use holdfast_dpdk_sys as ffi;

use super::classifier::{Classifier, TrafficClass};
use super::device::Device;
use super::pool::Pool;
use crate::BURST;
use crate::worker::driver::{Driver, Room, Sent, gather, room};
use crate::worker::handoff::Handoff;

#[derive(Clone, Copy)]
#[repr(transparent)]
pub(crate) struct Mbuf(*mut ffi::rte_mbuf);

// SAFETY: an mbuf may be used by whichever thread owns it.
unsafe impl Send for Mbuf {}

/// The sole right to use one receive or transmit queue.
pub(crate) struct Queue {
    port: u16,
    number: u16,
    device: Arc<Device>,
}

impl Queue {
    /// The first `count` queues of a started device, to be asked for once in each direction.
    pub(super) fn all(device: &Arc<Device>, count: u16) -> Vec<Self> {
        (0..count)
            .map(|number| Self {
                port: device.number,
                number,
                device: device.clone(),
            })
            .collect()
    }
}

/// A receive queue, and its ways to the TAP thread.
pub(crate) struct RxQueue {
    pub(super) queue: Queue,
    pub(super) classifier: Arc<Classifier>,
    /// In the order of [`TrafficClass::ALL`].
    pub(super) to_kernel: [Handoff<Mbuf>; TrafficClass::ALL.len()],
}

/// One thread's access to the mbufs.
pub(crate) struct Dpdk {
    pool: Arc<Pool>,
}

impl Dpdk {
    pub(super) fn new(pool: &Arc<Pool>) -> Self {
        Self { pool: pool.clone() }
    }
}

impl Driver for Dpdk {
    type Buffer = Mbuf;
    type Rx = RxQueue;
    type Tx = Queue;

    #[inline]
    fn receive<'a>(
        &mut self,
        RxQueue { queue, .. }: &mut RxQueue,
        room: &'a mut Room<Mbuf>,
    ) -> &'a mut [Mbuf] {
        // SAFETY: the queue is ours alone, and DPDK writes the `count` pointers that it reports.
        unsafe {
            let count = ffi::hf_rx_burst(
                queue.port,
                queue.number,
                room.as_mut_ptr().cast(),
                BURST as u16,
            );
            std::slice::from_raw_parts_mut(room.as_mut_ptr().cast(), usize::from(count))
        }
    }

    fn copy_in(&mut self, frame: &[u8]) -> Option<Mbuf> {
        // SAFETY: the pool is alive, and the length is the frame's.
        let mbuf = unsafe {
            ffi::hf_copy_in(
                self.pool.as_ptr(),
                frame.as_ptr(),
                frame.len().try_into().ok()?,
            )
        };
        (!mbuf.is_null()).then_some(Mbuf(mbuf))
    }

    #[inline]
    unsafe fn contents<'a>(&self, mbuf: Mbuf) -> (&'a mut [u8], usize) {
        // SAFETY: the caller owns the mbuf, and the shim checks this layout when it is compiled.
        unsafe {
            let head = &*mbuf.0.cast::<ffi::hf_mbuf_head>();
            let (headroom, len) = (usize::from(head.data_off), usize::from(head.data_len));
            (
                std::slice::from_raw_parts_mut(head.buf_addr, headroom + len),
                headroom,
            )
        }
    }

    #[inline]
    unsafe fn set_bounds(&self, mbuf: Mbuf, headroom: usize, len: usize) -> Mbuf {
        // SAFETY: as above.
        let head = unsafe { &mut *mbuf.0.cast::<ffi::hf_mbuf_head>() };
        (head.data_off, head.data_len, head.pkt_len) = (headroom as u16, len as u16, len as u32);
        mbuf
    }

    #[inline]
    unsafe fn transmit(&mut self, queue: &mut Queue, mbufs: &[Mbuf], bytes: usize) -> Sent {
        // SAFETY: the caller gives the mbufs up, and those that were not sent are still ours.
        unsafe {
            let sent = self.offer(queue, mbufs, bytes);
            self.free(&mbufs[sent.packets..]);
            sent
        }
    }

    #[inline]
    unsafe fn offer(&mut self, queue: &mut Queue, mbufs: &[Mbuf], bytes: usize) -> Sent {
        if mbufs.is_empty() {
            return Sent::default();
        }
        // SAFETY: the queue is ours alone. The driver takes the first mbufs and leaves us the rest.
        unsafe {
            let packets = usize::from(ffi::hf_tx_burst(
                queue.port,
                queue.number,
                mbufs.as_ptr().cast(),
                mbufs.len() as u16,
            ));
            let bytes = bytes - self.bytes(&mbufs[packets..]);
            Sent { packets, bytes }
        }
    }

    #[inline]
    unsafe fn free(&mut self, mbufs: &[Mbuf]) {
        if !mbufs.is_empty() {
            // SAFETY: the caller gives them up.
            unsafe { ffi::hf_free_burst(mbufs.as_ptr().cast(), mbufs.len() as u16) };
        }
    }

    unsafe fn pass_to_kernel(&mut self, queue: &mut RxQueue, mbufs: &[Mbuf]) -> usize {
        let mut classes = [TrafficClass::Other; BURST];
        for (class, &mbuf) in classes.iter_mut().zip(mbufs) {
            // SAFETY: the caller owns the mbuf.
            *class = queue.classifier.classify(unsafe { self.frame(mbuf) });
        }
        let mut dropped = 0;
        for (class, handoff) in TrafficClass::ALL.into_iter().zip(&mut queue.to_kernel) {
            let mut room = room();
            let members = mbufs.iter().zip(&classes).filter(|&(_, &its)| its == class);
            let members = gather(&mut room, members.map(|(&mbuf, _)| mbuf));
            if !members.is_empty() {
                let rest = handoff.push(members);
                dropped += rest.len();
                // SAFETY: each mbuf is in one class, and these were not handed off.
                unsafe { self.free(rest) };
            }
        }
        dropped
    }

    fn descriptor(RxQueue { queue, .. }: &RxQueue) -> Option<RawFd> {
        queue.device.socket(queue.number)
    }
}
