//! Policy rules as workers read them: a tuple space search with merged tuples.
//!
//! A packet's *key* is [`KEY_WORDS`] words of its headers. A *tuple* is a mask for the key. Each
//! rule is filed under one tuple that masks no more than the rule itself does, in the chain that
//! the hash of its masked key picks. So a packet costs one probe for each tuple, however many rules
//! there are, and is then compared in full with the few rules that it finds.
//!
//! ```text
//! rule 10: from 192.0.2.0/24 dport 80      tuple A: source /24      rules 10 and 20
//! rule 20: from 198.51.100.128/25          tuple B: destination /32 rule 30
//! rule 30: to 203.0.113.9
//! ```
//!
//! A rule's slot never changes but for its link and its end. It applies from the *generation* in
//! which it was born until that in which it died, so one store publishes a whole set of changes.

use std::io;

use holdfast_fpm::Family;

use super::atomic::{AtomicU32, AtomicU64, Ordering::*};
use super::mix;
use super::region::{Array, Region};

/// The words of a key. Addresses and ports are as a little-endian load from the packet gives them.
pub const SOURCE: usize = 0;
pub const DESTINATION: usize = 4;
pub const PORTS: usize = 8;
/// The protocol in the low byte, then a byte for the DSCP, then [`HAS_PORTS`].
pub const PROTOCOL: usize = 9;
pub const INTERFACE: usize = 10;
pub const KEY_WORDS: usize = 11;

pub const DSCP_SHIFT: u32 = 8;
pub const HAS_PORTS: u32 = 1 << 16;

/// A key's chain is the top `CHAIN_BITS` of the [`mix`] of the words that the tuple does not mask
/// away, with the tuple's number for a seed.
pub const CHAIN_BITS: u32 = 15;
/// For each family.
pub(crate) const TUPLES: usize = 64;
/// Slots, and counters. It leaves room for those that wait to be freed.
pub(crate) const RULES: usize = 1 << 15;

pub type Key = [u32; KEY_WORDS];

const END: u32 = 0;
const SLOT_MASK: u32 = 0xffff;

/// The words of a slot, after one for each word of the key with the value and the mask.
const PORT_RANGES: usize = KEY_WORDS;
const RANK: usize = 12;
const TARGET: usize = 13;
const LIFETIME: usize = 14;
const NEXT: usize = 15;

/// What the writer puts in a slot.
pub(crate) struct CompiledRule {
    pub value: Key,
    pub mask: Key,
    /// The first and the last source port, and the same for the destination.
    pub port_ranges: [[u16; 2]; 2],
}

/// A rule that a packet matches.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Match {
    /// The lowest applies first. No rule has 0.
    pub rank: u64,
    /// A [`TableIndex`](super::TableIndex).
    pub table: u32,
    pub counter: u32,
}

pub struct Classifier {
    generation: AtomicU32,
    /// By family, a bit for each tuple in use.
    tuples_in_use: [AtomicU64; 2],
    /// A bit for each input interface that a rule may apply to, by its index modulo 64.
    interfaces: AtomicU64,
    tuples: Region<[[AtomicU32; KEY_WORDS]; TUPLES], 2>,
    heads: [Region<AtomicU32, { 1 << CHAIN_BITS }>; 2],
    slots: Region<[AtomicU64; 16], RULES>,
}

impl Classifier {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self {
            generation: AtomicU32::default(),
            tuples_in_use: Default::default(),
            interfaces: AtomicU64::default(),
            tuples: Region::new()?,
            heads: [Region::new()?, Region::new()?],
            slots: Region::new()?,
        })
    }

    /// A reader takes this first, and keeps it for all that it asks about one packet.
    #[inline]
    pub fn generation(&self) -> u32 {
        self.generation.load(Acquire)
    }

    /// A bit for each input interface that a rule may apply to, by its index modulo 64.
    #[inline]
    pub fn interfaces(&self) -> u64 {
        self.interfaces.load(Relaxed)
    }

    /// A bit for each tuple.
    #[inline]
    pub fn tuples_in_use(&self, family: Family) -> u64 {
        self.tuples_in_use[family as usize].load(Relaxed)
    }

    #[inline]
    pub fn tuple(&self, family: Family, number: usize) -> Key {
        let words = &self.tuples[family as usize][number % TUPLES];
        words.each_ref().map(|word| word.load(Relaxed))
    }

    /// The low half of each is the chain's first slot. The high half is a filter, with a bit for
    /// the low four bits of each hash in the chain, which spares most other keys the search.
    #[inline]
    pub fn heads(&self, family: Family) -> Array<'_, AtomicU32, { 1 << CHAIN_BITS }> {
        self.heads[family as usize].array()
    }

    /// Follows a chain, and makes `best` the matching rule of the lowest rank above `after`.
    /// `key` gives a word of the packet's key, and is asked only for those that the family has.
    /// Returns whether it found a better rule.
    #[inline(always)]
    pub fn search(
        &self,
        head: u32,
        (family, key): (Family, impl Fn(usize) -> u32),
        (generation, after): (u32, u64),
        best: &mut Match,
    ) -> bool {
        let (mut slot, before) = (head & SLOT_MASK, best.rank);
        while slot != END {
            let words = self.slots.array().at(slot);
            slot = words[NEXT].load(Acquire) as u32;
            let word = |index: usize| words[index].load(Relaxed);
            let differs = |index| (key(index) ^ word(index) as u32) & (word(index) >> 32) as u32;
            let mut different = differs(SOURCE) | differs(DESTINATION);
            if family == Family::Ipv6 {
                for index in 1..4 {
                    different |= differs(SOURCE + index) | differs(DESTINATION + index);
                }
            }
            if different != 0 || differs(PROTOCOL) | differs(INTERFACE) != 0 {
                continue;
            }
            let (ports, ranges) = (key(PORTS).swap_bytes(), word(PORT_RANGES));
            let is_in = |port: u32, range: u64| {
                (port as u16).wrapping_sub(range as u16) <= (range >> 16) as u16
            };
            let (rank, lifetime) = (word(RANK), word(LIFETIME));
            if is_in(ports >> 16, ranges)
                && is_in(ports, ranges >> 32)
                && (lifetime as u32..(lifetime >> 32) as u32).contains(&generation)
                && after < rank
                && rank < best.rank
            {
                let target = word(TARGET);
                *best = Match {
                    rank,
                    table: target as u32,
                    counter: (target >> 32) as u32,
                };
            }
        }
        best.rank != before
    }

    pub(crate) fn hash(number: usize, tuple: &Key, key: &Key) -> u32 {
        let masked = tuple.iter().zip(key).filter(|&(&mask, _)| mask != 0);
        mix::hash(number as u32, masked.map(|(mask, word)| mask & word))
    }

    fn head(&self, family: Family, hash: u32) -> &AtomicU32 {
        &self.heads[family as usize][(hash >> (32 - CHAIN_BITS)) as usize]
    }

    pub(crate) fn set_tuple(&self, family: Family, number: usize, tuple: &Key) {
        let words = &self.tuples[family as usize][number];
        words
            .iter()
            .zip(tuple)
            .for_each(|(word, &mask)| word.store(mask, Relaxed));
    }

    /// Fills a free slot with a rule of the next generation, and puts it first in its chain.
    pub(crate) fn insert(
        &self,
        slot: u32,
        (family, hash): (Family, u32),
        rule: &CompiledRule,
        to: Match,
    ) {
        let pair = |low: u32, high: u32| u64::from(low) | u64::from(high) << 32;
        let range = |[first, last]: [u16; 2]| u32::from(first) | u32::from(last - first) << 16;
        let head = self.head(family, hash);
        let key = rule.value.iter().zip(&rule.mask);
        let rest = [
            pair(range(rule.port_ranges[0]), range(rule.port_ranges[1])),
            to.rank,
            pair(to.table, to.counter),
            pair(self.generation.load(Relaxed) + 1, u32::MAX),
            (head.load(Relaxed) & SLOT_MASK).into(),
        ];
        let words = key.map(|(&value, &mask)| pair(value, mask)).chain(rest);
        for (into, word) in self.slots[slot as usize].iter().zip(words) {
            into.store(word, Relaxed);
        }
        let filter = head.load(Relaxed) & !SLOT_MASK | 1 << (16 + hash % 16);
        head.store(filter | slot, Release);
    }

    /// Ends a rule with the present generation.
    pub(crate) fn end(&self, slot: u32) {
        let lifetime = &self.slots[slot as usize][LIFETIME];
        let (born, died) = (
            lifetime.load(Relaxed) as u32,
            self.generation.load(Relaxed) + 1,
        );
        lifetime.store(u64::from(born) | u64::from(died) << 32, Relaxed);
    }

    /// For a rule that has ended, once no reader has an earlier generation.
    pub(crate) fn unlink(&self, slot: u32, (family, hash): (Family, u32)) {
        let link = |slot: u32| &self.slots[slot as usize][NEXT];
        let (head, next) = (self.head(family, hash), link(slot).load(Relaxed));
        let mut before = head.load(Relaxed) & SLOT_MASK;
        if before == slot {
            // The filter may keep bits that are no longer needed, until the chain is empty.
            let filter = if next == u64::from(END) {
                0
            } else {
                head.load(Relaxed) & !SLOT_MASK
            };
            return head.store(filter | next as u32, Release);
        }
        while link(before).load(Relaxed) != u64::from(slot) {
            before = link(before).load(Relaxed) as u32;
        }
        link(before).store(next, Release);
    }

    /// The tuples and interfaces must cover every rule that is still linked.
    pub(crate) fn set_in_use(&self, tuples: [u64; 2], interfaces: u64) {
        for (word, bits) in self.tuples_in_use.iter().zip(tuples) {
            word.store(bits, Relaxed);
        }
        self.interfaces.store(interfaces, Relaxed);
    }

    pub(crate) fn publish(&self) {
        self.generation
            .store(self.generation.load(Relaxed) + 1, Release);
    }
}
