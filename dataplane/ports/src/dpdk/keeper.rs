//! The thread that opens a `net_af_packet` device again when its interface is replaced.
//!
//! The driver's sockets are in a fanout group, and Linux does not let those be bound anew.
//! Opening a device takes long enough to hold up the other TAPs, hence a thread of its own.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::CONTROL;
use super::backing::Backing;
use super::devargs::Devargs;
use super::device::Device;
use super::driver::Dpdk;
use super::pool::Pool;
use super::stand_in::StandIn;
use super::tap_thread::StandIns;
use super::wire::{Wire, Wiring};
use crate::PortError;
use crate::sys::interface::Interface;
use crate::worker::roster::Roster;

const CHECK_INTERVAL: Duration = Duration::from_millis(200);
const RETRY_INTERVAL: Duration = Duration::from_secs(5);

/// A port that is looked after.
pub(super) struct Ward {
    name: String,
    devargs: Devargs,
    wiring: Wiring,
    stage: Stage,
}

enum Stage {
    Plugged,
    /// The workers have been asked for this device's queues.
    Closing(Wire),
    Unplugged {
        next_try: Instant,
    },
}

/// Stops the thread when dropped.
pub(super) struct Keeper {
    stop: mpsc::Sender<()>,
    thread: Option<JoinHandle<()>>,
}

impl Keeper {
    pub fn spawn(
        mut wards: Vec<Ward>,
        stand_ins: StandIns,
        mut roster: Roster<Dpdk>,
        pool: Arc<Pool>,
        workers: usize,
    ) -> io::Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let builder = std::thread::Builder::new().name("holdfast-keeper".into());
        let thread = builder.spawn(move || {
            while stopped.recv_timeout(CHECK_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                for ward in &mut wards {
                    let stand_in = &stand_ins[&ward.wiring.seat.port];
                    if let Err(error) = ward.tend(stand_in, &mut roster, &pool, workers) {
                        tracing::warn!("{error}");
                    }
                }
            }
        })?;
        Ok(Self {
            stop,
            thread: Some(thread),
        })
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        // Both fail only after a panic, which has been reported already.
        let _ = self.stop.send(());
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl Ward {
    pub fn new(name: &str, devargs: Devargs, wiring: Wiring) -> Self {
        Self {
            name: name.to_owned(),
            devargs,
            wiring,
            stage: Stage::Plugged,
        }
    }

    fn tend(
        &mut self,
        stand_in: &Mutex<StandIn>,
        roster: &mut Roster<Dpdk>,
        pool: &Arc<Pool>,
        workers: usize,
    ) -> Result<(), PortError> {
        if let Some(wire) = stand_in.lock().unplug_if_stale() {
            tracing::warn!(port = self.name, "the device's interface is gone");
            roster.withdraw(&self.wiring.seat);
            self.stage = Stage::Closing(wire);
        }
        if let Stage::Closing(wire) = &mut self.stage {
            let driver = &mut Dpdk::new(pool);
            roster.settle(&self.name, driver)?;
            stand_in.lock().flush(wire, driver);
            self.stage = Stage::Unplugged {
                next_try: Instant::now(),
            };
        }
        if let Stage::Unplugged { next_try } = &mut self.stage
            && Instant::now() >= *next_try
            && let Some(Ok(interface)) = self.devargs.backing_interface().map(Interface::open)
        {
            *next_try = Instant::now() + RETRY_INTERVAL;
            roster.settle(&self.name, &mut Dpdk::new(pool))?;
            let (wire, shares) = self.wiring.connect(self.reopen(interface, pool, workers)?);
            roster.post(shares);
            stand_in.lock().plug(wire);
            self.stage = Stage::Plugged;
            tracing::info!(port = self.name, "the device's interface is back");
        }
        Ok(())
    }

    fn reopen(
        &self,
        interface: Interface,
        pool: &Arc<Pool>,
        workers: usize,
    ) -> Result<Device, PortError> {
        let _control = CONTROL.lock();
        let backing = Backing::claim(&self.name, interface, self.devargs.family())?;
        let mut device = Device::attach(&self.name, &self.devargs, Some(backing), workers)?;
        device.start(&self.name, pool)?;
        Ok(device)
    }
}
