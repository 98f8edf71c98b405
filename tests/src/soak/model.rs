//! Who announces each prefix, and so where its packets belong. No daemon has a say in this.
//!
//! Host 0 sends. Host 1 announces a covering route for each family, so that a lost route shows as
//! a packet in the wrong place. The other hosts announce the prefixes, in ever-changing sets.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use holdfast_fpm::RouteKey;

/// A bit for each host, by its number.
pub type HostSet = u8;

pub const HOSTS: u8 = 6;
pub const COVERING_HOST: u8 = 1;
pub const SERVERS: std::ops::Range<u8> = 2..HOSTS;
/// As many /28s as 198.19.0.0/16 has, and as many /64s.
pub const MAX_PREFIXES: usize = 8192;

const COVERING: [&str; 2] = ["198.19.0.0/16", "2001:db8:8000::/48"];
const FIRST_IPV4: u32 = Ipv4Addr::new(198, 19, 0, 0).to_bits();
const FIRST_IPV6: u128 = Ipv6Addr::new(0x2001, 0xdb8, 0x8000, 0, 0, 0, 0, 0).to_bits();

/// SplitMix64, so that a seed means the same run in every release.
#[derive(Debug)]
pub struct Random(pub u64);

impl Random {
    pub fn below(&mut self, limit: u64) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        (mixed ^ mixed >> 31) % limit
    }

    pub fn server(&mut self) -> u8 {
        SERVERS.start + self.below(SERVERS.len() as u64) as u8
    }
}

/// One of a prefix's first 16 addresses. Even prefixes are IPv4.
pub fn address(prefix: usize, last: u8) -> IpAddr {
    let number = (prefix / 2) as u32;
    match prefix % 2 {
        0 => Ipv4Addr::from_bits(FIRST_IPV4 + (number << 4) + u32::from(last)).into(),
        _ => Ipv6Addr::from_bits(FIRST_IPV6 + (u128::from(number) << 64) + u128::from(last)).into(),
    }
}

/// The inverse of [`address`].
pub fn prefix_of(address: IpAddr) -> Option<usize> {
    let (number, odd) = match address {
        IpAddr::V4(it) => (u128::from(it.to_bits().checked_sub(FIRST_IPV4)? >> 4), 0),
        IpAddr::V6(it) => (it.to_bits().checked_sub(FIRST_IPV6)? >> 64, 1),
    };
    (number < MAX_PREFIXES as u128 / 2).then(|| 2 * number as usize + odd)
}

pub fn key(prefix: usize) -> RouteKey {
    let text = format!("{}/{}", address(prefix, 0), [28, 64][prefix % 2]);
    RouteKey::main(text.parse().expect("a prefix"))
}

#[derive(Clone, Debug)]
pub struct Model {
    announcers: Vec<HostSet>,
    /// The hosts whose links are down.
    pub cut: HostSet,
}

impl Model {
    pub fn new(prefixes: usize, random: &mut Random) -> Self {
        let announcers = (0..prefixes).map(|_| random.below(1 << SERVERS.len()) as u8);
        Self {
            announcers: announcers.map(|set| set << SERVERS.start).collect(),
            cut: 0,
        }
    }

    /// Has one server change its mind about each of a quarter of the prefixes, and gives those.
    /// With a single change to a prefix, there is no state between the old one and the new.
    pub fn churn(&mut self, random: &mut Random) -> Vec<(usize, u8)> {
        let mut changes = Vec::new();
        for (prefix, announcers) in self.announcers.iter_mut().enumerate() {
            if random.below(4) == 0 {
                let server = random.server();
                *announcers ^= 1 << server;
                changes.push((prefix, server));
            }
        }
        changes
    }

    pub fn announces(&self, prefix: usize, host: u8) -> bool {
        self.announcers[prefix] & 1 << host != 0
    }

    pub fn routes_of(&self, host: u8) -> Vec<RouteKey> {
        if host == COVERING_HOST {
            return (COVERING.map(|it| RouteKey::main(it.parse().expect("a prefix")))).into();
        }
        let all = 0..self.announcers.len();
        all.filter(|&it| self.announces(it, host))
            .map(key)
            .collect()
    }

    /// For each prefix, the hosts that its packets may reach.
    pub fn destinations(&self) -> Vec<HostSet> {
        let reached = |announcers: &HostSet| match announcers & !self.cut {
            0 => 1 << COVERING_HOST,
            live => live,
        };
        self.announcers.iter().map(reached).collect()
    }
}
