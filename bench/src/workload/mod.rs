//! What every contestant is given: one table, one set of paths and the same flows.
//!
//! Prefix *i* of a family uses group *i* mod 16. A flow goes to a random address in a uniformly
//! chosen prefix, from a random port. All of it follows from the seed.

pub mod frames;
pub mod generate;
pub mod naive;
pub mod network;
mod table;
pub mod traffic;
pub mod updates;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::LazyLock;

use anyhow::{Context, Result};
use foldhash::HashSet;
use holdfast_fpm::Family;
use ipnet::IpNet;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

pub use table::Table;

pub const FAMILIES: [Family; 2] = [Family::Ipv4, Family::Ipv6];
pub const FLOWS_IN_MEMORY: usize = 1_000_000;
pub const FLOWS_THROUGH_A_DRIVER: usize = 65_536;

/// Ranges that no router forwards to, and those of the benchmark's own network.
static RESERVED: LazyLock<Vec<IpNet>> = LazyLock::new(|| {
    let ranges = "0.0.0.0/8 127.0.0.0/8 169.254.0.0/16 224.0.0.0/3 ::/8 fe80::/10 ff00::/8 \
                  192.0.2.0/24 198.51.100.0/24 198.18.0.0/15 2001:db8::/47";
    let ranges = ranges.split_whitespace().map(str::parse);
    ranges.collect::<Result<_, _>>().expect("constants")
});

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Flow {
    pub destination: IpAddr,
    pub source_port: u16,
}

pub fn family_name(family: Family) -> &'static str {
    match family {
        Family::Ipv4 => "IPv4",
        Family::Ipv6 => "IPv6",
    }
}

/// A stream for each purpose, so that the choice of measurements changes no one's input.
pub fn seeded(seed: u64, purpose: &str) -> impl Rng + use<> {
    let mix = |state: u64, byte| state.wrapping_mul(257).wrapping_add(u64::from(byte));
    Xoshiro256PlusPlus::seed_from_u64(purpose.bytes().fold(seed, mix))
}

/// Each prefix with the number of its group.
pub fn routes(prefixes: &[IpNet]) -> impl Iterator<Item = (IpNet, usize)> {
    prefixes.iter().copied().zip((0..network::GROUPS).cycle())
}

/// Distinct flows into `prefixes`, to no reserved address.
pub fn flows(prefixes: &[IpNet], count: usize, seed: u64) -> Result<Vec<Flow>> {
    let drawn = distinct_flows(prefixes, count, seed, |to| !is_reserved(to.into()));
    drawn.with_context(|| format!("the table has too few routable addresses for {count} flows"))
}

/// Distinct flows into the range that the sink owns, the only ones that may cross a veth.
pub fn sink_flows(seed: u64) -> Vec<Flow> {
    let drawn = distinct_flows(
        &network::sink_prefixes(),
        FLOWS_THROUGH_A_DRIVER,
        seed,
        |_| true,
    );
    drawn.expect("the range is large enough")
}

fn distinct_flows(
    prefixes: &[IpNet],
    count: usize,
    seed: u64,
    allowed: impl Fn(IpAddr) -> bool,
) -> Option<Vec<Flow>> {
    const DRAWS_PER_FLOW: usize = 8;
    let mut random = seeded(seed, "flows");
    let mut seen = HashSet::with_capacity_and_hasher(count, Default::default());
    let draws = std::iter::from_fn(|| {
        Some(Flow {
            destination: random_address(*prefixes.choose(&mut random)?, &mut random),
            source_port: random.random_range(1024..=u16::MAX),
        })
    });
    let flows: Vec<_> = (draws.take(count * DRAWS_PER_FLOW))
        .filter(|flow| allowed(flow.destination) && seen.insert(*flow))
        .take(count)
        .collect();
    (flows.len() == count).then_some(flows)
}

fn is_reserved(prefix: IpNet) -> bool {
    RESERVED.iter().any(|range| range.contains(&prefix))
}

fn random_address(prefix: IpNet, random: &mut impl Rng) -> IpAddr {
    match prefix {
        IpNet::V4(it) => {
            (it.network() | (it.hostmask() & Ipv4Addr::from_bits(random.random()))).into()
        }
        IpNet::V6(it) => {
            (it.network() | (it.hostmask() & Ipv6Addr::from_bits(random.random()))).into()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flows_are_distinct_and_uniform_over_prefixes_not_addresses() {
        let prefixes = ["203.0.113.0/25", "203.0.113.128/31"].map(|it| it.parse().unwrap());
        let flows = flows(&prefixes, 2000, 1).unwrap();
        assert_eq!(flows.iter().collect::<HashSet<_>>().len(), 2000);
        for prefix in prefixes {
            let inside = flows.iter().filter(|it| prefix.contains(&it.destination));
            assert!((900..1100).contains(&inside.count()));
        }
    }

    #[test]
    fn a_table_of_reserved_addresses_gives_no_flows() {
        assert!(flows(&["192.0.2.0/24".parse().unwrap()], 10, 1).is_err());
    }

    #[test]
    fn flows_for_a_veth_stay_in_the_range_of_the_sink() {
        let range: IpNet = network::SINK_RANGE.parse().unwrap();
        assert!(
            sink_flows(1)
                .iter()
                .all(|it| range.contains(&it.destination))
        );
    }
}
