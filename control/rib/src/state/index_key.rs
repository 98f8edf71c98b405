//! The key by which destinations are sorted.

use std::cmp::Ordering;
use std::net::IpAddr;

use holdfast_fpm::{Family, RouteKey, TableId};
use ipnet::Ipv6Net;

/// In a [`RouteKey`]'s order, but nearly always decided by one comparison of words.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct IndexKey {
    /// The table, the family and the address's first 31 bits.
    head: u64,
    address: [u8; 16],
    length: u8,
    source: Option<Ipv6Net>,
}

impl IndexKey {
    pub fn table(&self) -> TableId {
        TableId((self.head >> 32) as u32)
    }

    pub fn family(&self) -> Family {
        [Family::Ipv4, Family::Ipv6][(self.head >> 31 & 1) as usize]
    }

    #[inline(never)]
    fn break_tie(&self, other: &Self) -> Ordering {
        let rest = |key: &Self| (u128::from_be_bytes(key.address), key.length, key.source);
        rest(self).cmp(&rest(other))
    }
}

impl From<RouteKey> for IndexKey {
    fn from(key: RouteKey) -> Self {
        let address = match key.destination.addr() {
            IpAddr::V4(address) => u128::from(address.to_bits()) << 96,
            IpAddr::V6(address) => address.to_bits(),
        };
        Self {
            head: u64::from(key.table.0) << 32
                | (key.family() as u64) << 31
                | (address >> 97) as u64,
            address: address.to_be_bytes(),
            length: key.destination.prefix_len(),
            source: key.source,
        }
    }
}

impl Ord for IndexKey {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        self.head
            .cmp(&other.head)
            .then_with(|| self.break_tie(other))
    }
}

impl PartialOrd for IndexKey {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_sort_as_route_keys_do() {
        let prefixes = [
            "0.0.0.0/0",
            "192.0.2.0/24",
            "192.0.2.0/32",
            "192.0.2.1/32",
            "::/0",
            "2001:db8::/32",
            "2001:db8::1/128",
            "ff00::/8",
        ];
        let in_tables = |prefix: &str| {
            [1, 254, u32::MAX].map(|table| RouteKey::new(TableId(table), prefix.parse().unwrap()))
        };
        let keys = prefixes.map(in_tables).concat();
        for (one, other) in keys
            .iter()
            .flat_map(|one| keys.iter().map(move |other| (one, other)))
        {
            let packed = IndexKey::from(*one);
            assert_eq!(packed.cmp(&(*other).into()), one.cmp(other));
            assert_eq!((packed.table(), packed.family()), (one.table, one.family()));
        }
    }
}
