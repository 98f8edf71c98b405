//! A Bloom filter of the router's own addresses, with one hash.
//!
//! It spares ordinary packets a second lookup: only an address whose bit is set needs one.

use std::io;
use std::net::IpAddr;

use foldhash::HashMap;

use super::atomic::{AtomicU32, Ordering::Relaxed};
use super::mix::{MULTIPLIER, address_words};
use super::region::{Array, Region};

const WORDS: usize = 1 << (AddressFilter::BITS - 5);

pub struct AddressFilter(Region<AtomicU32, WORDS>);

impl AddressFilter {
    /// An address's bit is the top `BITS` of [`MULTIPLIER`] times the XOR of its [`address_words`].
    pub const BITS: u32 = 15;

    pub(super) fn new() -> io::Result<Self> {
        Region::new().map(Self)
    }

    #[inline]
    pub fn words(&self) -> Array<'_, AtomicU32, WORDS> {
        self.0.array()
    }

    fn bit(address: IpAddr) -> u32 {
        let folded = address_words(address)
            .into_iter()
            .fold(0, |all, it| all ^ it);
        folded.wrapping_mul(MULTIPLIER) >> (32 - Self::BITS)
    }

    pub(super) fn may_hold(&self, address: IpAddr) -> bool {
        let bit = Self::bit(address);
        self.words().get(bit / 32) >> (bit % 32) & 1 != 0
    }
}

/// How many addresses have each bit.
#[derive(Default)]
pub struct AddressFilterWriter {
    by_bit: HashMap<u32, i32>,
    /// While a prefix is wider than one address, every bit is set.
    wide_prefixes: i32,
}

impl AddressFilterWriter {
    /// `change` is 1 to add the address and -1 to remove it.
    pub fn count(&mut self, filter: &AddressFilter, address: IpAddr, change: i32) {
        let bit = AddressFilter::bit(address);
        *self.by_bit.entry(bit).or_default() += change;
        self.publish(filter, bit / 32);
    }

    pub fn count_wide_prefix(&mut self, filter: &AddressFilter, change: i32) {
        self.wide_prefixes += change;
        (0..WORDS as u32).for_each(|word| self.publish(filter, word));
    }

    fn publish(&self, filter: &AddressFilter, word: u32) {
        let is_set = |bit| self.wide_prefixes > 0 || self.by_bit.get(&bit) > Some(&0);
        let bits = (0..32).map(|bit| u32::from(is_set(word * 32 + bit)) << bit);
        filter.0[word as usize].store(bits.sum(), Relaxed);
    }
}
