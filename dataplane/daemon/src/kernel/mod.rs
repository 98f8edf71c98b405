//! Follows Linux's links, addresses and neighbours into the tables and the ports.

mod addresses;
mod mirror;
mod neighbours;
mod ports;
mod sys;

use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use holdfast_fib::NeighbourKey;
use holdfast_fib::saved::InterfaceNames;
use holdfast_service::netlink::{KernelLink, Kind};
pub use holdfast_service::netlink::{Links, Monitor};
use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use tokio::time::{MissedTickBehavior, interval, sleep_until};
use tracing::{debug, warn};

use crate::daemon::Daemon;
use crate::slow_path;
use mirror::Changes;
pub use mirror::Mirror;
pub use sys::{PacketSocket, run_in_real_time};

pub const FOLLOWED: &[Kind] = &[Kind::Links, Kind::Addresses, Kind::Neighbours];

const REFRESH_INTERVAL: Duration = Duration::from_secs(1);
/// A host that had a packet this recently is still in use.
const HOST_IN_USE: Duration = Duration::from_secs(5);
const LOST: &str = "lost the netlink socket that follows the kernel's links";

/// Returns once the tables have the kernel's whole state.
pub async fn synchronise(daemon: &Daemon) -> Result<()> {
    while !daemon.monitor.is_synchronised() {
        step(daemon).await?;
    }
    daemon.writer.ask(|_| ()).await;
    Ok(())
}

pub async fn follow(daemon: &Daemon) -> Result<()> {
    loop {
        step(daemon).await?;
    }
}

/// For a change to the ports or to `[tables]`. Returns once the tables have it.
pub async fn publish_afresh(daemon: &Daemon) {
    let changes = daemon.mirror.borrow_mut().review();
    publish(daemon, changes);
    daemon.writer.ask(|_| ()).await;
}

async fn step(daemon: &Daemon) -> Result<()> {
    let deadline = daemon.mirror.borrow().neighbours.next_deadline();
    let events = tokio::select! {
        events = daemon.monitor.events() => events.context(LOST)?,
        () = sleep_until(deadline.unwrap_or_else(Instant::now).into()), if deadline.is_some() => {
            Vec::new()
        }
    };
    let changes = daemon.mirror.borrow_mut().apply(events, Instant::now());
    publish(daemon, changes);
    Ok(())
}

pub fn interface_names(daemon: &Daemon) -> InterfaceNames {
    let mirror = daemon.mirror.borrow();
    let links = mirror.links.iter();
    links
        .map(|(index, link)| (index, link.name.clone()))
        .collect()
}

fn publish(daemon: &Daemon, changes: Changes) {
    let links = match changes.links.is_empty() {
        true => Vec::new(),
        false => ports::follow(
            &daemon.ports,
            &mut daemon.mirror.borrow_mut(),
            &changes.links,
        ),
    };
    if !changes.links.is_empty() {
        daemon.links_changed.notify_one();
        let names = interface_names(daemon);
        (daemon.writer).run(|tables| tables.fib.set_interface_names(names));
    }
    let mut own_routes = changes.own_routes.iter();
    if own_routes.any(|(_, route)| route.is_none_or(|it| it.is_local())) {
        let local = daemon.mirror.borrow().addresses.local_prefixes();
        let told = daemon.ports.borrow().set_local_prefixes(&local);
        told.unwrap_or_else(|error| warn!("{error}"));
    }
    for &(key, neighbour) in &changes.neighbours {
        if let Some(neighbour) = neighbour {
            slow_path::neighbour_changed(daemon, key, neighbour);
        }
    }

    daemon.flows.kernel_changed.notify_one();
    if links.is_empty() && changes.neighbours.is_empty() && changes.own_routes.is_empty() {
        return;
    }
    daemon.writer.run(move |tables| {
        let fib = &mut tables.fib;
        for (index, link) in links {
            fib.set_link(index, link);
        }
        for (key, neighbour) in changes.neighbours {
            fib.set_neighbour(key, neighbour);
        }
        for (key, route) in changes.own_routes {
            fib.set_own_route(key, route);
        }
    });
}

/// Linux cannot see the fast path's traffic, so it is told which neighbours are in use. It then
/// probes them, which is also how a dead gateway is noticed, and a revived one.
pub async fn keep_neighbours_fresh(daemon: &Daemon) {
    let mut ticks = interval(REFRESH_INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        let doubtful = daemon.mirror.borrow().neighbours.doubtful();
        if doubtful.is_empty() {
            continue;
        }
        let now = daemon.clock.now();
        let sorted = daemon.writer.ask(move |tables| {
            let in_use = |&key: &NeighbourKey| {
                let last_used = tables.fib.host_last_used(key);
                let is_busy_host = last_used.0 > 0 && now.since(last_used.end()) < HOST_IN_USE;
                is_busy_host || tables.fib.is_gateway(key)
            };
            doubtful.into_iter().partition::<Vec<_>, _>(in_use)
        });
        let (in_use, unused) = sorted.await;
        // Without ports nothing is forwarded, so nothing is in use.
        if !daemon.ports.info().is_empty() {
            in_use.into_iter().for_each(|key| resolve(daemon, key));
        }
        let changes = daemon.mirror.borrow_mut().forget_neighbours(&unused);
        publish(daemon, changes);
    }
}

/// Has Linux resolve or confirm a neighbour, as a packet of its own would.
pub fn resolve(daemon: &Daemon, key: NeighbourKey) {
    let mirror = daemon.mirror.borrow();
    let link_is_up = mirror
        .links
        .get(key.interface)
        .is_some_and(KernelLink::is_up);
    if link_is_up && mirror.neighbours.is_dynamic(key) {
        use_neighbour(&daemon.monitor, key);
    }
}

/// Has Linux drop a neighbour that never answered, so that a scan does not fill its table.
pub fn abandon(daemon: &Daemon, key: NeighbourKey) {
    let neighbours = &daemon.mirror.borrow().neighbours;
    if neighbours.is_dynamic(key) && neighbours.mac(key).is_none() {
        let request = RouteNetlinkMessage::DelNeighbour(neighbour_message(key));
        if let Err(error) = daemon.monitor.send(request, 0) {
            debug!("cannot ask Linux to drop {}: {error}", key.address);
        }
    }
}

/// The outcome arrives as an event. A request that fails is repeated by its caller's timer.
fn use_neighbour(monitor: &Monitor, key: NeighbourKey) {
    let mut message = neighbour_message(key);
    message.header.flags = NeighbourFlags::Use;
    if let Err(error) = monitor.send(RouteNetlinkMessage::NewNeighbour(message), NLM_F_CREATE) {
        debug!("cannot ask Linux to resolve {}: {error}", key.address);
    }
}

fn neighbour_message(key: NeighbourKey) -> NeighbourMessage {
    let (family, address) = match key.address {
        IpAddr::V4(address) => (AddressFamily::Inet, NeighbourAddress::Inet(address)),
        IpAddr::V6(address) => (AddressFamily::Inet6, NeighbourAddress::Inet6(address)),
    };
    let mut message = NeighbourMessage::default();
    message.header.family = family;
    message.header.ifindex = key.interface.0;
    message.attributes = vec![NeighbourAttribute::Destination(address)];
    message
}
