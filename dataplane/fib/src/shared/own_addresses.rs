//! A filter of the router's IPv4 addresses, which no packet from outside may have as its source.
//!
//! It spares ordinary packets a second lookup: only a source whose bit is set needs one.

use std::io;
use std::net::Ipv4Addr;

use foldhash::HashMap;

use super::atomic::{AtomicU32, Ordering::Relaxed};
use super::region::Region;

pub struct OwnAddresses {
    pub(crate) words: Region<AtomicU32>,
}

impl OwnAddresses {
    /// An address's bit is the top [`Self::BITS`] of this times its bytes in little-endian order.
    pub const MULTIPLIER: u32 = 0x9e37_79b1;
    pub const BITS: u32 = 15;

    pub(crate) fn new() -> io::Result<Self> {
        let words = Region::new(1 << (Self::BITS - 5))?;
        Ok(Self { words })
    }

    #[inline]
    fn bit(address: Ipv4Addr) -> u32 {
        u32::from_le_bytes(address.octets()).wrapping_mul(Self::MULTIPLIER) >> (32 - Self::BITS)
    }

    #[inline]
    pub(crate) fn may_hold(&self, address: Ipv4Addr) -> bool {
        let bit = Self::bit(address);
        self.words[bit as usize / 32].load(Relaxed) >> (bit % 32) & 1 != 0
    }
}

/// How many addresses have each bit.
#[derive(Default)]
pub struct OwnAddressesWriter(HashMap<u32, u32>);

impl OwnAddressesWriter {
    pub fn count(&mut self, filter: &OwnAddresses, address: Ipv4Addr, added: bool) {
        let bit = OwnAddresses::bit(address);
        let count = self.0.entry(bit).or_default();
        *count = if added { *count + 1 } else { *count - 1 };
        let word = &filter.words[bit as usize / 32];
        let others = word.load(Relaxed) & !(1 << (bit % 32));
        word.store(others | u32::from(*count > 0) << (bit % 32), Relaxed);
    }
}
