//! The RIB as the tasks share it, with its clock and the signal that it has changed.

use std::cell::{Cell, Ref, RefCell, RefMut};
use std::time::{Duration, Instant};

use holdfast_rib_core::Rib;
use tokio::sync::watch;

/// A borrow must end before the next `await`, when another task may run.
pub struct SharedRib {
    rib: RefCell<Rib>,
    started: Instant,
    restart_time: Duration,
    changes: watch::Sender<()>,
    topology_changed: Cell<bool>,
}

impl SharedRib {
    /// `restart_time` is that of `-K`.
    pub fn new(rib: Rib, restart_time: Duration) -> Self {
        Self {
            rib: rib.into(),
            started: Instant::now(),
            restart_time,
            changes: watch::Sender::new(()),
            topology_changed: Cell::new(false),
        }
    }

    pub fn borrow(&self) -> Ref<'_, Rib> {
        self.rib.borrow()
    }

    pub fn borrow_mut(&self) -> RefMut<'_, Rib> {
        self.rib.borrow_mut()
    }

    /// Runs route selection for the inputs so far, and wakes the subscribers.
    pub fn commit(&self) {
        let mut rib = self.rib.borrow_mut();
        rib.set_time(self.uptime());
        rib.process();
        self.notify();
    }

    pub fn notify(&self) {
        self.changes.send_replace(());
    }

    pub fn subscribe(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    /// Interfaces, addresses, VRFs or router ids may have changed.
    pub fn note_topology_change(&self) {
        self.topology_changed.set(true);
    }

    pub fn take_topology_change(&self) -> bool {
        self.topology_changed.take()
    }

    pub fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    /// Under `-K`, an earlier run's routes are still being kept.
    pub fn is_restarting(&self) -> bool {
        self.uptime() < self.restart_time
    }
}
