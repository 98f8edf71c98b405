//! What a pin is found by.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use holdfast_fpm::TableId;

/// A flow's hashed fields, with those that its route does not hash left 0.
///
/// The destination and the routing table always count. They lead the writer from a pin back to its
/// route, so a pin belongs to no bucket table, and outlives the copies and merges of one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PinKey {
    /// Addresses and ports are little-endian words of the packet's own bytes.
    pub source: [u32; 4],
    pub destination: [u32; 4],
    pub ports: u32,
    pub table: TableId,
    /// It gives the bucket, and stands for the flow label.
    pub flow_hash: u32,
    pub protocol: u8,
    pub is_ipv6: bool,
}

/// A keyed hash of a [`PinKey`]. The low half chooses a line of the index, and the top bits are
/// the fingerprint.
#[derive(Clone, Copy, Debug, Default)]
pub struct Digest(pub(super) u64);

/// Drawn at each start, so that nobody can aim flows at one line of the index.
pub(super) type Secret = [u64; 6];

#[inline(always)]
fn pair(low: u32, high: u32) -> u64 {
    u64::from(low) | u64::from(high) << 32
}

#[inline(always)]
fn folded_product(one: u64, other: u64) -> u64 {
    let product = u128::from(one) * u128::from(other);
    product as u64 ^ (product >> 64) as u64
}

impl PinKey {
    #[inline(always)]
    pub(super) fn digest(&self, secret: &Secret) -> Digest {
        let half = |at: usize| {
            let [from, to] = [self.source, self.destination].map(|it| pair(it[at], it[at + 1]));
            folded_product(from ^ secret[at], to ^ secret[at + 1])
        };
        let addresses = half(0) ^ if self.is_ipv6 { half(2) } else { 0 };
        Digest(folded_product(
            addresses ^ pair(self.ports, self.table.0) ^ secret[4],
            pair(self.flow_hash, self.protocol.into()) ^ secret[5],
        ))
    }

    /// The source and the destination.
    pub fn addresses(&self) -> [IpAddr; 2] {
        [self.source, self.destination].map(|words| {
            let bytes = words.map(u32::to_le_bytes);
            match self.is_ipv6 {
                true => Ipv6Addr::from(std::array::from_fn(|at| bytes[at / 4][at % 4])).into(),
                false => Ipv4Addr::from(bytes[0]).into(),
            }
        })
    }

    /// The source's and the destination's.
    pub fn port_numbers(&self) -> [u16; 2] {
        let ports = self.ports.swap_bytes();
        [(ports >> 16) as u16, ports as u16]
    }
}
