//! The hash of the host table and of the rule classifier.
//!
//! The writer works it out here, and workers work it out in vectors from these constants.

use std::net::IpAddr;

/// Odd, from the golden ratio.
pub const MULTIPLIER: u32 = 0x9e37_79b1;
pub const SHIFT: u32 = 15;

/// The top bits of the result are the best mixed.
pub(super) fn hash(seed: u32, words: impl IntoIterator<Item = u32>) -> u32 {
    words.into_iter().fold(seed, |state, word| {
        let product = (state ^ word).wrapping_mul(MULTIPLIER);
        product ^ product >> SHIFT
    })
}

/// An address as a worker loads it from a packet: little-endian words, of which IPv4 has one.
#[inline]
pub fn address_words(address: IpAddr) -> [u32; 4] {
    match address {
        IpAddr::V4(address) => [u32::from_le_bytes(address.octets()), 0, 0, 0],
        IpAddr::V6(address) => {
            let octets = address.octets();
            std::array::from_fn(|word| u32::from_le_bytes(octets.as_chunks().0[word]))
        }
    }
}
