//! The kinds of traffic that are compared with plain IP to a gateway.
//!
//! A kind differs from plain traffic in its feature alone. It has as many flows, in random order
//! and in the smallest frames that it allows, whose lengths its plain traffic has too.
//! They go to the same addresses in the same full
//! table, and over 16 groups of 4 gateways. Where that cannot be, the [`Kind`] says what stands in.

mod packets;
mod routes;
mod rules;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Result, ensure};
use clap::ValueEnum;
use holdfast_fpm::{Family, PolicyRule};
use holdfast_tests::packet::ETHERNET_LEN;
use ipnet::IpNet;
use rand::Rng;
use rand::seq::SliceRandom;

use super::naive::NaiveRouter;
use super::network::GROUPS;
use super::{FLOWS_THROUGH_A_DRIVER, Flow, distinct_flows, seeded};
pub use packets::{Transit, without_outer_flow_label};
pub use routes::ROUTE_MTU;

const MANY_HOSTS: usize = 50_000;
/// The first VLAN id on each port. Each has one for every gateway.
pub const INGRESS_VLANS: u16 = 100;
pub const EGRESS_VLANS: u16 = 200;
/// The label of flow 0.
const FIRST_LABEL: u32 = 100_000;
/// The label that gateway 0 expects.
const FIRST_OUT_LABEL: u32 = 16_000;
pub const SRV6_SOURCE: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, 1);
const OWN_SID: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 1, 0x200, 0, 0, 0, 0xe);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, ValueEnum)]
pub enum Kind {
    /// Plain traffic against itself, which shows the noise
    Plain,
    /// To 16 hosts on a connected subnet
    #[value(name = "hosts-16")]
    FewHosts,
    /// To 50,000 hosts on a connected subnet
    #[value(name = "hosts-50000")]
    ManyHosts,
    /// In by 16 VLANs. Linux gets such frames until the VLANs exist, so both they and the plain
    /// ones go to 32,768 more routes in a range for benchmarks
    VlanIn,
    /// Every route's gateways are on VLANs, one each
    VlanOut,
    /// Every route's gateways have a label, one each
    MplsPush,
    /// Each flow has a label route, which swaps its label for the gateway's
    MplsSwap,
    /// Each flow has a label route, which pops its label as the penultimate hop does
    MplsPop,
    /// Every route's gateways have an SRv6 segment, one each (H.Encaps)
    Srv6Encap,
    /// To the router's End SID, with a next segment in the table. IPv6 only
    Srv6End,
    /// Every route is under a prefix that hashes by addresses alone
    OwnHash,
    /// Every route has an MTU
    OwnMtu,
    /// Echo requests
    Icmp,
    /// First and last fragments, half each
    Fragments,
    /// One policy rule leads every packet to a second full table
    Rule,
    /// 1,000 varied policy rules. Half the flows aim at one, and the others at none
    #[value(name = "rules-1000")]
    ManyRules,
    /// An equal share of each kind from hosts-16 to rule, each with its own part of the table
    Mix,
}

impl Kind {
    pub fn name(self) -> String {
        let value = self.to_possible_value().expect("none is skipped");
        value.get_name().into()
    }

    pub fn applies_to(self, family: Family) -> bool {
        self != Self::Srv6End || family == Family::Ipv6
    }

    /// What the kind is made of.
    pub fn parts(self, family: Family) -> Vec<Self> {
        let is_mixed = |it: &Self| !matches!(it, Self::Plain | Self::ManyRules | Self::Mix);
        let all = Self::value_variants().iter().copied();
        match self {
            Self::Mix => (all.filter(is_mixed).filter(|it| it.applies_to(family))).collect(),
            single => vec![single],
        }
    }

    /// Whether Linux may get its frames while the daemon is being set up.
    pub fn reaches_linux(self) -> bool {
        matches!(self, Self::FewHosts | Self::ManyHosts | Self::VlanIn)
    }

    fn hosts(self) -> usize {
        match self {
            Self::FewHosts => 16,
            Self::ManyHosts => MANY_HOSTS,
            _ => 0,
        }
    }
}

/// Routes of one family, and many flows into them.
#[derive(Clone, Copy)]
pub struct Destinations<'a> {
    pub prefixes: &'a [IpNet],
    pub flows: &'a [Flow],
    pub naive: &'a NaiveRouter,
}

/// Destinations in the ranges for benchmarks and documentation, which Linux may see.
pub struct Harmless {
    prefixes: Vec<IpNet>,
    flows: Vec<Flow>,
    naive: NaiveRouter,
}

impl Harmless {
    pub fn new(family: Family, seed: u64) -> Self {
        let (range, length) = match family {
            Family::Ipv4 => ("198.19.0.0/16", 31),
            Family::Ipv6 => ("2001:db8:1:8000::/49", 64),
        };
        let range: IpNet = range.parse().expect("a constant");
        let prefixes: Vec<_> = range.subnets(length).expect("a longer length").collect();
        let flows = distinct_flows(&prefixes, 2 * FLOWS_THROUGH_A_DRIVER, seed, |_| true);
        Self {
            flows: flows.expect("the range is large enough"),
            naive: NaiveRouter::new(super::routes(&prefixes)),
            prefixes,
        }
    }

    pub fn destinations(&self) -> Destinations<'_> {
        Destinations {
            prefixes: &self.prefixes,
            flows: &self.flows,
            naive: &self.naive,
        }
    }
}

/// The router's own address on the subnet of the hosts.
pub fn hosts_subnet(family: Family) -> IpNet {
    let text = match family {
        Family::Ipv4 => "198.18.0.1/16",
        Family::Ipv6 => "2001:db8:1:1::1/64",
    };
    text.parse().expect("a constant")
}

/// IPv6 hosts have scattered identifiers, as autoconfiguration gives them.
pub fn host(family: Family, number: usize) -> IpAddr {
    let scattered = (number as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    match hosts_subnet(family).network() {
        IpAddr::V4(it) => Ipv4Addr::from_bits(it.to_bits() + 2 + number as u32).into(),
        IpAddr::V6(it) => Ipv6Addr::from_bits(it.to_bits() | u128::from(scattered)).into(),
    }
}

fn remote_sid(gateway: usize) -> Ipv6Addr {
    Ipv6Addr::new(0x2001, 0xdb8, 1, 0x100 + gateway as u16, 0, 0, 0, 0xd)
}

/// What one daemon is given: its packets, and what it needs beyond the full table.
pub struct Traffic<'a> {
    pub family: Family,
    pub parts: Vec<Kind>,
    pub packets: Vec<Transit>,
    /// The routes inside it are those of [`Kind::OwnHash`].
    pub own_hash: Option<IpNet>,
    rules: Vec<PolicyRule>,
    table: Destinations<'a>,
}

impl<'a> Traffic<'a> {
    pub fn new(
        parts: Vec<Kind>,
        table: Destinations<'a>,
        harmless: Destinations<'_>,
        seed: u64,
    ) -> Result<Self> {
        let family = Family::of(table.flows[0].destination);
        let mut random = seeded(seed, "traffic");
        let mut traffic = Self {
            family,
            own_hash: (parts.contains(&Kind::OwnHash)).then(|| block(table.flows, parts.len())),
            parts,
            packets: Vec::new(),
            rules: Vec::new(),
            table,
        };
        traffic.draw_packets(harmless, &mut random)?;
        if traffic.has(Kind::Rule) {
            traffic.rules = vec![rules::single(family)];
        } else if traffic.has(Kind::ManyRules) {
            traffic.rules = rules::varied(&mut traffic.packets, table, &mut random);
        }
        traffic.packets.shuffle(&mut random);
        Ok(traffic)
    }

    /// Makes plain frames as long as another kind's, since `net_pcap` takes longer to copy more.
    pub fn match_lengths(&mut self, other: &Self) {
        for (own, its) in self.packets.iter_mut().zip(other.packets.iter().cycle()) {
            own.packet.length = its.arriving().len() - ETHERNET_LEN;
        }
    }

    pub fn has(&self, kind: Kind) -> bool {
        self.parts.contains(&kind)
    }

    /// How many connected hosts the router must know.
    pub fn hosts(&self) -> usize {
        self.parts.iter().map(|it| it.hosts()).max().unwrap_or(0)
    }

    fn draw_packets(&mut self, harmless: Destinations<'_>, random: &mut impl Rng) -> Result<()> {
        let share = FLOWS_THROUGH_A_DRIVER / self.parts.len();
        let mut by_part = vec![Vec::new(); self.parts.len()];
        let mut lacking = share * self.parts.len();
        for &flow in self.table.flows {
            let (prefix, group) = (self.table.naive.route(flow.destination)).expect("it is routed");
            let drawn = &mut by_part[self.part_of(prefix)];
            if drawn.len() < share {
                drawn.push((flow, group));
                lacking -= 1;
            }
            if lacking == 0 {
                break;
            }
        }
        ensure!(lacking == 0, "the table is too uneven to be shared out");

        for (&kind, drawn) in self.parts.iter().zip(by_part) {
            for (index, (mut flow, mut group)) in drawn.into_iter().enumerate() {
                let mut number = self.packets.len();
                match kind {
                    Kind::FewHosts | Kind::ManyHosts => {
                        number = random.random_range(0..kind.hosts());
                        flow.destination = host(self.family, number);
                    }
                    Kind::VlanIn => {
                        flow = harmless.flows[index];
                        group = (harmless.naive.route(flow.destination).expect("routed")).1;
                    }
                    Kind::MplsSwap | Kind::MplsPop => group = number % GROUPS,
                    Kind::Rule => group = rules::other_group(group),
                    _ => {}
                }
                self.packets.push(Transit::new(kind, number, flow, group));
            }
        }
        Ok(())
    }

    /// The position in `parts` of the kind that a route of the table serves.
    fn part_of(&self, prefix: IpNet) -> usize {
        let own_hash = self.parts.iter().position(|&it| it == Kind::OwnHash);
        let bits = match prefix.addr() {
            IpAddr::V4(it) => it.to_bits().into(),
            IpAddr::V6(it) => (it.to_bits() >> 64) as u64,
        };
        let scattered = ((bits ^ bits >> 16).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) as usize;
        match own_hash.zip(self.own_hash) {
            None => scattered % self.parts.len(),
            Some((part, block)) if block.contains(&prefix) => part,
            Some((part, _)) => (part + 1 + scattered % (self.parts.len() - 1)) % self.parts.len(),
        }
    }
}

/// A small prefix that holds at least one in `sharers` of the flows, and all if that is 1.
fn block(flows: &[Flow], sharers: usize) -> IpNet {
    let sample = &flows[..4096];
    let holds_enough = |prefix: &IpNet| {
        let inside = sample.iter().filter(|it| prefix.contains(&it.destination));
        prefix.prefix_len() == 0 || (sharers > 1 && inside.count() * sharers >= sample.len())
    };
    let mut covering = std::iter::successors(Some(sample[0].destination.into()), IpNet::supernet);
    covering.find(holds_enough).expect("the last holds all")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mix_has_an_equal_share_of_each_kind_and_every_kind_in_a_burst_of_256() {
        for (family, kinds) in [(Family::Ipv4, 13), (Family::Ipv6, 14)] {
            let harmless = Harmless::new(family, 1);
            let to = harmless.destinations();
            let mix = Traffic::new(Kind::Mix.parts(family), to, to, 1).unwrap();
            assert_eq!(mix.parts.len(), kinds);
            for kind in &mix.parts {
                let count = mix.packets.iter().filter(|it| it.kind == *kind).count();
                assert_eq!(count, FLOWS_THROUGH_A_DRIVER / kinds, "{kind:?}");
                assert!(mix.packets[..256].iter().any(|it| it.kind == *kind));
            }
        }
    }
}
