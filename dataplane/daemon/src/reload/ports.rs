//! The ports in use, which a reload changes.

use std::cell::{Ref, RefCell};
use std::collections::{BTreeSet, HashSet};

use holdfast_ports::{PortCounters, PortError, PortId, PortInfo, PortSpec, Ports};
use tracing::warn;

use crate::daemon::Daemon;
use crate::kernel;

pub struct PortSet {
    ports: RefCell<Ports>,
    /// Still open, until the tables no longer send anything there.
    leaving: RefCell<BTreeSet<PortId>>,
}

impl PortSet {
    pub fn new(ports: Ports) -> Self {
        Self {
            ports: ports.into(),
            leaving: RefCell::default(),
        }
    }

    /// The numbers in it hold only until the caller next awaits.
    pub fn info(&self) -> Vec<PortInfo> {
        let mut info = self.borrow().info().to_vec();
        info.retain(|port| !self.leaving.borrow().contains(&port.id));
        info
    }

    pub fn borrow(&self) -> Ref<'_, Ports> {
        self.ports.borrow()
    }

    pub fn ifindex(&self, port: PortId) -> Option<u32> {
        self.borrow().ifindex(port)
    }

    pub fn counters(&self, port: PortId) -> PortCounters {
        self.borrow().counters(port)
    }

    /// Opens all or none. Returns the new ports, and the old ones that are not wanted.
    pub(super) fn open_missing(
        &self,
        wanted: &[PortSpec],
    ) -> Result<(Vec<PortInfo>, Vec<PortInfo>), PortError> {
        let mut names = HashSet::new();
        if let Some(twice) = wanted.iter().find(|port| !names.insert(port.name())) {
            return Err(PortError::Duplicate(twice.name().into()));
        }
        let mut old = self.info();
        let is_missing = |name: &&str| old.iter().all(|port| port.name != *name);
        let missing = Vec::from_iter(wanted.iter().map(PortSpec::name).filter(is_missing));
        let added = self.ports.borrow_mut().add(&missing)?;
        let mut new = self.info();
        new.retain(|port| added.contains(&port.id));
        old.retain(|port| !names.contains(port.name.as_str()));
        Ok((new, old))
    }
}

/// Linux gets what the ports receive, then the slow path gets what they send, and then they close.
pub(super) async fn close(daemon: &Daemon, ports: &[PortInfo]) {
    let set = &daemon.ports;
    for port in ports {
        let told = set.borrow().set_attachments(port.id, &[]);
        told.unwrap_or_else(|error| warn!("{error}"));
        set.leaving.borrow_mut().insert(port.id);
    }
    kernel::publish_afresh(daemon).await;
    for port in ports {
        let removed = set.ports.borrow_mut().remove(port.id);
        removed.unwrap_or_else(|error| warn!("{error}"));
        set.leaving.borrow_mut().remove(&port.id);
        // Each may take a while, and the slow path shares this thread.
        tokio::task::yield_now().await;
    }
}
