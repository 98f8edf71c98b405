//! The way into the slow path. Each kind of work has its own queue, so that a flood of one kind
//! delays no other.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::Result;
use holdfast_fib::Time;
use holdfast_forward::icmp::{Problem, addresses};
use holdfast_forward::{AddedHeaders, Punt, PuntReason, PuntSink};

use super::limit::Limiter;
use super::queue::PuntQueue;
use crate::config::Rates;

/// No error quotes more.
const LONGEST_QUOTE: usize = 1280;

#[derive(Clone, Copy)]
pub enum PuntClass {
    Gateways,
    Hosts,
    Rework,
    Errors,
}

/// A bit for each queue that has new packets.
#[derive(Default)]
pub struct FilledQueues(u8);

pub struct Punts {
    queues: [PuntQueue; 4],
    errors: Limiter,
    /// Path MTU discovery must work during a flood of other errors.
    too_big: Limiter,
    limited: AtomicU64,
}

/// The source and the destination. A labelled packet shows none, and always goes to a gateway.
pub(super) fn ends(added: AddedHeaders, packet: &[u8]) -> Option<[IpAddr; 2]> {
    match added.is_labelled() {
        true => Some([Ipv4Addr::UNSPECIFIED.into(); 2]),
        false => addresses(packet),
    }
}

impl Punts {
    pub fn new(longest_packet: usize, icmp: Rates) -> Result<Self> {
        let queue = || PuntQueue::new(longest_packet);
        Ok(Self {
            queues: [queue()?, queue()?, queue()?, queue()?],
            errors: Limiter::new(icmp),
            too_big: Limiter::new(icmp),
            limited: AtomicU64::new(0),
        })
    }

    pub(super) fn queue(&self, class: PuntClass) -> &PuntQueue {
        &self.queues[class as usize]
    }

    /// The ICMP errors that a rate limit or their queue held back.
    pub(super) fn limited(&self) -> u64 {
        self.limited.load(Relaxed)
    }

    /// Returns whether the packet was taken. It waits until [`Self::wake`].
    pub fn offer(
        &self,
        punt: Punt,
        parts: [&[u8]; 2],
        now: Time,
        filled: &mut FilledQueues,
    ) -> bool {
        let [headers, packet] = parts;
        let outermost = if headers.is_empty() { packet } else { headers };
        let Some([source, destination]) = ends(punt.added, outermost) else {
            return false;
        };
        let mut push = |class, packet| {
            let taken = self.queue(class).push(punt, [headers, packet]);
            filled.0 |= u8::from(taken) << class as u8;
            taken
        };
        let limiter = match punt.reason {
            PuntReason::Send(to) if to.address == destination => {
                return push(PuntClass::Hosts, packet);
            }
            PuntReason::Send(_) => return push(PuntClass::Gateways, packet),
            PuntReason::Rework(..) => return push(PuntClass::Rework, packet),
            PuntReason::Report(Problem::TooBig(_)) => &self.too_big,
            PuntReason::Report(_) => &self.errors,
        };
        let quote = &packet[..packet.len().min(LONGEST_QUOTE)];
        let taken = limiter.allows(source, now) && push(PuntClass::Errors, quote);
        self.limited.fetch_add((!taken).into(), Relaxed);
        taken
    }

    #[inline]
    pub fn wake(&self, filled: FilledQueues) {
        for (index, queue) in self.queues.iter().enumerate() {
            if filled.0 >> index & 1 != 0 {
                queue.wake();
            }
        }
    }
}

/// One worker's way into the slow path, for one burst.
pub struct WorkerPunts<'a> {
    pub punts: &'a Punts,
    pub filled: &'a mut FilledQueues,
    pub now: Time,
}

impl PuntSink for WorkerPunts<'_> {
    fn punt(&mut self, punt: Punt, parts: [&[u8]; 2]) -> bool {
        self.punts.offer(punt, parts, self.now, self.filled)
    }
}
