//! Follows Linux's links, addresses and other programs' routes into the RIB.

mod mirror;
mod notice;
mod objects;
mod routes;
#[cfg(test)]
mod tests;

use anyhow::{Context, Result};
use holdfast_rib_core::{Origin, Source};
use holdfast_service::netlink::{Kind, Monitor};

use crate::daemon::Daemon;
use mirror::Change;
pub use mirror::{Leftovers, Loss, Mirror};
pub use notice::{OWN_PROTOCOLS, is_own};

pub const LOST: &str = "lost the netlink socket that follows Linux";

/// With less, a dump overruns the buffer by itself.
const SMALLEST_BUFFER: u32 = 32 << 10;

/// Each kind is read after those that it refers to.
const FOLLOWED: &[Kind] = &[Kind::Links, Kind::Addresses, Kind::Nexthops, Kind::Routes];

/// `own_port` is that of the socket which programs Linux.
pub fn open_monitor(own_port: Option<u32>, buffer: Option<u32>) -> Result<Monitor> {
    let open = || {
        let monitor = Monitor::open(FOLLOWED)?;
        monitor.filter(&notice::filter(own_port))?;
        buffer.map_or(Ok(()), |bytes| {
            monitor.set_buffer(bytes.max(SMALLEST_BUFFER) as usize)
        })?;
        std::io::Result::Ok(monitor)
    };
    open().context("cannot follow Linux's links and routes over netlink; it takes Linux 5.3")
}

/// What Linux holds under zebra's protocols. It blocks.
pub fn read_own(own_port: u32) -> Result<Leftovers> {
    let monitor = open_monitor(Some(own_port), None)?;
    let mut mirror = Mirror::new(Some(own_port));
    while !monitor.is_synchronised() {
        mirror.apply(monitor.events_so_far().context(LOST)?);
    }
    Ok(mirror.take_leftovers())
}

pub async fn follow(daemon: &Daemon) -> Result<()> {
    loop {
        let events = daemon.monitor.events().await.context(LOST)?;
        daemon.mirror.borrow_mut().apply(events);
        publish(daemon);
        tokio::task::yield_now().await;
    }
}

/// Takes in what Linux has already said, so that a request sees what its client did before it.
pub fn catch_up(daemon: &Daemon) {
    // A flood of events must not hold the request for ever.
    const TURNS: usize = 8;
    for _ in 0..TURNS {
        match daemon.monitor.events_so_far() {
            Ok(events) if events.is_empty() => return,
            Ok(events) => daemon.mirror.borrow_mut().apply(events),
            Err(error) => {
                return daemon
                    .throttle
                    .borrow_mut()
                    .warn(format!("{LOST}: {error}"));
            }
        }
        publish(daemon);
    }
}

/// Passes on what has changed in the mirror.
pub fn publish(daemon: &Daemon) {
    let changes = daemon.mirror.borrow_mut().take_changes();
    // Not all that routing daemons hear of is a change to the RIB: an MTU is not.
    daemon.zapi.note_topology_change();
    if changes.is_empty() {
        return;
    }
    let mut rib = daemon.rib.borrow_mut();
    rib.set_time(daemon.started.elapsed());
    for change in changes {
        match (change, &daemon.linux) {
            (Change::Interface(index, interface), _) => rib.set_interface(index, interface),
            (Change::Announce(route), _) => rib.announce(route),
            (Change::Withdraw((key, instance)), _) => {
                let source = Source::Kernel;
                rib.withdraw(key.into(), Origin { source, instance });
            }
            (Change::Lost(loss), Some(linux)) => linux.repair(loss, &mut rib),
            (Change::Unconfigured { index, is_new }, Some(linux)) => {
                let (config, mirror) = (daemon.config.borrow(), daemon.mirror.borrow());
                linux.configure_link(index, is_new, &config, &mirror.links);
            }
            (_, None) => {}
        }
    }
    drop(rib);
    daemon.commit();
}
