//! The packets that wait for a neighbour, and how a scan is kept from crowding them out.
//!
//! Routes bound the number of gateways, so a gateway always gets its place. Anyone can name a
//! host, so hosts have a budget, and the one that was wanted least recently gives way.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::time::Duration;

use foldhash::HashMap;
use foldhash::fast::RandomState;
use holdfast_fib::{NeighbourKey, Time};
use holdfast_forward::AddedHeaders;
use holdfast_fpm::IfIndex;

use super::limit::Limiter;
use crate::config::Rates;

/// Linux gives up on a neighbour after three seconds, and says so.
const HOLD_TIME: Duration = Duration::from_secs(5);
/// Well under the 512 entries at which Linux starts to throw out good ones.
const MAX_HOSTS: usize = 256;
/// With both budgets spent in full, a host still has a quarter of a second to answer.
const NEW_HOSTS: Rates = Rates {
    total: 500,
    per_host: 250,
};
const REMEMBERED_REFUSALS: usize = 1 << 16;
const MAX_PACKETS_A_NEIGHBOUR: usize = 1024;
/// Hosts may fill half of it.
const MAX_BYTES: usize = 16 << 20;
/// A packet counts for at least this much, so that the bytes bound the number too.
const PACKET_OVERHEAD: usize = 256;

pub struct Held {
    pub ingress: IfIndex,
    pub added: AddedHeaders,
    pub packet: Vec<u8>,
}

struct Waiting {
    since: Time,
    /// When a packet last came, for a host.
    wanted: Option<Time>,
    packets: Vec<Held>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Admission {
    Refused,
    Joined,
    /// The neighbour needs resolving, and this host must give way to it.
    First {
        displaced: Option<NeighbourKey>,
    },
}

pub struct PendingPackets {
    waiting: HashMap<NeighbourKey, Waiting>,
    hosts: usize,
    bytes: usize,
    /// By source.
    first_tries: Limiter,
    /// By destination. A real sender tries again and a scan moves on, so these have a budget apart.
    retries: Limiter,
    refused: Vec<u32>,
    hasher: RandomState,
}

impl Default for PendingPackets {
    fn default() -> Self {
        Self {
            waiting: HashMap::default(),
            hosts: 0,
            bytes: 0,
            first_tries: Limiter::new(NEW_HOSTS),
            retries: Limiter::new(NEW_HOSTS),
            refused: vec![0; REMEMBERED_REFUSALS],
            hasher: RandomState::default(),
        }
    }
}

impl PendingPackets {
    pub fn add(
        &mut self,
        key: NeighbourKey,
        [source, destination]: [IpAddr; 2],
        (ingress, added): (IfIndex, AddedHeaders),
        packet: &[u8],
        now: Time,
    ) -> Admission {
        let is_host = key.address == destination;
        let queued = self.waiting.get(&key).map(|it| it.packets.len());
        let admission = match queued {
            _ if self.bytes >= MAX_BYTES >> u8::from(is_host) => return Admission::Refused,
            Some(MAX_PACKETS_A_NEIGHBOUR..) => return Admission::Refused,
            Some(_) => Admission::Joined,
            None if !is_host => Admission::First { displaced: None },
            None if !self.has_budget(key, source, now) => return Admission::Refused,
            None => Admission::First {
                displaced: self.host_to_displace(),
            },
        };
        let waiting = self.waiting.entry(key).or_insert_with(|| {
            self.hosts += usize::from(is_host);
            Waiting {
                since: now,
                wanted: is_host.then_some(now),
                packets: Vec::new(),
            }
        });
        waiting.wanted = waiting.wanted.map(|_| now);
        self.bytes += packet.len() + PACKET_OVERHEAD;
        let packet = packet.to_vec();
        waiting.packets.push(Held {
            ingress,
            added,
            packet,
        });
        admission
    }

    fn has_budget(&mut self, key: NeighbourKey, source: IpAddr, now: Time) -> bool {
        self.first_tries.allows(source, now) || {
            let hash = self.hasher.hash_one(key);
            let (slot, mark) = (hash as usize % REMEMBERED_REFUSALS, (hash >> 32) as u32);
            let is_retry = std::mem::replace(&mut self.refused[slot], mark) == mark;
            is_retry && self.retries.allows(key.address, now)
        }
    }

    fn host_to_displace(&self) -> Option<NeighbourKey> {
        if self.hosts < MAX_HOSTS {
            return None;
        }
        let hosts = self.waiting.iter();
        let hosts = hosts.filter_map(|(&key, waiting)| Some((waiting.wanted?, key)));
        hosts.min().map(|(_, key)| key)
    }

    /// Whether this is one of so many awaited hosts that it is probably part of a scan.
    pub fn is_in_a_crowd(&self, key: NeighbourKey) -> bool {
        self.hosts > MAX_HOSTS / 4 && self.waiting.get(&key).is_some_and(|it| it.wanted.is_some())
    }

    pub fn take(&mut self, key: NeighbourKey) -> Vec<Held> {
        let Some(waiting) = self.waiting.remove(&key) else {
            return Vec::new();
        };
        self.hosts -= usize::from(waiting.wanted.is_some());
        for held in &waiting.packets {
            self.bytes -= held.packet.len() + PACKET_OVERHEAD;
        }
        waiting.packets
    }

    /// The neighbours that are overdue, and those that are still awaited.
    pub fn review(&self, now: Time) -> (Vec<NeighbourKey>, Vec<NeighbourKey>) {
        let is_overdue = |key: &NeighbourKey| now.since(self.waiting[key].since) >= HOLD_TIME;
        self.waiting.keys().copied().partition(is_overdue)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SCANNER: [u8; 4] = [192, 0, 2, 66];

    fn key(host: u16) -> NeighbourKey {
        let [high, low] = host.to_be_bytes();
        NeighbourKey::new(IfIndex(2), [198, 18, high, low].into())
    }

    fn add(
        hold: &mut PendingPackets,
        key: NeighbourKey,
        destination: IpAddr,
        millis: u64,
    ) -> Admission {
        let now = Time(Duration::from_millis(millis));
        hold.add(
            key,
            [SCANNER.into(), destination],
            (IfIndex(1), AddedHeaders::default()),
            &[0; 40],
            now,
        )
    }

    #[test]
    fn a_scan_keeps_to_its_places_and_shuts_out_neither_a_gateway_nor_a_retry() {
        let mut hold = PendingPackets::default();
        for host in 0..60_000 {
            let admission = add(&mut hold, key(host), key(host).address, (host / 10).into());
            if let Admission::First {
                displaced: Some(other),
            } = admission
            {
                assert_eq!(hold.take(other).len(), 1);
            }
        }
        assert_eq!(hold.waiting.len(), MAX_HOSTS);

        let gateway = add(&mut hold, key(65_000), [203, 0, 113, 1].into(), 5999);
        assert_eq!(gateway, Admission::First { displaced: None });
        let tries = [(); 3].map(|()| add(&mut hold, key(65_001), key(65_001).address, 5999));
        assert!(matches!(
            tries,
            [
                Admission::Refused,
                Admission::First { .. },
                Admission::Joined
            ]
        ));
    }
}
