//! SIGHUP: reads the file again, and applies all that can change, or nothing.

mod ports;

use std::cell::Cell;

use anyhow::{Result, bail, ensure};
use holdfast_api::Counters;
use holdfast_fib::Limits;
use holdfast_ports::{PortKind, PortSpec};
use tokio::signal::unix::Signal;
use tracing::{info, warn};

use crate::config::{Config, Fixed, Source};
use crate::daemon::Daemon;
use crate::{gap, kernel};
pub use ports::PortSet;

pub struct Reloads {
    source: Source,
    at_start: Fixed,
    limits: Cell<Limits>,
    applied: Cell<u64>,
    refused: Cell<u64>,
}

impl Reloads {
    /// `config` is as it was loaded, before any listener was bound.
    pub fn new(source: Source, config: &Config) -> Self {
        Self {
            source,
            at_start: Fixed::of(config),
            limits: config.limits.into(),
            applied: Cell::new(0),
            refused: Cell::new(0),
        }
    }

    pub fn file(&self) -> Option<&std::path::Path> {
        self.source.file()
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

pub async fn serve(daemon: &Daemon, mut hang_up: Signal) {
    while hang_up.recv().await.is_some() {
        let count = match reload(daemon).await {
            Ok(()) => &daemon.reloads.applied,
            Err(error) => {
                warn!("the reload is refused, and nothing has changed: {error:#}");
                &daemon.reloads.refused
            }
        };
        count.update(|count| count + 1);
    }
}

async fn reload(daemon: &Daemon) -> Result<()> {
    let reloads = &daemon.reloads;
    let Some(path) = reloads.file() else {
        bail!("there is no --config to read again");
    };
    let name = path.display();
    // A pipe would read as empty, or never.
    let is_special = path.metadata().is_ok_and(|it| !it.is_file());
    ensure!(
        !is_special,
        "{name} is no regular file, so it can be read only once"
    );
    let new = Config::load(&reloads.source)?;
    check_dpdk_ports(&daemon.config.ports, &new.ports)?;
    let unapplied = reloads.at_start.keys_that_differ(&Fixed::of(&new));

    // What can fail comes first, and a new port is all that there is to undo.
    let (added, leaving) = daemon.ports.open_missing(&new.ports)?;
    let (mut policy, limits) = (new.policy, new.limits);
    let old_limits = reloads.limits();
    let set = daemon.writer.ask(move |tables| {
        policy.default_seed = tables.fib.hash_seed();
        // The new policy's tables may need the new limits.
        tables.fib.set_limits(limits);
        let set = tables.fib.set_policy(&policy);
        set.inspect_err(|_| tables.fib.set_limits(old_limits))
    });
    if let Err(refusal) = set.await {
        ports::close(daemon, &added).await;
        bail!("{name}: {refusal}");
    }

    reloads.limits.set(limits);
    let source = new.srv6_source;
    (daemon.writer).run(move |tables| tables.fib.set_tunnel_source(source));
    (daemon.config.fpm.allowed_peers).swap(&new.fpm.allowed_peers);
    daemon.mirror.borrow_mut().configured_tables = new.tables;
    kernel::publish_afresh(daemon).await;
    for port in &added {
        info!(
            "port {} is added: {}, {} queues",
            port.name, port.mode, port.queues
        );
    }
    ports::close(daemon, &leaving).await;
    for port in &leaving {
        info!("port {} is removed", port.name);
    }
    gap::apply(daemon).unwrap_or_else(|error| warn!("{error:#}"));
    if !unapplied.is_empty() {
        warn!("restart to apply {}", unapplied.join(", "));
    }
    if reloads.source.overrides_ports() {
        info!("the ports stay as --port gave them");
    }
    info!("reloaded {name}");
    Ok(())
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
