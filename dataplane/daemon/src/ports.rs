//! The open ports, as the main thread's tasks share them.
//!
//! Opening, closing or reattaching a port waits for Linux and for the workers, at worst for
//! seconds. So a change runs on a thread of the blocking pool, which has the ports locked
//! meanwhile. The main thread never waits for that lock: it reads a copy of what the ports were.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::sync::Arc;

use holdfast_fpm::IfIndex;
use holdfast_ports::{PortCounters, PortId, PortInfo, Ports};
use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio::task::spawn_blocking;

use crate::watchdog::Pulse;

#[derive(Clone)]
pub struct Port {
    pub info: PortInfo,
    /// `None` while its interface is gone.
    pub ifindex: Option<IfIndex>,
}

pub type LockedPorts = OwnedMutexGuard<Ports>;

pub struct PortSet {
    ports: Arc<Mutex<Ports>>,
    /// The open ports, as they were when a change last began or ended.
    copy: RefCell<Vec<(Port, PortCounters)>>,
    /// The others are open and carry no traffic: a reload is still adding or removing them.
    in_use: RefCell<BTreeSet<PortId>>,
    pulse: Arc<Pulse>,
}

fn copy_of(ports: &Ports) -> Vec<(Port, PortCounters)> {
    let copy = |info: &PortInfo| {
        let port = Port {
            info: info.clone(),
            ifindex: ports.ifindex(info.id).map(IfIndex),
        };
        (port, ports.counters(info.id))
    };
    ports.info().iter().map(copy).collect()
}

impl PortSet {
    pub fn new(ports: Ports, pulse: Arc<Pulse>) -> Self {
        pulse.set_excused(true);
        Self {
            in_use: RefCell::new(ports.info().iter().map(|port| port.id).collect()),
            copy: copy_of(&ports).into(),
            ports: Arc::new(Mutex::new(ports)),
            pulse,
        }
    }

    /// A port's number may pass to another once the caller awaits.
    pub fn in_use(&self) -> Vec<Port> {
        let (copy, in_use) = (self.copy.borrow(), self.in_use.borrow());
        let ports = copy.iter().map(|(port, _)| port);
        (ports.filter(|port| in_use.contains(&port.info.id)).cloned()).collect()
    }

    pub fn set_in_use(&self, port: PortId, is_in_use: bool) {
        match is_in_use {
            true => self.in_use.borrow_mut().insert(port),
            false => self.in_use.borrow_mut().remove(&port),
        };
    }

    /// They stand still during a change, and catch up after it.
    pub fn counters(&self, port: PortId) -> PortCounters {
        if let Some(ports) = self.try_lock() {
            return ports.counters(port);
        }
        let copy = self.copy.borrow();
        let found = copy.iter().find(|(it, _)| it.info.id == port);
        found.map(|&(_, counters)| counters).unwrap_or_default()
    }

    /// For calls that never wait. `None` during a change.
    pub fn try_lock(&self) -> Option<LockedPorts> {
        Arc::clone(&self.ports).try_lock_owned().ok()
    }

    /// Whoever holds the lock across an await makes others miss [`Self::try_lock`], and so must
    /// bring the ports up to date afterwards. `Kernel` does.
    pub async fn lock(&self) -> LockedPorts {
        Arc::clone(&self.ports).lock_owned().await
    }

    /// Returns the ports still locked, as [`Self::lock`] does.
    pub async fn change<T: Send + 'static>(
        &self,
        change: impl FnOnce(&mut Ports) -> T + Send + 'static,
    ) -> (T, LockedPorts) {
        let mut ports = self.lock().await;
        self.copy.replace(copy_of(&ports));
        self.pulse.set_excused(false);
        let changed = spawn_blocking(move || (change(&mut ports), ports)).await;
        let (result, ports) = changed.expect("a panic ends the process");
        self.pulse.set_excused(true);
        self.copy.replace(copy_of(&ports));
        (result, ports)
    }
}
