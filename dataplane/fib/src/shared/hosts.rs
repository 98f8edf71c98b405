//! The neighbours on ports, for routes on which the destination is itself the next hop.
//!
//! They stay out of the trie, where a host would wrongly override a route that covers it.

use std::io;

use foldhash::HashMap;

use super::atomic::{AtomicU32, AtomicU64, Ordering::*};
use super::layout::{address_words, pack_mac, unpack_mac};
use super::region::Region;
use super::{Garbage, Store};
use crate::{NeighbourKey, Tick};

pub const HOSTS: u32 = 1 << 20;
const CHAIN_BITS: u32 = 16;
const END: u32 = 0;

/// Where a neighbour is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Host {
    pub port: u16,
    /// 0 for untagged.
    pub vlan: u16,
    pub mac: [u8; 6],
}

/// A hash table of singly linked chains. An entry's key is fixed while readers can reach it.
pub struct Hosts {
    heads: Region<AtomicU32>,
    links: Region<AtomicU32>,
    /// The address in two words, the interface below the VLAN, and the MAC below the port.
    entries: Region<[AtomicU64; 4]>,
    stamps: Region<AtomicU32>,
    seed: u64,
}

#[inline]
fn key_words(key: NeighbourKey) -> [u64; 3] {
    let [high, low] = address_words(key.address);
    [high, low, key.interface.0.into()]
}

impl Hosts {
    pub fn new(seed: u32) -> io::Result<Self> {
        Ok(Self {
            heads: Region::new(1 << CHAIN_BITS)?,
            links: Region::new(HOSTS as usize)?,
            entries: Region::new(HOSTS as usize)?,
            stamps: Region::new(HOSTS as usize)?,
            seed: seed.into(),
        })
    }

    #[inline]
    fn head(&self, key: [u64; 3]) -> &AtomicU32 {
        const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
        let mix = |hash: u64, word: u64| (hash.rotate_left(32) ^ word).wrapping_mul(GOLDEN_RATIO);
        &self.heads[(key.into_iter().fold(self.seed, mix) >> (64 - CHAIN_BITS)) as usize]
    }

    /// Finds a neighbour, and notes that it is in use.
    #[inline]
    pub fn use_host(&self, key: NeighbourKey, now: Tick) -> Option<Host> {
        let key = key_words(key);
        let mut index = self.head(key).load(Acquire);
        while index != END {
            let words = self.entries[index as usize].each_ref();
            let [high, low, link, value] = words.map(|word| word.load(Relaxed));
            if [high, low, link & u64::from(u32::MAX)] == key {
                let stamp = &self.stamps[index as usize];
                if stamp.load(Relaxed) < now.0 {
                    stamp.store(now.0, Relaxed);
                }
                return Some(Host {
                    port: (value >> 48) as u16,
                    vlan: (link >> 32) as u16,
                    mac: unpack_mac(value),
                });
            }
            index = self.links[index as usize].load(Acquire);
        }
        None
    }
}

/// The writer's index of [`Hosts`].
#[derive(Default)]
pub struct HostsWriter {
    entries: HashMap<NeighbourKey, u32>,
}

impl HostsWriter {
    /// A host that finds the table full stays on the slow path.
    pub fn set(&mut self, store: &mut Store, key: NeighbourKey, host: Host) {
        let hosts = &store.shared.hosts;
        let words @ [high, low, interface] = key_words(key);
        let link = interface | u64::from(host.vlan) << 32;
        let value = pack_mac(host.mac, host.port);
        if let Some(&index) = self.entries.get(&key) {
            hosts.entries[index as usize][2].store(link, Relaxed);
            return hosts.entries[index as usize][3].store(value, Relaxed);
        }
        let Some(index) = store.hosts.take() else {
            return;
        };
        let entry = &hosts.entries[index as usize];
        for (slot, word) in entry.iter().zip([high, low, link, value]) {
            slot.store(word, Relaxed);
        }
        hosts.stamps[index as usize].store(Tick::NEVER.0, Relaxed);
        let head = hosts.head(words);
        hosts.links[index as usize].store(head.load(Relaxed), Relaxed);
        head.store(index, Release);
        self.entries.insert(key, index);
    }

    pub fn remove(&mut self, store: &mut Store, key: NeighbourKey) {
        let Some(index) = self.entries.remove(&key) else {
            return;
        };
        let hosts = &store.shared.hosts;
        let mut link = hosts.head(key_words(key));
        while link.load(Relaxed) != index {
            link = &hosts.links[link.load(Relaxed) as usize];
        }
        link.store(hosts.links[index as usize].load(Relaxed), Release);
        store.retire(Garbage::Host(index));
    }

    pub fn last_used(&self, store: &Store, key: NeighbourKey) -> Tick {
        let stamp = |&index: &u32| Tick(store.shared.hosts.stamps[index as usize].load(Relaxed));
        self.entries.get(&key).map_or(Tick::NEVER, stamp)
    }
}
