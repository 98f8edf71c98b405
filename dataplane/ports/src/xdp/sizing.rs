//! How much frame memory the ports need. It is fixed at start-up, when Linux pins it.

use super::driver::MAX_IN_FLIGHT;
use super::ring::RING_SIZE;
use super::umem::{CACHE_CAPACITY, HEADROOM};
use crate::error::Context;
use crate::info::FRAME_OVERHEAD;
use crate::sys::interface::Interface;
use crate::worker::handoff::HANDOFF_CAPACITY;
use crate::{BURST, PortError};

/// The two sizes of chunk that Linux allows with 4 KiB pages.
const SMALL_CHUNK: usize = 2048;
const LARGE_CHUNK: usize = 4096;
/// With fewer chunks than this a receive queue would lose most of any burst.
const MIN_DEPTH: usize = 32;

/// The chunks that a port of `rx_queues` may keep ready for receiving, then and later.
pub(super) fn receive_budget(rx_queues: u32) -> usize {
    rx_queues as usize * RING_SIZE as usize
}

/// Each queue's part of the budget.
pub(super) fn depth(port: &str, budget: usize, rx_queues: u32) -> Result<usize, PortError> {
    let depth = (budget / rx_queues as usize).min(RING_SIZE as usize);
    if depth < MIN_DEPTH {
        let cause = format!("its buffers are too few for {rx_queues} queues");
        return Err(PortError::unusable(
            port,
            cause,
            "restart to size them anew",
        ));
    }
    Ok(depth)
}

/// Enough chunks for every ring, hand-off and cache to be full at once, so that a port that has
/// stopped sending cannot starve the others.
pub(super) fn chunk_count(receive_budgets: impl Iterator<Item = usize>, workers: usize) -> usize {
    let sending = sending_budget(workers);
    let ports: usize = receive_budgets.map(|budget| budget + sending).sum();
    // The control side has a cache too.
    ports + workers * (CACHE_CAPACITY + BURST) + CACHE_CAPACITY
}

/// The chunks that may be on their way out of one port.
pub(super) fn sending_budget(workers: usize) -> usize {
    workers * MAX_IN_FLIGHT.max(HANDOFF_CAPACITY)
}

/// Enough for `ports` more, with a queue for each worker.
pub(super) fn spare_chunks(ports: usize, workers: usize) -> usize {
    ports * (receive_budget(workers as u32) + sending_budget(workers))
}

pub(super) fn chunk_size(mtu: u32) -> usize {
    if mtu > largest_mtu(SMALL_CHUNK) {
        LARGE_CHUNK
    } else {
        SMALL_CHUNK
    }
}

/// The interface's MTU, if some size of chunk can carry it.
pub(super) fn checked_mtu(interface: &Interface) -> Result<u32, PortError> {
    let mtu = interface.mtu().context(interface.name(), "read the MTU")?;
    check_mtu(interface.name(), mtu).map(|()| mtu)
}

pub(crate) fn check_mtu(port: &str, mtu: u32) -> Result<(), PortError> {
    if mtu > largest_mtu(LARGE_CHUNK) {
        return Err(PortError::Mtu {
            port: port.to_owned(),
            mtu,
            limit: largest_mtu(LARGE_CHUNK),
            remedy: "lower it (to 3506 on a veth), or use a dpdk port",
        });
    }
    Ok(())
}

fn largest_mtu(chunk: usize) -> u32 {
    (chunk - HEADROOM - FRAME_OVERHEAD) as u32
}
