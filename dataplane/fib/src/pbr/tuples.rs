//! Chooses the tuple and the chain of each rule. See [`crate::classifier`] for both.

use foldhash::HashMap;
use holdfast_fpm::{Family, IfIndex, PolicyRule};
use ipnet::IpNet;

use crate::classifier::*;
use crate::mix::address_words;

/// A longer chain costs a packet more than another tuple does.
const SHORT_CHAIN: u32 = 2;
/// A new tuple's prefix lengths are rounded down to this, so that more rules can share it.
const COARSE_BITS: u8 = 8;

/// Where a rule is filed.
#[derive(Clone, Copy)]
pub struct Filing {
    pub family: Family,
    tuple: usize,
    pub hash: u32,
}

/// The rule as a value and a mask, with its prefix lengths rounded down to a multiple of `step`.
pub fn compile(rule: &PolicyRule, input: Option<IfIndex>, step: u8) -> CompiledRule {
    let (mut value, mut mask) = (Key::default(), Key::default());
    for (at, prefix) in [(SOURCE, rule.source), (DESTINATION, rule.destination)] {
        if let Some(prefix) = prefix {
            let prefix = IpNet::new_assert(prefix.addr(), prefix.prefix_len() / step * step);
            value[at..at + 4].copy_from_slice(&address_words(prefix.network()));
            mask[at..at + 4].copy_from_slice(&address_words(prefix.netmask()));
        }
    }
    let mut require = |at: usize, bits: u32, wanted: Option<u32>| {
        if let Some(wanted) = wanted {
            value[at] |= wanted << bits.trailing_zeros();
            mask[at] |= bits;
        }
    };
    let ranges = [rule.source_ports, rule.destination_ports];
    for (bits, range) in [0xffff, 0xffff_0000].into_iter().zip(ranges) {
        let port = range.filter(|[first, last]| first == last);
        require(PORTS, bits, port.map(|[port, _]| port.swap_bytes().into()));
        require(PROTOCOL, HAS_PORTS, range.map(|_| 1));
    }
    // As in Linux, protocol 0 is any.
    let protocol = rule.ip_protocol.filter(|&protocol| protocol != 0);
    require(PROTOCOL, 0xff, protocol.map(u32::from));
    require(PROTOCOL, 0xff << DSCP_SHIFT, rule.dscp.map(u32::from));
    require(INTERFACE, !0, input.map(|it| it.0));
    CompiledRule {
        value,
        mask,
        port_ranges: ranges.map(|range| range.unwrap_or([0, u16::MAX])),
    }
}

/// One family's tuples.
#[derive(Default)]
pub struct Tuples {
    /// By number, the mask and how many rules it has. One with none is free.
    all: Vec<(Key, u32)>,
    rules_by_hash: HashMap<u32, u32>,
}

impl Tuples {
    fn in_use(&self) -> impl Iterator<Item = (usize, &Key)> {
        let all = self.all.iter().enumerate();
        all.filter_map(|(number, (mask, rules))| (*rules > 0).then_some((number, mask)))
    }

    pub fn bits(&self) -> u64 {
        self.in_use().map(|(number, _)| 1 << number).sum()
    }

    /// Takes the shortest chain of the tuples that suit the rule. If that is long, it adds a tuple:
    /// a coarse one, or else the rule's own mask.
    pub fn file(
        &mut self,
        shared: &Classifier,
        rule: &PolicyRule,
        input: Option<IfIndex>,
    ) -> Filing {
        let (family, exact) = (rule.family, compile(rule, input, 1));
        let suits = |tuple: &Key| {
            tuple
                .iter()
                .zip(&exact.mask)
                .all(|(it, own)| it & !own == 0)
        };
        let hash = |number, tuple: &Key| Classifier::hash(number, tuple, &exact.value);
        let length = |hash| self.rules_by_hash.get(&hash).copied().unwrap_or(0);
        let suitable = self.in_use().filter(|(_, tuple)| suits(tuple));
        let shortest = suitable
            .map(|(number, it)| (length(hash(number, it)), number))
            .min();

        let is_new = |mask: &Key| self.in_use().all(|(_, tuple)| tuple != mask);
        let wanted = match self.in_use().count() + 1 {
            ..TUPLES => vec![compile(rule, input, COARSE_BITS).mask, exact.mask],
            // The last tuple masks all away, so that it suits every rule.
            _ if shortest.is_none() => vec![Key::default()],
            _ => Vec::new(),
        };
        let tuple = match (shortest, wanted.into_iter().find(is_new)) {
            (Some((..SHORT_CHAIN, number)), _) | (Some((_, number)), None) => number,
            (_, mask) => {
                let number = self.bits().trailing_ones() as usize;
                self.all
                    .resize(self.all.len().max(number + 1), Default::default());
                self.all[number].0 = mask.unwrap_or_default();
                shared.set_tuple(family, number, &self.all[number].0);
                number
            }
        };
        let hash = hash(tuple, &self.all[tuple].0);
        self.all[tuple].1 += 1;
        *self.rules_by_hash.entry(hash).or_default() += 1;
        Filing {
            family,
            tuple,
            hash,
        }
    }

    pub fn remove(&mut self, filing: Filing) {
        self.all[filing.tuple].1 -= 1;
        if let Some(rules @ 2..) = self.rules_by_hash.remove(&filing.hash) {
            self.rules_by_hash.insert(filing.hash, rules - 1);
        }
    }
}
