//! The way into the slow path. Each kind of work has its own queue, so that a flood of one kind
//! delays no other.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::Result;
use holdfast_fib::Time;
use holdfast_forward::icmp::{Problem, addresses};
use holdfast_forward::{Errand, Wrapping};

use super::limit::Limiter;
use super::queue::{PuntQueue, Task};
use crate::config::Rates;

/// No error quotes more.
const LONGEST_QUOTE: usize = 1280;

#[derive(Clone, Copy)]
pub enum Lane {
    Gateways,
    Hosts,
    Rework,
    Errors,
}

/// A bit for each lane that has new packets.
#[derive(Default)]
pub struct Filled(u8);

pub struct Punts {
    lanes: [PuntQueue; 4],
    errors: Limiter,
    /// Path MTU discovery must work during a flood of other errors.
    too_big: Limiter,
    limited: AtomicU64,
}

/// The source and the destination. A labelled packet shows none, and always goes to a gateway.
pub(super) fn ends(wrapping: Wrapping, packet: &[u8]) -> Option<[IpAddr; 2]> {
    match wrapping.is_labelled() {
        true => Some([Ipv4Addr::UNSPECIFIED.into(); 2]),
        false => addresses(packet),
    }
}

impl Punts {
    pub fn new(longest_packet: usize, icmp: Rates) -> Result<Self> {
        let lane = || PuntQueue::new(longest_packet);
        Ok(Self {
            lanes: [lane()?, lane()?, lane()?, lane()?],
            errors: Limiter::new(icmp),
            too_big: Limiter::new(icmp),
            limited: AtomicU64::new(0),
        })
    }

    pub(super) fn lane(&self, lane: Lane) -> &PuntQueue {
        &self.lanes[lane as usize]
    }

    /// The ICMP errors that a rate limit or their queue held back.
    pub(super) fn limited(&self) -> u64 {
        self.limited.load(Relaxed)
    }

    /// Returns whether the packet was taken. It waits until [`Self::wake`].
    pub fn offer(&self, task: Task, parts: [&[u8]; 2], now: Time, filled: &mut Filled) -> bool {
        let ((punt, wrapping), [headers, packet]) = (task, parts);
        let outermost = if headers.is_empty() { packet } else { headers };
        let Some([source, destination]) = ends(wrapping, outermost) else {
            return false;
        };
        let mut push = |lane, packet| {
            let taken = self.lane(lane).push(task, [headers, packet]);
            filled.0 |= u8::from(taken) << lane as u8;
            taken
        };
        let limiter = match punt.errand {
            Errand::Send(to) if to.address == destination => return push(Lane::Hosts, packet),
            Errand::Send(_) => return push(Lane::Gateways, packet),
            Errand::Rework(..) => return push(Lane::Rework, packet),
            Errand::Report(Problem::TooBig(_)) => &self.too_big,
            Errand::Report(_) => &self.errors,
        };
        let quote = &packet[..packet.len().min(LONGEST_QUOTE)];
        let taken = limiter.allows(source, now) && push(Lane::Errors, quote);
        self.limited.fetch_add((!taken).into(), Relaxed);
        taken
    }

    #[inline]
    pub fn wake(&self, filled: Filled) {
        for (index, lane) in self.lanes.iter().enumerate() {
            if filled.0 >> index & 1 != 0 {
                lane.wake();
            }
        }
    }
}
