//! The neighbours on ports, for routes on which the destination is itself the next hop.
//!
//! They stay out of the trie, where a host would wrongly override a route that covers it. This is a
//! hash table of singly linked chains, and an entry's key is fixed while readers can reach it.

use std::io;
use std::net::IpAddr;

use super::atomic::{AtomicU32, AtomicU64, Ordering::*};
use super::mix::{self, address_words};
use super::region::{Array, Region};
use crate::{NeighbourKey, Tick};

pub const HOSTS: usize = 1 << 20;
const END: u32 = 0;

/// The words of an entry, after the two of its address.
const INTERFACE_AND_NEXT: usize = 2;
const MAC: usize = 3;

pub struct Hosts {
    heads: Region<AtomicU32, { 1 << Hosts::CHAIN_BITS }>,
    entries: Region<[AtomicU64; 4], HOSTS>,
    stamps: Region<AtomicU32, HOSTS>,
    seed: u32,
}

/// The address, with IPv4 mapped into IPv6, and then the interface.
fn key_words(key: NeighbourKey) -> [u32; 5] {
    let [a, b, c, d] = match key.address {
        IpAddr::V4(address) => address_words(address.to_ipv6_mapped().into()),
        address => address_words(address),
    };
    [a, b, c, d, key.interface.0]
}

#[inline]
fn pair(low: u32, high: u32) -> u64 {
    u64::from(low) | u64::from(high) << 32
}

impl Hosts {
    /// A key's chain is the top `CHAIN_BITS` of the [`mix`] of its words.
    pub const CHAIN_BITS: u32 = 18;

    pub(super) fn new(seed: u32) -> io::Result<Self> {
        Ok(Self {
            heads: Region::on_huge_pages()?,
            entries: Region::on_huge_pages()?,
            stamps: Region::new()?,
            seed,
        })
    }

    #[inline]
    pub fn seed(&self) -> u32 {
        self.seed
    }

    /// The first entry of each chain.
    #[inline]
    pub fn heads(&self) -> Array<'_, AtomicU32, { 1 << Hosts::CHAIN_BITS }> {
        self.heads.array()
    }

    /// Where an entry and its stamp are, to prefetch them.
    #[inline]
    pub fn addresses_of(&self, entry: u32) -> [*const (); 2] {
        [
            std::ptr::from_ref(self.entries.array().at(entry)).cast(),
            std::ptr::from_ref(self.stamps.array().at(entry)).cast(),
        ]
    }

    /// Follows a chain to the MAC of a neighbour, which then counts as in use. The key is the
    /// address, with IPv4 mapped into IPv6, and then the interface.
    #[inline]
    pub fn use_host(&self, mut entry: u32, key: [u32; 5], now: Tick) -> Option<u64> {
        while entry != END {
            let words = self.entries.array().at(entry);
            let link = words[INTERFACE_AND_NEXT].load(Acquire);
            if words[1].load(Relaxed) == pair(key[2], key[3])
                && words[0].load(Relaxed) == pair(key[0], key[1])
                && link as u32 == key[4]
            {
                let stamp = self.stamps.array().at(entry);
                if stamp.load(Relaxed) < now.0 {
                    stamp.store(now.0, Relaxed);
                }
                return Some(words[MAC].load(Relaxed));
            }
            entry = (link >> 32) as u32;
        }
        None
    }

    /// [`Self::use_host`] for one neighbour.
    pub fn find(&self, key: NeighbourKey, now: Tick) -> Option<[u8; 6]> {
        let entry = self.head(key).load(Acquire);
        let [mac @ .., _, _] = self.use_host(entry, key_words(key), now)?.to_le_bytes();
        Some(mac)
    }

    fn head(&self, key: NeighbourKey) -> &AtomicU32 {
        let hash = mix::hash(self.seed, key_words(key));
        &self.heads[(hash >> (32 - Self::CHAIN_BITS)) as usize]
    }

    pub(crate) fn set_mac(&self, entry: u32, [a, b, c, d, e, f]: [u8; 6]) {
        let mac = u64::from_le_bytes([a, b, c, d, e, f, 0, 0]);
        self.entries[entry as usize][MAC].store(mac, Relaxed);
    }

    /// Fills a free entry, and puts it first in its chain.
    pub(crate) fn insert(&self, entry: u32, key: NeighbourKey, mac: [u8; 6]) {
        let (head, [a, b, c, d, interface]) = (self.head(key), key_words(key));
        let words = [pair(a, b), pair(c, d), pair(interface, head.load(Relaxed))];
        for (slot, word) in self.entries[entry as usize].iter().zip(words) {
            slot.store(word, Relaxed);
        }
        self.set_mac(entry, mac);
        self.stamps[entry as usize].store(Tick::NEVER.0, Relaxed);
        head.store(entry, Release);
    }

    pub(crate) fn unlink(&self, entry: u32, key: NeighbourKey) {
        let link = |entry: u32| &self.entries[entry as usize][INTERFACE_AND_NEXT];
        let next = |entry| (link(entry).load(Relaxed) >> 32) as u32;
        let mut before = self.head(key).load(Relaxed);
        if before == entry {
            return self.head(key).store(next(entry), Release);
        }
        while next(before) != entry {
            before = next(before);
        }
        let interface = link(before).load(Relaxed) as u32;
        link(before).store(pair(interface, next(entry)), Release);
    }

    pub(crate) fn last_used(&self, entry: u32) -> Tick {
        Tick(self.stamps[entry as usize].load(Relaxed))
    }
}
