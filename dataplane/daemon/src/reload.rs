//! SIGHUP: reads the file again, and applies all that can change, or nothing.

use std::cell::Cell;
use std::collections::HashSet;
use std::rc::Rc;

use anyhow::{Result, bail, ensure};
use holdfast_api::Counters;
use holdfast_fib::Limits;
use holdfast_ports::{PortError, PortInfo, PortKind, PortSpec, Ports};
use tokio::signal::unix::Signal;
use tracing::{info, warn};

use crate::config::{Config, RestartOnly, Source};
use crate::kernel::Kernel;
use crate::ports::PortSet;
use crate::probing::Prober;
use crate::restart_guard::RestartGuard;
use crate::writer::Writer;

/// What the reloads so far have come to.
pub struct Reloads {
    limits: Cell<Limits>,
    applied: Cell<u64>,
    refused: Cell<u64>,
}

impl Reloads {
    pub fn new(limits: Limits) -> Self {
        Self {
            limits: limits.into(),
            applied: Cell::new(0),
            refused: Cell::new(0),
        }
    }

    /// Those in force.
    pub fn limits(&self) -> Limits {
        self.limits.get()
    }

    pub fn counters(&self) -> Counters {
        let counts = [("applied", &self.applied), ("refused", &self.refused)];
        counts.map(|(name, it)| (name.to_owned(), it.get())).into()
    }
}

pub struct Reloader<'a> {
    pub source: &'a Source,
    pub at_start: &'a Config,
    /// As loaded, before any listener was bound.
    pub restart_only: RestartOnly,
    pub reloads: Rc<Reloads>,
    pub writer: &'a Writer,
    pub ports: &'a PortSet,
    pub kernel: &'a Kernel,
    pub prober: &'a Prober,
    pub restart_guard: &'a RestartGuard,
}

impl Reloader<'_> {
    pub async fn serve(&self, hang_up: &mut Signal) {
        while hang_up.recv().await.is_some() {
            let count = match self.reload().await {
                Ok(()) => &self.reloads.applied,
                Err(error) => {
                    warn!("the reload is refused, and nothing has changed: {error:#}");
                    &self.reloads.refused
                }
            };
            count.update(|count| count + 1);
        }
    }

    async fn reload(&self) -> Result<()> {
        let Some(path) = self.source.file() else {
            bail!("there is no --config to read again");
        };
        let name = path.display();
        // A pipe would read as empty, or never.
        let is_special = path.metadata().is_ok_and(|it| !it.is_file());
        ensure!(
            !is_special,
            "{name} is no regular file, so it can be read only once"
        );
        let new = Config::load(self.source)?;
        check_dpdk_ports(&self.at_start.ports, &new.ports)?;
        let unapplied = self.restart_only.keys_that_differ(&RestartOnly::of(&new));

        // What can fail comes first, and a new port is all that there is to undo.
        let names = Vec::from_iter(new.ports.iter().map(PortSpec::name));
        let input_tables = (self.kernel.mirror.read()).input_tables(&names, &new.tables);
        let wanted = new.ports;
        let opened = (self.kernel).change_ports(move |ports| open_missing(ports, &wanted));
        let (added, leaving) = opened.await?;
        let (mut policy, limits) = (new.policy, new.limits);
        let old_limits = self.reloads.limits();
        let set = self.writer.ask(move |tables| {
            tables.fib.check_input_tables(input_tables)?;
            policy.default_seed = tables.fib.hash_seed();
            // The new policy's tables may need the new limits.
            tables.fib.set_limits(limits);
            let set = tables.fib.set_policy(&policy);
            set.inspect_err(|_| tables.fib.set_limits(old_limits))
        });
        if let Err(refusal) = set.await {
            self.close(&added).await;
            bail!("{name}: {refusal}");
        }

        self.reloads.limits.set(limits);
        let source = new.srv6_source;
        (self.writer).run(move |tables| tables.fib.set_tunnel_source(source));
        (self.at_start.fpm.allowed_peers).swap(&new.fpm.allowed_peers);
        self.kernel.set_tables(new.tables);
        (added.iter()).for_each(|port| self.ports.set_in_use(port.id, true));
        self.kernel.publish_afresh().await;
        for port in &added {
            info!(
                "port {} is added: {}, {} queues",
                port.name, port.mode, port.queues
            );
        }
        self.close(&leaving).await;
        for port in &leaving {
            info!("port {} is removed", port.name);
        }
        (self.restart_guard.apply().await).unwrap_or_else(|error| warn!("{error:#}"));
        self.prober.set_rate(new.probe_rate);
        if !unapplied.is_empty() {
            warn!("restart to apply {}", unapplied.join(", "));
        }
        if self.source.overrides_ports() {
            info!("the ports stay as --port gave them");
        }
        info!("reloaded {name}");
        Ok(())
    }

    /// Linux gets what the ports receive, then the slow path gets what they send, and then they close.
    async fn close(&self, ports: &[PortInfo]) {
        (ports.iter()).for_each(|port| self.ports.set_in_use(port.id, false));
        self.kernel.publish_afresh().await;
        for id in ports.iter().map(|port| port.id) {
            let removed = self.kernel.change_ports(move |ports| ports.remove(id));
            removed.await.unwrap_or_else(|error| warn!("{error}"));
        }
    }
}

/// Opens all or none. Returns the new ports, and the old ones that are not wanted.
fn open_missing(
    ports: &mut Ports,
    wanted: &[PortSpec],
) -> Result<(Vec<PortInfo>, Vec<PortInfo>), PortError> {
    let mut names = HashSet::new();
    if let Some(twice) = wanted.iter().find(|port| !names.insert(port.name())) {
        return Err(PortError::Duplicate(twice.name().into()));
    }
    let mut old = ports.info().to_vec();
    let is_missing = |name: &&str| old.iter().all(|port| port.name != *name);
    let missing = Vec::from_iter(wanted.iter().map(PortSpec::name).filter(is_missing));
    let added = ports.add(&missing)?;
    let mut new = ports.info().to_vec();
    new.retain(|port| added.contains(&port.id));
    old.retain(|port| !names.contains(port.name.as_str()));
    Ok((new, old))
}

/// DPDK's memory and its list of PCI devices are fixed when it starts.
fn check_dpdk_ports(old: &[PortSpec], new: &[PortSpec]) -> Result<()> {
    for (these, those) in [(new, old), (old, new)] {
        let mut dpdk = these.iter().filter(|port| port.kind() == PortKind::Dpdk);
        if let Some(port) = dpdk.find(|port| !those.contains(port)) {
            bail!(
                "port {}: restart to add, change or remove a dpdk port",
                port.name()
            );
        }
    }
    Ok(())
}
