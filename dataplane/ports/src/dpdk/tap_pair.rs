//! One port's device and its TAP: copies frames, settings and carrier between the two.

use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::{Arc, Weak};

use super::connect::ConnectedDevice;
use super::device::Device;
use super::driver::Dpdk;
use super::tap::Tap;
use crate::counters::SharedCounters;
use crate::error::Context;
use crate::state::{Link, PortState};
use crate::worker::driver::{Driver, gather, room};
use crate::{BURST, PortError};

/// What the operator sets on the TAP, and the device follows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Settings {
    pub mac: [u8; 6],
    pub mtu: u32,
    pub admin_up: bool,
}

impl Settings {
    /// Those of a device that has just been started.
    fn of(device: &Device) -> Self {
        Self {
            mac: device.facts.mac,
            mtu: device.facts.mtu,
            admin_up: true,
        }
    }
}

pub(super) struct TapPair {
    tap: Tap,
    /// Kept open while the TAP thread may be asleep on it.
    replaced_tap: Option<Tap>,
    /// None while the device is being replaced.
    connected: Option<ConnectedDevice>,
    link: Link,
    counters: SharedCounters,
    /// The device's count of losses when it was last read.
    missed: u64,
    applied: Settings,
    max_mtu: u32,
}

impl TapPair {
    pub fn new(
        tap: Tap,
        connected: ConnectedDevice,
        state: &PortState,
        max_mtu: u32,
    ) -> Result<Self, PortError> {
        let mut tap_pair = Self {
            tap,
            replaced_tap: None,
            link: state.link.clone(),
            counters: state.thread_counters[state.thread_counters.len() - 1].clone(),
            missed: 0,
            applied: Settings::of(&connected.device),
            connected: Some(connected),
            max_mtu,
        };
        tap_pair.set_up_tap()?;
        Ok(tap_pair)
    }

    /// Makes the TAP look like the device, and brings it up.
    fn set_up_tap(&mut self) -> Result<(), PortError> {
        self.follow_device();
        let interface = &self.tap.interface;
        let result = (interface.set_mac(self.applied.mac))
            .and_then(|()| interface.set_mtu(self.applied.mtu))
            .and_then(|()| interface.set_up(true));
        result.map(drop).context(interface.name(), "set up the TAP")
    }

    /// Makes the TAP again if it was deleted or renamed, and returns its index.
    pub fn restore_tap(&mut self) -> Result<u32, PortError> {
        if !self.tap.is_intact() {
            let tap = Tap::open(self.tap.interface.name())?;
            self.replaced_tap = Some(std::mem::replace(&mut self.tap, tap));
            // Linux takes an interface down before it deletes it, and the device has followed.
            self.follow_tap(Settings {
                admin_up: true,
                ..self.applied
            });
            self.set_up_tap()?;
        }
        Ok(self.ifindex())
    }

    pub fn ifindex(&self) -> u32 {
        self.tap.interface.index()
    }

    pub fn device(&self) -> Weak<Device> {
        (self.connected.as_ref())
            .map_or_else(Weak::new, |connected| Arc::downgrade(&connected.device))
    }

    pub fn close_replaced_tap(&mut self) {
        self.replaced_tap = None;
    }

    /// Gives up the device if its backing interface has gone, or has lost its name.
    pub fn unplug_if_stale(&mut self) -> Option<ConnectedDevice> {
        let backing = self.connected.as_ref()?.device.backing()?;
        if backing.has_its_name() {
            return None;
        }
        let connected = self.connected.take();
        self.follow_device();
        connected
    }

    /// Takes up a new device, which is made to look like the TAP.
    pub fn plug(&mut self, connected: ConnectedDevice) {
        let wanted = std::mem::replace(&mut self.applied, Settings::of(&connected.device));
        (self.connected, self.missed) = (Some(connected), 0);
        self.follow_tap(wanted);
    }

    pub fn descriptor(&self) -> RawFd {
        self.tap.file.as_raw_fd()
    }

    pub fn has_pending(&self) -> bool {
        let mut inboxes = self
            .connected
            .iter()
            .flat_map(|connected| &connected.to_kernel);
        inboxes.any(|inbox| !inbox.is_empty())
    }

    /// Gives Linux a burst of each class from each receive queue.
    pub fn write_to_kernel(&mut self, driver: &mut Dpdk) {
        if let Some(mut connected) = self.connected.take() {
            self.write_from(&mut connected, driver);
            self.connected = Some(connected);
        }
    }

    /// Gives Linux what is left in the rings of a device that the workers no longer read.
    pub fn flush(&mut self, connected: &mut ConnectedDevice, driver: &mut Dpdk) {
        while connected.to_kernel.iter().any(|inbox| !inbox.is_empty()) {
            self.write_from(connected, driver);
        }
    }

    fn write_from(&mut self, connected: &mut ConnectedDevice, driver: &mut Dpdk) {
        for inbox in &mut connected.to_kernel {
            let mut room = room();
            let (mbufs, _) = inbox.pop_partial_slice_uninit(&mut room);
            for &mbuf in &*mbufs {
                // SAFETY: the worker gave the mbuf up to us.
                match self.tap.file.write_all(unsafe { driver.frame(mbuf) }) {
                    Ok(()) => self.counters.to_kernel.add(1),
                    Err(_) => self.counters.to_kernel_dropped.add(1),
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
        let mbufs = &*gather(&mut room, reads.take(BURST).flatten());
        if count == 0 {
            return;
        }
        let rest = self
            .connected
            .as_mut()
            .map_or(mbufs, |connected| connected.from_kernel.push(mbufs));
        self.counters.from_kernel.add(count);
        self.counters
            .tx_dropped
            .add(count - mbufs.len() + rest.len());
        // SAFETY: these were not handed off, so they are still ours.
        unsafe { driver.free(rest) };
    }

    /// Copies the device's carrier to the TAP, and its losses to the counters.
    pub fn follow_device(&mut self) {
        let device = self.connected.as_ref().map(|connected| &connected.device);
        let carrier = device.is_some_and(|device| device.has_carrier());
        self.link.set_carrier(carrier);
        // This fails only if someone has deleted the TAP.
        let _ = self.tap.set_carrier(carrier);
        let missed = device.map_or(0, |device| device.missed()).max(self.missed);
        self.counters
            .rx_dropped
            .add((missed - self.missed) as usize);
        self.missed = missed;
    }

    /// Applies the TAP's settings to the device. An MTU that it refuses is put back on the TAP.
    pub fn follow_tap(&mut self, mut wanted: Settings) {
        let port = self.tap.interface.name();
        let apply = |what, change: &dyn Fn(&Device) -> io::Result<()>| {
            let result = self
                .connected
                .as_ref()
                .map_or(Ok(()), |connected| change(&connected.device));
            if let Err(error) = &result {
                tracing::warn!(port, %error, "the device refuses the new {what}");
            }
            result.is_ok()
        };
        if wanted.mac != self.applied.mac {
            apply("MAC address", &|device| device.set_mac(wanted.mac));
        }
        if wanted.mtu != self.applied.mtu
            && !(wanted.mtu <= self.max_mtu && apply("MTU", &|device| device.set_mtu(wanted.mtu)))
        {
            wanted.mtu = self.applied.mtu.min(self.max_mtu);
            let _ = self.tap.interface.set_mtu(wanted.mtu);
        }
        if wanted.admin_up != self.applied.admin_up {
            apply("link state", &|device| device.set_up(wanted.admin_up));
        }
        self.applied = wanted;
        self.follow_device();
    }
}
