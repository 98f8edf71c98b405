//! An owned DPDK port.

use std::ffi::{CStr, CString};
use std::io;
use std::os::fd::RawFd;
use std::sync::Arc;

use holdfast_dpdk_sys as ffi;
use parking_lot::FairMutex;

use super::backing::Backing;
use super::devargs::{Devargs, Family};
use super::pool::Pool;
use super::sockets::SocketSnapshot;
use super::{CONTROL, check, log};
use crate::PortError;
use crate::error::Context;
use crate::sys::interface::Interface;

/// The descriptors in each queue.
pub(super) const DESCRIPTORS: usize = 1024;

/// Keeps the TAP thread's calls apart from those for flows, which may go through any port of a
/// switch. It is held for one call, and no other lock is taken meanwhile.
pub(super) static CALLS: FairMutex<()> = FairMutex::new(());

pub(super) struct Device {
    pub number: u16,
    pub facts: Facts,
    /// The queues point into the pool until the device is closed.
    pool: Option<Arc<Pool>>,
    backing: Option<Backing>,
    /// The sockets that the driver has opened, which it keeps until the device is closed.
    sockets: Vec<RawFd>,
    /// The MTU that the device was started with, if that was above its own, and else 0.
    started_mtu: u16,
}

/// What the device reported when it was attached.
#[derive(Default)]
pub(super) struct Facts {
    pub driver: String,
    pub mac: [u8; 6],
    pub mtu: u32,
    pub max_frame: usize,
    pub rx_queues: u16,
    pub tx_queues: u16,
}

impl Device {
    pub fn attach(
        port: &str,
        devargs: &Devargs,
        backing: Option<Backing>,
        workers: usize,
    ) -> Result<Self, PortError> {
        let c_string = |text: String| {
            CString::new(text)
                .map_err(io::Error::from)
                .context(port, "read the device's arguments")
        };
        let (name, arguments) = (
            c_string(devargs.device().into())?,
            c_string(devargs.to_string())?,
        );
        log::clear();
        let snapshot = SocketSnapshot::take();
        // SAFETY: EAL has started, and both strings end in NUL.
        let number = check(unsafe { ffi::hf_port_attach(name.as_ptr(), arguments.as_ptr()) })
            .map_err(|_| probe_error(port, devargs))?;
        let mut device = Self {
            number: number as u16,
            facts: Facts::default(),
            pool: None,
            backing,
            sockets: snapshot.opened_since(),
            started_mtu: 0,
        };
        device.facts = device
            .describe(devargs.family(), workers)
            .context(port, "query the device")?;
        if device.facts.tx_queues == 0 {
            return Err(PortError::unusable(
                port,
                format!("{devargs} cannot send"),
                "give it a transmit queue",
            ));
        }
        Ok(device)
    }

    fn describe(&self, family: Family, workers: usize) -> io::Result<Facts> {
        // SAFETY: the structure is plain data, and a driver's name is a static string.
        let (facts, driver) = unsafe {
            let mut facts = std::mem::zeroed();
            check(ffi::hf_port_describe(self.number, &mut facts))?;
            (facts, CStr::from_ptr(facts.driver))
        };
        let workers = u16::try_from(workers).unwrap_or(u16::MAX);
        let (rx_queues, tx_queues) = match family {
            // Their arguments create the queues, and each gets traffic whether we read it or not.
            Family::AfPacket | Family::AfXdp | Family::Pcap => {
                (facts.max_rx_queues, facts.max_tx_queues)
            }
            _ => (
                facts.max_rx_queues.min(if facts.rss { workers } else { 1 }),
                facts.max_tx_queues.min(workers),
            ),
        };
        Ok(Facts {
            driver: driver.to_string_lossy().into(),
            mac: facts.mac,
            mtu: match &self.backing {
                Some(backing) => backing.interface.mtu()?,
                None => facts.mtu.into(),
            },
            max_frame: facts.max_frame as usize,
            rx_queues,
            tx_queues,
        })
    }

    /// Many NICs take a new MTU only while stopped, so they start with the largest that they will need.
    pub fn prepare_for_mtu(&mut self, mtu: u32) {
        if self.backing.is_none() && mtu > self.facts.mtu {
            self.started_mtu = mtu as u16;
        }
    }

    pub fn start(&mut self, port: &str, pool: &Arc<Pool>) -> Result<(), PortError> {
        self.pool = Some(pool.clone());
        let Facts {
            rx_queues,
            tx_queues,
            ref driver,
            ..
        } = self.facts;
        log::clear();
        let snapshot = SocketSnapshot::take();
        // SAFETY: the port is ours, and we keep the pool alive.
        check(unsafe { ffi::hf_port_start(self.number, rx_queues, tx_queues, DESCRIPTORS as u16, self.started_mtu, pool.as_ptr()) })
            .map_err(|error| {
                let cause = format!("cannot start {driver}: {}", log::first_error().unwrap_or(error.to_string()));
                let remedy = "run as root, check that nothing else uses the device and that its MTU suits the driver";
                PortError::unusable(port, cause, remedy)
            })?;
        self.sockets.extend(snapshot.opened_since());
        if self.backing.is_none() {
            // SAFETY: the port is ours.
            optional(unsafe { ffi::hf_port_receive_multicast(self.number) })
                .context(port, "enable multicast")?;
        }
        Ok(())
    }

    /// The socket that a queue receives on, if the driver has such and they were all found.
    pub fn socket(&self, queue: u16) -> Option<RawFd> {
        let is_certain =
            self.backing.is_some() && self.sockets.len() == usize::from(self.facts.rx_queues);
        self.sockets
            .get(usize::from(queue))
            .copied()
            .filter(|_| is_certain)
    }

    pub fn delivers_partial_checksums(&self) -> bool {
        self.backing
            .as_ref()
            .is_some_and(|backing| backing.interface.delivers_partial_checksums())
    }

    /// The Linux interface that the driver works through.
    pub fn backing(&self) -> Option<&Interface> {
        self.backing.as_ref().map(|backing| &*backing.interface)
    }

    pub fn set_mac(&self, mac: [u8; 6]) -> io::Result<()> {
        let _calls = CALLS.lock();
        match self.backing {
            // It is promiscuous, and keeps its own address.
            Some(_) => Ok(()),
            // SAFETY: the port is ours, and the address has 6 bytes.
            None => optional(unsafe { ffi::hf_port_set_mac(self.number, mac.as_ptr()) }),
        }
    }

    pub fn set_mtu(&self, mtu: u32) -> io::Result<()> {
        let _calls = CALLS.lock();
        match &self.backing {
            Some(backing) => backing.interface.set_mtu(mtu),
            None if mtu <= self.started_mtu.into() => Ok(()),
            // SAFETY: the port is ours.
            None => optional(unsafe { ffi::hf_port_set_mtu(self.number, mtu as u16) }),
        }
    }

    pub fn set_up(&self, up: bool) -> io::Result<()> {
        let _calls = CALLS.lock();
        match &self.backing {
            Some(backing) => backing.interface.set_up(up).map(drop),
            // SAFETY: the port is ours.
            None => optional(unsafe { ffi::hf_port_set_up(self.number, up) }),
        }
    }

    pub fn has_carrier(&self) -> bool {
        let _calls = CALLS.lock();
        match &self.backing {
            // These drivers always claim to have it.
            Some(backing) => backing.interface.has_carrier(),
            // SAFETY: the port is ours.
            None => unsafe { ffi::hf_port_has_carrier(self.number) },
        }
    }

    /// Frames that the device lost on the way in.
    pub fn missed(&self) -> u64 {
        let _calls = CALLS.lock();
        // SAFETY: the port is ours.
        unsafe { ffi::hf_port_missed(self.number) }
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        let _control = CONTROL.lock();
        // SAFETY: each queue holds a reference to the device, so none is in use.
        unsafe { ffi::hf_port_detach(self.number) };
    }
}

/// The result of a setting that a driver need not have.
fn optional(result: i32) -> io::Result<()> {
    if result == -libc::ENOTSUP {
        Ok(())
    } else {
        check(result).map(drop)
    }
}

fn probe_error(port: &str, devargs: &Devargs) -> PortError {
    let device = devargs.device();
    let first_error = log::first_error().unwrap_or_else(|| "the probe failed".into());
    if devargs.family() == Family::Pci {
        let remedy = format!(
            "check the address, install its librte-net package, and run 'dpdk-devbind.py -b vfio-pci {device}'"
        );
        PortError::unusable(
            port,
            format!("DPDK cannot use {device} ({first_error})"),
            remedy,
        )
    } else if first_error.contains("failed to parse device") {
        let package = device
            .trim_end_matches(|c: char| c.is_ascii_digit())
            .replace('_', "-");
        let remedy = format!("check the name, or install the driver (Debian: librte-{package}*)");
        PortError::unusable(port, format!("DPDK has no driver for {device}"), remedy)
    } else {
        PortError::unusable(
            port,
            format!("DPDK cannot open {devargs} ({first_error})"),
            "check the device's arguments",
        )
    }
}
