//! Sends a packet to its neighbour, or holds it until Linux has resolved the neighbour.

use std::sync::Arc;

use anyhow::{Result, anyhow};
use holdfast_fib::{Neighbour, NeighbourKey};
use holdfast_forward::icmp::{Problem, may_answer};
use holdfast_forward::{AddedHeaders, Punt, PuntReason};
use holdfast_fpm::IfIndex;

use super::pending::{Admission, PendingPackets};
use super::punts::{FilledQueues, Punts, ends};
use crate::clock::Clock;
use crate::kernel::Resolver;
use crate::sys::PacketSocket;

#[derive(Default)]
pub(super) struct Outcomes {
    pub sent: u64,
    pub send_failed: u64,
    pub hold_full: u64,
    pub unresolved: u64,
    pub fragmented: u64,
    pub icmp_made: u64,
    pub icmp_no_route: u64,
}

pub struct Output {
    /// `None` without ports, when nothing arrives and no privilege is needed.
    socket: Option<PacketSocket>,
    resolver: Resolver,
    /// For the ICMP errors about neighbours that do not answer.
    punts: Arc<Punts>,
    clock: Clock,
    pending: PendingPackets,
    pub(super) outcomes: Outcomes,
}

impl Output {
    pub fn open(
        has_ports: bool,
        resolver: Resolver,
        punts: Arc<Punts>,
        clock: Clock,
    ) -> Result<Self> {
        let socket = has_ports.then(PacketSocket::open).transpose();
        let socket = socket.map_err(|error| {
            anyhow!("cannot open a packet socket: {error}; run as root or grant CAP_NET_RAW")
        })?;
        Ok(Self {
            socket,
            resolver,
            punts,
            clock,
            pending: PendingPackets::default(),
            outcomes: Outcomes::default(),
        })
    }

    pub(super) fn deliver(
        &mut self,
        ingress: IfIndex,
        key: NeighbourKey,
        added: AddedHeaders,
        packet: &[u8],
    ) {
        if let Some(mac) = self.resolver.mac(key) {
            // The mirror can be ahead of our queue of changes, and held packets must go first.
            self.release(key, mac);
            return self.send(key, mac, added, packet);
        }
        let hold = |ends| (self.pending).add(key, ends, (ingress, added), packet, self.clock.now());
        match ends(added, packet).map_or(Admission::Refused, hold) {
            Admission::Refused => self.outcomes.hold_full += 1,
            Admission::Joined => {}
            Admission::First { displaced } => {
                if let Some(host) = displaced {
                    self.outcomes.hold_full += self.pending.take(host).len() as u64;
                    self.resolver.abandon(host);
                }
                self.resolver.resolve(key);
            }
        }
    }

    pub(super) fn neighbour_changed(&mut self, key: NeighbourKey, neighbour: Neighbour) {
        match neighbour {
            Neighbour::Known(mac) => self.release(key, mac),
            Neighbour::Failed => self.give_up(key),
        }
    }

    /// Asks again for the neighbours that are awaited, and gives up on those that are overdue.
    pub(super) fn retry(&mut self) {
        let (overdue, awaited) = self.pending.review(self.clock.now());
        overdue.into_iter().for_each(|key| self.give_up(key));
        awaited
            .into_iter()
            .for_each(|key| self.resolver.resolve(key));
    }

    fn release(&mut self, key: NeighbourKey, mac: [u8; 6]) {
        for held in self.pending.take(key) {
            self.send(key, mac, held.added, &held.packet);
        }
    }

    /// Drops what waits for a neighbour, and tells the senders that it is unreachable.
    fn give_up(&mut self, key: NeighbourKey) {
        if self.pending.is_in_a_crowd(key) {
            self.resolver.abandon(key);
        }
        let mut filled = FilledQueues::default();
        for held in self.pending.take(key) {
            self.outcomes.unresolved += 1;
            if held.added == AddedHeaders::default() && may_answer(&held.packet) {
                let (ingress, reason) = (held.ingress, PuntReason::Report(Problem::NoNeighbour));
                let punt = Punt {
                    ingress,
                    reason,
                    added: held.added,
                };
                (self.punts).offer(punt, [&[], &held.packet], self.clock.now(), &mut filled);
            }
        }
        self.punts.wake(filled);
    }

    fn send(&mut self, key: NeighbourKey, mac: [u8; 6], added: AddedHeaders, packet: &[u8]) {
        let ethertype = match packet.first() {
            _ if added.is_labelled() => libc::ETH_P_MPLS_UC,
            Some(0x60..0x70) => libc::ETH_P_IPV6,
            _ => libc::ETH_P_IP,
        };
        let send =
            |socket: &PacketSocket| socket.send(key.interface, mac, ethertype as u16, packet);
        match self.socket.as_ref().map(send) {
            Some(Ok(())) => self.outcomes.sent += 1,
            _ => self.outcomes.send_failed += 1,
        }
    }
}
