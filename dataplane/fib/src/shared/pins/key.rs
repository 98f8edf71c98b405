//! What a pin is found by.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use holdfast_fpm::TableId;

use crate::shared::mix;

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

/// Two keyed hashes of a [`PinKey`].
#[derive(Clone, Copy, Debug)]
pub struct Digest {
    /// It chooses a line of the index.
    pub place: u32,
    /// Its top bits are the fingerprint.
    pub check: u32,
}

impl PinKey {
    /// Workers do the same in vectors. The second hash swaps each word's bytes, so that no two keys
    /// are alike in both whatever the secret.
    pub(super) fn digest(&self, secret: [u32; 2]) -> Digest {
        let (from, to) = (self.source, self.destination);
        let rest = (1..if self.is_ipv6 { 4 } else { 1 }).flat_map(|at| [from[at], to[at]]);
        let (table, protocol) = (self.table.0, self.protocol.into());
        let words = rest.chain([from[0], to[0], table, protocol, self.ports, self.flow_hash]);
        Digest {
            place: mix::hash(secret[0], words.clone()),
            check: mix::hash(secret[1], words.map(u32::swap_bytes)),
        }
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
