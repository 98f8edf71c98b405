//! Packets that are routed but lack their link header: the neighbour is not yet known, or the
//! interface is no port. They wait here while Linux resolves, and leave through Linux's driver.

mod queue;

use std::collections::hash_map::Entry;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use foldhash::HashMap;
use holdfast_api::Counters;
use holdfast_fib::{Neighbour, NeighbourKey};
use tokio::io::Interest;
use tokio::time::interval;

use crate::daemon::Daemon;
use crate::kernel::{self, PacketSocket};
pub use queue::PuntQueue;

/// Linux gives up on a neighbour after three seconds, and says so.
const HOLD_TIME: Duration = Duration::from_secs(5);
const MAX_NEIGHBOURS: usize = 512;
const MAX_PACKETS_A_NEIGHBOUR: usize = 1024;
const MAX_BYTES: usize = 16 << 20;
/// A packet counts for at least this much, so that the bytes bound the number too.
const PACKET_OVERHEAD: usize = 256;

struct Waiting {
    since: Instant,
    packets: Vec<Vec<u8>>,
}

#[derive(Default)]
pub struct SlowPath {
    /// `None` without ports, when nothing arrives and no privilege is needed.
    socket: Option<PacketSocket>,
    waiting: HashMap<NeighbourKey, Waiting>,
    bytes: usize,
    sent: u64,
    send_failed: u64,
    hold_full: u64,
    unresolved: u64,
}

pub async fn serve(daemon: &Daemon, punts: &PuntQueue) -> Result<()> {
    let signal = holdfast_service::watch(&punts.signal)?;
    let mut ticks = interval(Duration::from_secs(1));
    loop {
        tokio::select! {
            _ = ticks.tick() => {
                let pending = daemon.slow_path.borrow_mut().expire();
                pending.into_iter().for_each(|key| kernel::resolve(daemon, key));
            }
            woken = signal.async_io(Interest::READABLE, |_| punts.take_signal()) => {
                woken?;
                // Whatever a worker adds meanwhile comes with a new signal.
                for _ in 0..queue::CAPACITY {
                    if !punts.pop(|neighbour, packet| deliver(daemon, neighbour, packet)) {
                        break;
                    }
                }
                tokio::task::yield_now().await;
            }
        }
    }
}

fn deliver(daemon: &Daemon, key: NeighbourKey, packet: &[u8]) {
    let (mirror, mut slow_path) = (daemon.mirror.borrow(), daemon.slow_path.borrow_mut());
    let link = mirror.links.get(key.interface);
    let mac = match link.is_some_and(|link| link.has_neighbours()) {
        true => mirror.neighbours.mac(key),
        false => Some([0; 6]),
    };
    match mac {
        Some(mac) => slow_path.send(key, mac, packet),
        None if slow_path.hold(key, packet) => kernel::resolve(daemon, key),
        None => {}
    }
}

impl SlowPath {
    pub fn open(has_ports: bool) -> Result<Self> {
        let socket = has_ports.then(PacketSocket::open).transpose();
        let socket = socket.map_err(|error| {
            anyhow!("cannot open a packet socket: {error}; run as root or grant CAP_NET_RAW")
        })?;
        Ok(Self {
            socket,
            ..Self::default()
        })
    }

    /// The outcomes so far. The packets that wait now are in none of them.
    pub fn counters(&self) -> Counters {
        let counters = [
            ("sent", self.sent),
            ("send_failed", self.send_failed),
            ("hold_full", self.hold_full),
            ("unresolved", self.unresolved),
        ];
        counters
            .map(|(name, count)| (name.to_owned(), count))
            .into()
    }

    fn send(&mut self, key: NeighbourKey, mac: [u8; 6], packet: &[u8]) {
        match (self.socket.as_ref()).map(|socket| socket.send(key.interface, mac, packet)) {
            Some(Ok(())) => self.sent += 1,
            _ => self.send_failed += 1,
        }
    }

    /// Returns whether this is the first packet to wait for the neighbour.
    fn hold(&mut self, key: NeighbourKey, packet: &[u8]) -> bool {
        let has_bytes = self.bytes < MAX_BYTES;
        let has_slot = self.waiting.len() < MAX_NEIGHBOURS;
        let waiting = match self.waiting.entry(key) {
            Entry::Occupied(it)
                if has_bytes && it.get().packets.len() < MAX_PACKETS_A_NEIGHBOUR =>
            {
                it.into_mut()
            }
            Entry::Vacant(it) if has_bytes && has_slot => it.insert(Waiting {
                since: Instant::now(),
                packets: Vec::new(),
            }),
            _ => {
                self.hold_full += 1;
                return false;
            }
        };
        self.bytes += packet.len() + PACKET_OVERHEAD;
        waiting.packets.push(packet.to_vec());
        waiting.packets.len() == 1
    }

    pub fn neighbour_changed(&mut self, key: NeighbourKey, neighbour: Option<Neighbour>) {
        let Some(neighbour) = neighbour else { return };
        let waiting = self.waiting.remove(&key).into_iter();
        for packet in waiting.flat_map(|waiting| waiting.packets) {
            self.bytes -= packet.len() + PACKET_OVERHEAD;
            match neighbour {
                Neighbour::Known(mac) => self.send(key, mac, &packet),
                Neighbour::Failed => self.unresolved += 1,
            }
        }
    }

    /// Drops what has waited too long, and returns the neighbours that are still awaited.
    fn expire(&mut self) -> Vec<NeighbourKey> {
        let is_overdue = |key: &NeighbourKey| self.waiting[key].since.elapsed() >= HOLD_TIME;
        let (overdue, awaited): (Vec<_>, _) = self.waiting.keys().copied().partition(is_overdue);
        for key in overdue {
            self.neighbour_changed(key, Some(Neighbour::Failed));
        }
        awaited
    }
}
