//! Policy rules as workers read them: eight words each, among the trie's nodes.

use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;

use holdfast_fpm::{Family, IfIndex, PolicyRule};
use ipnet::IpNet;

use super::atomic::AtomicU64;
use super::{HopId, Root};
use crate::trie::left_aligned;

pub(crate) const RULE_WORDS: usize = 8;
/// In place of an interface, a protocol or a DSCP.
const ANY_INTERFACE: u32 = 0;
const ANY_PROTOCOL: u8 = 0;
const ANY_DSCP: u8 = 0xff;

/// What a rule can look at.
#[derive(Clone, Copy, Debug)]
pub struct Headers {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    /// The source's and the destination's, where the packet shows any.
    pub ports: Option<[u16; 2]>,
    pub dscp: u8,
}

/// Where a rule sends a packet.
#[derive(Clone, Copy, Debug)]
pub struct Steered {
    pub roots: [Root; 2],
    /// Hops that serve only to count the rule's packets and bytes.
    pub counters: [HopId; 2],
}

#[derive(Clone, Copy)]
pub struct Steering<'a>(pub(super) &'a [[AtomicU64; RULE_WORDS]]);

impl<'a> Steering<'a> {
    pub(crate) fn words(
        rule: &PolicyRule,
        input: Option<IfIndex>,
        to: Steered,
    ) -> [u64; RULE_WORDS] {
        let prefix = |prefix: Option<IpNet>| {
            let bits = prefix.map_or(0, |it| left_aligned(it.network()));
            (
                (bits >> 64) as u64,
                bits as u64,
                prefix.map_or(0, |it| it.prefix_len()),
            )
        };
        let (source, destination) = (prefix(rule.source), prefix(rule.destination));
        let ranges = [rule.source_ports, rule.destination_ports];
        let ports = ranges.map(|range| range.unwrap_or([0, u16::MAX]));
        let ports = ports.as_flattened().iter().rev();
        let narrow = [
            rule.family as u8,
            source.2,
            destination.2,
            rule.ip_protocol.unwrap_or(ANY_PROTOCOL),
            rule.dscp.unwrap_or(ANY_DSCP),
            ranges.iter().any(Option::is_some).into(),
            0,
            0,
        ];
        let pair = |low: u32, high: u32| u64::from(low) | u64::from(high) << 32;
        [
            pair(input.map_or(ANY_INTERFACE, |it| it.0), Root::pack(to.roots)),
            u64::from_le_bytes(narrow),
            source.0,
            source.1,
            destination.0,
            destination.1,
            ports.fold(0, |word, &port| word << 16 | u64::from(port)),
            pair(to.counters[0].0, to.counters[1].0),
        ]
    }

    fn of(self, input: IfIndex) -> impl Iterator<Item = &'a [AtomicU64; RULE_WORDS]> {
        (self.0.iter())
            .filter(move |rule| [ANY_INTERFACE, input.0].contains(&(rule[0].load(Relaxed) as u32)))
    }

    #[inline]
    pub fn concerns(self, input: IfIndex) -> bool {
        !self.0.is_empty() && self.of(input).next().is_some()
    }

    /// The rules that match, in order.
    pub fn matching(
        self,
        input: IfIndex,
        packet: Headers,
    ) -> impl Iterator<Item = Steered> + use<'a> {
        self.of(input).filter_map(move |rule| {
            let word = |index: usize| rule[index].load(Relaxed);
            let [
                family,
                source_len,
                destination_len,
                protocol,
                dscp,
                needs_ports,
                ..,
            ] = word(1).to_le_bytes();
            let has = |first: usize, length: u8, address| {
                let prefix = u128::from(word(first)) << 64 | u128::from(word(first + 1));
                (prefix ^ left_aligned(address)).leading_zeros() >= length.into()
            };
            let is_in = |shift: u32, port| {
                let range = word(6) >> shift;
                (range as u16..=(range >> 16) as u16).contains(&port)
            };
            let matches = family == Family::of(packet.source) as u8
                && [ANY_PROTOCOL, packet.protocol].contains(&protocol)
                && [ANY_DSCP, packet.dscp].contains(&dscp)
                && has(2, source_len, packet.source)
                && has(4, destination_len, packet.destination)
                && (packet.ports).map_or(needs_ports == 0, |[from, to]| {
                    is_in(0, from) && is_in(32, to)
                });
            matches.then(|| Steered {
                roots: Root::unpack((word(0) >> 32) as u32),
                counters: [word(7), word(7) >> 32].map(|id| HopId(id as u32)),
            })
        })
    }
}
