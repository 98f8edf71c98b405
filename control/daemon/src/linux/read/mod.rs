//! Reads Linux's links, addresses, next-hop objects and routes into a [`Mirror`].

mod mirror;
mod objects;
mod protocols;
mod routes;
#[cfg(test)]
mod tests;

use anyhow::{Context, Result};
use holdfast_linux::{Kind, Monitor};

pub use mirror::{Change, Leftovers, Loss, Mirror};
pub use protocols::{OWN_PROTOCOLS, is_own};

pub const LOST: &str = "lost the netlink socket that follows Linux";

/// With less, a dump overruns the buffer by itself.
const SMALLEST_BUFFER: u32 = 32 << 10;

/// Each kind is read after those that it refers to.
const FOLLOWED: &[Kind] = &[Kind::Links, Kind::Addresses, Kind::Nexthops, Kind::Routes];

/// `own_port` is that of the socket which programs Linux.
pub fn open_monitor(own_port: Option<u32>, buffer: Option<u32>) -> Result<Monitor> {
    let open = || {
        let monitor = Monitor::open(FOLLOWED)?;
        monitor.filter(&protocols::filter(own_port))?;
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
