//! Follows Linux's links, addresses and neighbours into the tables and the ports.

mod batch;
mod neighbours;
mod own_routes;
mod ports;
mod resolver;
mod state;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use holdfast_fib::{Neighbour, NeighbourKey};
use holdfast_fpm::{IfIndex, TableId};
use holdfast_linux::{Kind, Monitor};
use holdfast_ports::Ports;
use tokio::sync::{mpsc, watch};
use tokio::time::{MissedTickBehavior, interval, sleep_until};
use tracing::{info, warn};

use crate::clock::Clock;
use crate::ports::{LockedPorts, PortSet};
use crate::writer::Writer;
use batch::{Batcher, Update};
pub use resolver::Resolver;
use state::Changes;
pub use state::{Mirror, SharedMirror};

const FOLLOWED: &[Kind] = &[Kind::Links, Kind::Addresses, Kind::Neighbours];

const REFRESH_INTERVAL: Duration = Duration::from_secs(1);
/// A host that had a packet this recently is still in use.
const HOST_IN_USE: Duration = Duration::from_secs(5);
const LOST: &str = "lost the netlink socket that follows the kernel's links";

/// The neighbours that were resolved or have failed.
pub type NeighbourChanges = mpsc::UnboundedReceiver<(NeighbourKey, Neighbour)>;

pub struct Kernel {
    monitor: Monitor,
    pub mirror: SharedMirror,
    ports: Rc<PortSet>,
    writer: Writer,
    batcher: Batcher,
    /// The links that have changed since the ports' interfaces were last checked.
    unchecked: RefCell<BTreeSet<IfIndex>>,
    neighbour_changes: mpsc::UnboundedSender<(NeighbourKey, Neighbour)>,
    pub link_changes: watch::Sender<()>,
    /// Of any kind.
    pub changes: watch::Sender<()>,
}

impl Kernel {
    /// `tables` is the configuration's `[tables]`.
    pub fn open(
        tables: BTreeMap<String, TableId>,
        ports: Rc<PortSet>,
        writer: Writer,
    ) -> Result<(Self, NeighbourChanges)> {
        let (neighbour_changes, receiver) = mpsc::unbounded_channel();
        let kernel = Self {
            monitor: Monitor::open(FOLLOWED)
                .context("cannot follow the kernel's links over netlink")?,
            mirror: SharedMirror::new(tables),
            ports,
            batcher: Batcher::new(writer.clone()),
            writer,
            unchecked: RefCell::default(),
            neighbour_changes,
            link_changes: watch::Sender::new(()),
            changes: watch::Sender::new(()),
        };
        Ok((kernel, receiver))
    }

    pub fn resolver(&self) -> Resolver {
        Resolver {
            mirror: self.mirror.clone(),
            requester: self.monitor.requester(),
        }
    }

    /// Returns once the tables have the kernel's whole state.
    pub async fn synchronise(&self) -> Result<()> {
        while !self.monitor.is_synchronised() {
            self.step().await?;
        }
        self.batcher.flush();
        self.writer.ask(|_| ()).await;
        Ok(())
    }

    pub async fn follow(&self, clock: Clock) -> Result<()> {
        let events = async {
            loop {
                self.step().await?;
            }
        };
        tokio::select! {
            result = events => result,
            () = self.batcher.flush_delayed() => Ok(()),
            () = self.keep_ports_attached() => Ok(()),
            () = self.keep_neighbours_fresh(clock) => Ok(()),
        }
    }

    /// A gateway that answers no probe has failed, whatever Linux says of it.
    pub fn set_silent(&self, gateways: Vec<(NeighbourKey, bool)>) {
        if !gateways.is_empty() {
            let changes = self.mirror.write().set_silent(gateways);
            self.publish(changes, None);
        }
    }

    /// Takes effect with [`Self::publish_afresh`].
    pub fn set_tables(&self, tables: BTreeMap<String, TableId>) {
        self.mirror.write().configured_tables = tables;
    }

    /// For a change to the ports in use or to `[tables]`. Returns once the tables have it.
    pub async fn publish_afresh(&self) {
        let links = self.mirror.links();
        // A new port's interface may have gone again before the port came into use.
        let attached = self.ports.in_use().into_iter().filter_map(|it| it.ifindex);
        (self.unchecked.borrow_mut()).extend(links.iter().map(|(index, _)| index).chain(attached));
        self.catch_up(self.ports.lock().await).await;
    }

    /// Makes a change that may wait, off the main thread. Returns once the tables have it.
    pub async fn change_ports<T: Send + 'static>(
        &self,
        change: impl FnOnce(&mut Ports) -> T + Send + 'static,
    ) -> T {
        let (result, ports) = self.ports.change(change).await;
        self.catch_up(ports).await;
        result
    }

    /// Tells the ports everything, since they miss what happens while they are locked.
    async fn catch_up(&self, ports: LockedPorts) {
        let changes = self.mirror.write().recompute();
        ports::set_local_prefixes(&ports, &self.mirror);
        self.publish(changes, Some(ports));
        self.batcher.flush();
        self.writer.ask(|_| ()).await;
    }

    async fn step(&self) -> Result<()> {
        let deadline = self.mirror.read().neighbours.next_deadline();
        let events = tokio::select! {
            events = self.monitor.events() => events.context(LOST)?,
            () = sleep_until(deadline.unwrap_or_else(Instant::now).into()), if deadline.is_some() => {
                Vec::new()
            }
        };
        let changes = self.mirror.write().apply(&events, Instant::now());
        self.unchecked.borrow_mut().extend(&changes.links);
        self.publish(changes, self.ports.try_lock());
        Ok(())
    }

    /// The ports hear of a change before the tables do, unless they are locked.
    fn publish(&self, changes: Changes, ports: Option<LockedPorts>) {
        let mut updates = Vec::new();
        if !changes.links.is_empty() {
            let in_use = self.ports.in_use();
            let links = ports::update_links(&mut self.mirror.write(), &in_use);
            if let Some(ports) = &ports {
                ports::tell_links(ports, &self.mirror.read(), &changes.links);
            }
            self.link_changes.send_replace(());
            updates.push(Update::Names(self.mirror.interface_names()));
            updates.extend(links.into_iter().map(|it| Update::Link(it.0, it.1)));
        }
        let mut own_routes = changes.own_routes.iter();
        if let Some(ports) = &ports
            && own_routes.any(|(_, route)| route.is_none_or(|it| it.is_local()))
        {
            ports::set_local_prefixes(ports, &self.mirror);
        }
        for &(key, neighbour) in &changes.neighbours {
            if let Some(neighbour) = neighbour {
                // The slow path outlives this task.
                let _ = self.neighbour_changes.send((key, neighbour));
            }
        }

        self.changes.send_replace(());
        let (neighbours, routes) = (changes.neighbours, changes.own_routes);
        updates.extend(
            neighbours
                .into_iter()
                .map(|it| Update::Neighbour(it.0, it.1)),
        );
        updates.extend(routes.into_iter().map(|it| Update::OwnRoute(it.0, it.1)));
        self.batcher.add(updates);
    }

    /// Lets go of an interface that is deleted, and attaches to the next of its name.
    async fn keep_ports_attached(&self) {
        let mut link_changes = self.link_changes.subscribe();
        loop {
            let (changed, links) = (self.unchecked.take(), self.mirror.links());
            for port in self.ports.in_use() {
                let Some(repair) = ports::repair(&port, &links, &changed) else {
                    continue;
                };
                match self.change_ports(repair).await {
                    Ok(true) => info!("port {} is back", port.info.name),
                    Ok(false) => {}
                    Err(error) => warn!("{error}"),
                }
            }
            let _ = link_changes.changed().await;
        }
    }

    /// Linux cannot see the fast path's traffic, so it is told which neighbours are in use. It then
    /// probes them, which is also how a dead gateway is noticed, and a revived one.
    async fn keep_neighbours_fresh(&self, clock: Clock) {
        let (mut ticks, resolver) = (interval(REFRESH_INTERVAL), self.resolver());
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            let unconfirmed = self.mirror.read().unconfirmed_neighbours();
            if unconfirmed.is_empty() {
                continue;
            }
            let now = clock.now();
            let sorted = self.writer.ask(move |tables| {
                let in_use = |&key: &NeighbourKey| {
                    let last_used = tables.fib.host_last_used(key);
                    let is_busy_host = last_used.0 > 0 && now.since(last_used.end()) < HOST_IN_USE;
                    is_busy_host || tables.fib.is_gateway(key)
                };
                unconfirmed.into_iter().partition::<Vec<_>, _>(in_use)
            });
            let (in_use, unused) = sorted.await;
            // Without ports nothing is forwarded, so nothing is in use.
            if !self.ports.in_use().is_empty() {
                in_use.into_iter().for_each(|key| resolver.resolve(key));
            }
            let changes = self.mirror.write().forget_neighbours(&unused);
            self.publish(changes, None);
        }
    }
}
