//! The thread that opens a `net_af_packet` device again when its interface is replaced.
//!
//! The driver's sockets are in a fanout group, and Linux does not let those be bound anew.
//! Opening a device takes long enough to hold up the other TAPs, hence a thread of its own.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::CONTROL;
use super::backing::Backing;
use super::connect::{ConnectedDevice, Connector};
use super::devargs::Devargs;
use super::device::Device;
use super::driver::Dpdk;
use super::pool::Pool;
use super::tap_pair::TapPair;
use super::tap_thread::TapPairs;
use crate::PortError;
use crate::sys::interface::Interface;
use crate::worker::queue_updates::QueueUpdates;

const CHECK_INTERVAL: Duration = Duration::from_millis(200);
const RETRY_INTERVAL: Duration = Duration::from_secs(5);

/// A `net_af_packet` port, whose interface is checked for having been replaced.
pub(super) struct WatchedPort {
    name: String,
    devargs: Devargs,
    connector: Connector,
    stage: Stage,
}

enum Stage {
    Plugged,
    /// The workers have been asked for this device's queues.
    Closing(ConnectedDevice),
    Unplugged {
        next_try: Instant,
    },
}

/// Stops the thread when dropped.
pub(super) struct ReopenThread {
    /// First, since the thread ends when this is dropped.
    _stop: mpsc::Sender<()>,
    _thread: jod_thread::JoinHandle,
}

impl ReopenThread {
    pub fn spawn(
        mut watched: Vec<WatchedPort>,
        tap_pairs: TapPairs,
        mut queue_updates: QueueUpdates<Dpdk>,
        pool: Arc<Pool>,
        workers: usize,
    ) -> io::Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let builder = jod_thread::Builder::new().name("holdfast-reopen".into());
        let thread = builder.spawn(move || {
            while stopped.recv_timeout(CHECK_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                for port in &mut watched {
                    let tap_pair = &tap_pairs[&port.connector.assignment.port];
                    if let Err(error) = port.check(tap_pair, &mut queue_updates, &pool, workers) {
                        tracing::warn!("{error}");
                    }
                }
            }
        })?;
        Ok(Self {
            _stop: stop,
            _thread: thread,
        })
    }
}

impl WatchedPort {
    pub fn new(name: &str, devargs: Devargs, connector: Connector) -> Self {
        Self {
            name: name.to_owned(),
            devargs,
            connector,
            stage: Stage::Plugged,
        }
    }

    fn check(
        &mut self,
        tap_pair: &Mutex<TapPair>,
        queue_updates: &mut QueueUpdates<Dpdk>,
        pool: &Arc<Pool>,
        workers: usize,
    ) -> Result<(), PortError> {
        if let Some(connected) = tap_pair.lock().unplug_if_stale() {
            tracing::warn!(port = self.name, "the device's interface is gone");
            queue_updates.withdraw(&self.connector.assignment);
            self.stage = Stage::Closing(connected);
        }
        if let Stage::Closing(connected) = &mut self.stage {
            let driver = &mut Dpdk::new(pool);
            queue_updates.wait_for_workers(&self.name, driver)?;
            tap_pair.lock().flush(connected, driver);
            self.stage = Stage::Unplugged {
                next_try: Instant::now(),
            };
        }
        if let Stage::Unplugged { next_try } = &mut self.stage
            && Instant::now() >= *next_try
            && let Some(Ok(interface)) = self.devargs.backing_interface().map(Interface::open)
        {
            *next_try = Instant::now() + RETRY_INTERVAL;
            queue_updates.wait_for_workers(&self.name, &mut Dpdk::new(pool))?;
            let (connected, sets) = self
                .connector
                .connect(self.reopen(interface, pool, workers)?);
            queue_updates.post(sets);
            tap_pair.lock().plug(connected);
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
