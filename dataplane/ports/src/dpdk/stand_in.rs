//! The TAP that stands in for one port: frames both ways, and the two kept in step.

use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;

use rtrb::Consumer;

use super::device::Device;
use super::driver::{Dpdk, Mbuf};
use super::tap::Tap;
use crate::BURST;
use crate::counters::Tally;
use crate::state::Link;
use crate::worker::driver::{Driver, gather, room};
use crate::worker::handoff::Handoff;

/// What the operator sets on the TAP, and the device follows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Settings {
    pub mac: [u8; 6],
    pub mtu: u32,
    pub admin_up: bool,
}

/// The TAP thread's ends of one port's queues.
pub(super) struct KernelQueues {
    pub to_kernel: Vec<Consumer<Mbuf>>,
    pub from_kernel: Handoff<Mbuf>,
    pub link: Link,
    pub tally: Tally,
}

pub(super) struct StandIn {
    tap: Tap,
    device: Arc<Device>,
    queues: KernelQueues,
    applied: Settings,
    max_mtu: u32,
}

impl StandIn {
    /// Makes the TAP look like the device, and brings it up.
    pub fn new(
        tap: Tap,
        device: Arc<Device>,
        queues: KernelQueues,
        max_mtu: u32,
    ) -> io::Result<Self> {
        let applied = Settings {
            mac: device.facts.mac,
            mtu: device.facts.mtu,
            admin_up: true,
        };
        tap.interface.set_mac(applied.mac)?;
        tap.interface.set_mtu(applied.mtu)?;
        let stand_in = Self {
            tap,
            device,
            queues,
            applied,
            max_mtu,
        };
        stand_in.follow_device();
        stand_in.tap.interface.set_up(true)?;
        Ok(stand_in)
    }

    pub fn descriptor(&self) -> RawFd {
        self.tap.file.as_raw_fd()
    }

    pub fn has_mail(&self) -> bool {
        self.queues.to_kernel.iter().any(|inbox| !inbox.is_empty())
    }

    /// Gives Linux a burst from each receive queue.
    pub fn write_to_kernel(&mut self, driver: &mut Dpdk) {
        let KernelQueues {
            to_kernel, tally, ..
        } = &mut self.queues;
        for inbox in to_kernel {
            let mut room = room();
            let (mbufs, _) = inbox.pop_partial_slice_uninit(&mut room);
            for &mbuf in &*mbufs {
                // SAFETY: the worker gave the mbuf up to us.
                match self.tap.file.write_all(unsafe { driver.frame(mbuf) }) {
                    Ok(()) => tally.to_kernel.add(1),
                    Err(_) => tally.to_kernel_dropped.add(1),
                }
            }
            // SAFETY: as above.
            unsafe { driver.free(mbufs) };
        }
    }

    /// Passes a burst from Linux to the worker that sends on the port.
    pub fn read_from_kernel(&mut self, driver: &mut Dpdk, scratch: &mut [u8]) {
        let mut count = 0;
        let reads = std::iter::from_fn(|| {
            let len = self.tap.file.read(scratch).ok()?;
            count += 1;
            Some(driver.copy_in(&scratch[..len]))
        });
        let mut room = room();
        let mbufs = gather(&mut room, reads.take(BURST).flatten());
        if count == 0 {
            return;
        }
        let rest = self.queues.from_kernel.push(mbufs);
        self.queues.tally.from_kernel.add(count);
        self.queues
            .tally
            .tx_dropped
            .add(count - mbufs.len() + rest.len());
        // SAFETY: these were not handed off, so they are still ours.
        unsafe { driver.free(rest) };
    }

    /// Copies the device's carrier to the TAP, and its losses to the counters.
    pub fn follow_device(&self) {
        let KernelQueues { link, tally, .. } = &self.queues;
        let carrier = self.device.has_carrier();
        link.set_carrier(carrier);
        // This fails only if someone has deleted the TAP.
        let _ = self.tap.set_carrier(carrier);
        tally
            .rx_dropped
            .add(self.device.missed().saturating_sub(tally.rx_dropped.get()) as usize);
    }

    /// Applies the TAP's settings to the device. An MTU that it refuses is put back on the TAP.
    pub fn follow_tap(&mut self, mut wanted: Settings) {
        let port = self.tap.interface.name();
        let report = |what, result: io::Result<()>| {
            result
                .inspect_err(
                    |error| tracing::warn!(port, %error, "the device refuses the new {what}"),
                )
                .is_ok()
        };
        if wanted.mac != self.applied.mac {
            report("MAC address", self.device.set_mac(wanted.mac));
        }
        if wanted.mtu != self.applied.mtu
            && !(wanted.mtu <= self.max_mtu && report("MTU", self.device.set_mtu(wanted.mtu)))
        {
            wanted.mtu = self.applied.mtu;
            let _ = self.tap.interface.set_mtu(wanted.mtu);
        }
        if wanted.admin_up != self.applied.admin_up {
            report("link state", self.device.set_up(wanted.admin_up));
        }
        self.applied = wanted;
        self.follow_device();
    }
}
