//! What the steps know of each packet of a batch.
//!
//! A packet has a *lane*, from 0 to 63. A number that every packet has is a [`Column`], and a yes or
//! no is a mask with a bit for each lane. A step that concerns few packets tests one mask, and so
//! costs the others nothing.
//!
//! A frame keeps its bytes until it has passed every check, so that an ICMP error can quote it.
//! Headers are removed by moving [`Batch::network`] past them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::Range;

use holdfast_fib::classifier::{DESTINATION, KEY_WORDS, Match};
use holdfast_fib::{
    AdjacencyRef, EncapKind, Ingress, LeafId, MemberIndex, NeighbourKey, TableIndex, Tick, View,
};
use holdfast_fpm::{Family, IfIndex, Label};

use crate::flow::Hasher;
use crate::lanes::{BATCH, Column, Lanes, Mask, each_bit, vectors};
use crate::parse::{IPV4_TTL_WORD, IPV6_TTL_WORD};
use crate::sid_cache::SidCache;
use crate::{Flow, Simd, Verdict};

/// What all the packets of a batch have in common.
pub struct Context<'a> {
    pub view: &'a View<'a>,
    pub simd: Simd,
    pub port: u16,
    /// Of the port's untagged frames.
    pub ingress: Ingress,
    /// The global one.
    pub hasher: &'a Hasher<u32>,
    pub now: Tick,
    /// See [`View::routes_generation`].
    pub routes_generation: u64,
    /// Whether to fill in [`Batch::routed`].
    pub is_traced: bool,
}

/// What a packet's last lookup found. That for an outer header which it gains does not count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Routed {
    pub lookup: Lookup,
    pub leaf: LeafId,
    pub hash: u32,
    pub bucket: u32,
    pub buckets: u32,
    /// The interface and the gateway, if the member names an interface.
    pub via: Option<(IfIndex, Option<IpAddr>)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lookup {
    Label(Label),
    Address(TableIndex, IpAddr),
}

/// A bit for each packet. All are clear at the start of a batch.
#[derive(Clone, Copy, Default)]
pub struct Masks {
    /// It has no verdict yet.
    pub live: u64,
    /// It came with a VLAN tag.
    pub tagged: u64,
    /// What is left of it begins with a label.
    pub labelled: u64,
    /// Labels or outer headers have been removed.
    pub decapsulated: u64,
    pub ipv6: u64,
    /// What lies beneath its labels is no valid IP packet. [`Batch::verdicts`] says why.
    pub invalid: u64,
    /// It may go to the router, but not through it.
    pub link_scoped: u64,
    /// Its TTL, source or options need a closer look before it may leave.
    pub suspect: u64,

    /// The vector code could not finish validating or checking it.
    pub scalar: u64,

    /// Its label lookups hash [`Batch::hashed_label`], and not its IP packet.
    pub hashed_by_label: u64,
    /// It hashes as [`Batch::hashed_as`], and not by its key.
    pub hashed_as_other: u64,
    /// Its flow label stands in for ports, as for all the flows between two SRv6 endpoints.
    pub spread_by_flow_label: u64,

    /// Its pin has been prefetched.
    pub pin_asked_for: u64,
    /// A policy rule has chosen its table.
    pub by_rule: u64,
    /// Its route has a hash of its own.
    pub own_hash: u64,
    /// [`Batch::route_mtu`] applies.
    pub own_mtu: u64,
    /// Its adjacency sends it to a gateway as it is, untagged.
    pub plain: u64,

    /// A label route has decided where it goes, so its IP header has no more say.
    pub switched: u64,
    /// It gains an outer IPv6 header, which its key now describes.
    pub tunnelled: u64,
    /// It leaves as it came, but for its MACs and TTL.
    pub in_place: u64,
    /// Its destination MAC is [`Batch::host_mac`].
    pub to_host: u64,
    /// The slow path must fill in its options, or cut it to [`Batch::route_mtu`].
    pub rework: u64,
}

/// The result of a lookup.
#[derive(Clone, Copy, Default)]
pub struct Route {
    pub member: Column,
    /// The two halves of an [`AdjacencyRef`].
    pub slot: Column,
    pub summary: Column,
}

impl Route {
    #[inline(always)]
    pub fn member(&self, lane: usize) -> MemberIndex {
        MemberIndex(self.member[lane])
    }

    #[inline(always)]
    pub fn adjacency(&self, lane: usize) -> AdjacencyRef {
        AdjacencyRef {
            slot: self.slot[lane],
            summary: self.summary[lane],
        }
    }

    /// Those of `lanes` whose summary has `value` in the bits of `field`.
    #[inline(always)]
    pub fn having<L: Lanes>(&self, lanes: u64, field: u32, value: u32) -> u64 {
        let mut found = 0;
        for at in vectors::<L>(lanes) {
            found |= L::load(&self.summary, at).keep(field).is(value).bits() << at;
        }
        found & lanes
    }

    #[inline(always)]
    pub fn with_encap<L: Lanes>(&self, lanes: u64, kind: EncapKind) -> u64 {
        self.having::<L>(
            lanes,
            AdjacencyRef::ENCAP_MASK,
            (kind as u32) << AdjacencyRef::ENCAP_SHIFT,
        )
    }
}

/// As [`Column`], for what is no `u32`.
pub struct PerLane<T>(pub [T; BATCH]);

impl<T: Copy + Default> Default for PerLane<T> {
    fn default() -> Self {
        Self([T::default(); BATCH])
    }
}

/// The columns are in the order in which the steps fill them.
#[derive(Default)]
pub struct Batch {
    pub is: Masks,
    /// Of the packets that are no longer live.
    pub verdicts: PerLane<Verdict>,
    /// Some frame has a new start or end.
    pub is_resized: bool,
    pub routed: Option<Routed>,
    /// It lasts from one batch to the next.
    pub sids: SidCache,
    /// Most packets of the last batch looked for a pin.
    pub expects_pins: bool,

    pub frame_len: Column,
    /// The table of the interface that it came by.
    pub ingress_table: Column,
    /// The table that it belongs to: the same, until a label or a SID leads it into another.
    pub own_table: Column,
    /// The table of its next lookup.
    pub table: Column,

    /// The top label stack entry in host order, and its offset in the frame.
    pub top_label: Column,
    pub top_label_at: Column,
    pub hashed_label: Column,

    /// The offset of the IP header, and the packet's length from there. Once a packet is
    /// `switched`, they cover the labels that it keeps.
    pub network: Column,
    pub length: Column,
    /// Addresses, ports, protocol and input interface, as [`holdfast_fib::classifier`] has them.
    pub key: [Column; KEY_WORDS],
    /// The IP header's first word in host order, for the DSCP and the flow label. It is the outer
    /// header's once the packet is `tunnelled`.
    pub first_word: Column,
    /// 0 for a fragment, and for a protocol without ports.
    pub hashed_ports: Column,
    pub hashed_as: PerLane<Flow>,
    /// The header word with the lowered TTL and its checksum.
    pub ttl_word: Column,

    pub rule: PerLane<Match>,
    pub rules_generation: u32,

    /// A trie entry, and in the end a leaf.
    pub leaf: Column,
    /// The leaf, if [`Self::sids`] has it.
    pub sid_leaf: Column,
    /// The two halves of a [`Selector`](holdfast_fib::Selector).
    pub first_bucket: Column,
    pub selector: Column,
    pub route_mtu: Column,
    pub hash: Column,
    pub route: Route,
    /// Of a packet that is `tunnelled`: the route that adds the outer header, and its MTU.
    pub tunnel: Route,
    pub tunnel_mtu: Column,

    /// The length of the headers that it gains, not counting Ethernet's.
    pub added: Column,
    /// The length of the Ethernet header that it leaves with.
    pub link_len: Column,
    /// The bottom-of-stack bit and the TTL of the labels that it gains.
    pub label_tail: Column,
    pub host_mac: PerLane<u64>,
}

#[inline(always)]
pub fn has(mask: u64, lane: usize) -> bool {
    mask >> lane & 1 != 0
}

/// Sets the bits of `lanes` in a mask to those of `new`.
#[inline(always)]
pub fn replace(mask: &mut u64, lanes: u64, new: u64) {
    *mask = *mask & !lanes | new & lanes;
}

impl Batch {
    /// Ends a packet's way through the steps.
    #[inline]
    pub fn finish(&mut self, lane: usize, verdict: Verdict) {
        self.is.live &= !(1 << lane);
        self.verdicts.0[lane] = verdict;
    }

    pub fn finish_all(&mut self, lanes: u64, verdict: Verdict) {
        each_bit(lanes).for_each(|lane| self.finish(lane, verdict));
    }

    /// Of the IP packet itself.
    #[inline(always)]
    pub fn family(&self, lane: usize) -> Family {
        match has(self.is.ipv6, lane) {
            true => Family::Ipv6,
            false => Family::Ipv4,
        }
    }

    /// The packets whose key has IPv6 addresses.
    #[inline(always)]
    pub fn ipv6_keys(&self) -> u64 {
        self.is.ipv6 | self.is.tunnelled
    }

    /// Where the packet is in its frame.
    #[inline(always)]
    pub fn packet(&self, lane: usize) -> Range<usize> {
        let start = self.network[lane] as usize;
        start..start + self.length[lane] as usize
    }

    /// The offset of [`Self::ttl_word`] in the IP header.
    #[inline(always)]
    pub fn ttl_word_at(&self, lane: usize) -> usize {
        match self.family(lane) {
            Family::Ipv4 => IPV4_TTL_WORD,
            Family::Ipv6 => IPV6_TTL_WORD,
        }
    }

    /// The address of the key that begins at word `first`.
    pub fn address(&self, lane: usize, first: usize) -> IpAddr {
        let word = |index: usize| self.key[first + index][lane].to_le_bytes();
        match has(self.ipv6_keys(), lane) {
            true => Ipv6Addr::from(std::array::from_fn(|at| word(at / 4)[at % 4])).into(),
            false => Ipv4Addr::from(word(0)).into(),
        }
    }

    #[inline(always)]
    pub fn set_address(&mut self, lane: usize, first: usize, words: [u32; 4]) {
        for (column, word) in self.key[first..].iter_mut().zip(words) {
            column[lane] = word;
        }
    }

    /// The gateway, or else the address that was looked up, with the interface to reach it by.
    pub fn neighbour(&self, view: &View, lane: usize) -> NeighbourKey {
        let slot = view.slot(self.route.slot[lane]);
        let address = slot
            .gateway()
            .map_or(self.address(lane, DESTINATION), IpAddr::V6);
        NeighbourKey::new(slot.interface(), address)
    }
}
