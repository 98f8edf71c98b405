//! A worker's view of the tables. Nothing here waits or allocates, and any index is safe to pass.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use holdfast_fpm::{Family, TableId};

use super::address_filter::AddressFilter;
use super::adjacency::{AdjacencyRef, AdjacencySlot};
use super::atomic::{AtomicU32, AtomicU64, Ordering::*};
use super::classifier::Classifier;
use super::hosts::Hosts;
use super::layout::*;
use super::node::{self, DIRECT_BITS, NODE_WORDS, left_aligned};
use super::pins::Pins;
use super::region::Array;
use crate::{Attachment, HashFields, HashProfile, NextStep, Tick};

/// One thread's handle on the tables.
pub struct FibReader {
    shared: Arc<Shared>,
    state: Arc<ReaderState>,
}

impl FibReader {
    pub(super) fn new(shared: Arc<Shared>, state: Arc<ReaderState>) -> Self {
        Self { shared, state }
    }

    /// Begins a burst. No index read through the view is reused until the view is dropped, so a
    /// reader drops it before it sleeps.
    #[inline]
    pub fn enter(&mut self) -> View<'_> {
        self.state.epoch.enter(&self.shared.epoch);
        View {
            shared: &self.shared,
            state: &self.state,
        }
    }
}

pub struct View<'a> {
    pub(super) shared: &'a Shared,
    state: &'a ReaderState,
}

impl Drop for View<'_> {
    #[inline]
    fn drop(&mut self) {
        self.state.epoch.leave();
    }
}

macro_rules! arrays {
    ($($name:ident: [$element:ty; $len:ident],)*) => {
        /// The arrays themselves, for code that reads them a vector at a time.
        impl View<'_> {$(
            #[inline(always)]
            pub fn $name(&self) -> Array<'_, $element, $len> {
                self.shared.$name.array()
            }
        )*}
    };
}

arrays! {
    direct: [AtomicU32; DIRECT_ENTRIES],
    nodes: [AtomicU64; NODE_WORDS],
    labels: [AtomicU32; LABELS],
    selectors: [AtomicU64; LEAVES],
    route_mtus: [AtomicU32; LEAVES],
    profiles: [AtomicU64; PROFILES],
    buckets: [AtomicU32; BUCKETS],
    stamps: [AtomicU32; BUCKETS],
    handovers: [AtomicU64; BUCKETS],
    member_tags: [AtomicU64; MEMBERS],
    table_ids: [AtomicU32; TABLES],
    members: [AtomicU64; MEMBERS],
    rewrites: [AtomicU64; REWRITE_WORDS],
}

impl View<'_> {
    /// VLAN 0 is the port itself.
    #[inline]
    pub fn ingress(&self, port: u16, vlan: u16) -> Ingress {
        self.shared.ingress(Attachment { port, vlan })
    }

    #[inline]
    pub fn classifier(&self) -> &Classifier {
        &self.shared.classifier
    }

    #[inline]
    pub fn hosts(&self) -> &Hosts {
        &self.shared.hosts
    }

    #[inline]
    pub fn pins(&self) -> &Pins {
        &self.shared.pins
    }

    #[inline]
    pub fn table_id(&self, TableIndex(index): TableIndex) -> TableId {
        TableId(self.table_ids().get(index))
    }

    /// The router's IPv4 addresses.
    #[inline]
    pub fn own_sources(&self) -> &AddressFilter {
        &self.shared.own_sources
    }

    /// The destinations that are delivered to the router.
    #[inline]
    pub fn local_destinations(&self, family: Family) -> &AddressFilter {
        &self.shared.local_destinations[family as usize]
    }

    /// Whether the table delivers a packet from `source` to `destination` to the router.
    pub fn is_local(&self, table: TableIndex, destination: IpAddr, source: IpAddr) -> bool {
        let (_, selector) = self.route(table, destination, source);
        self.adjacency(self.peek_bucket(selector, 0)).step() == NextStep::Local
    }

    /// Whether this is an address of the router's own in the table.
    pub fn is_own_source(&self, table: TableIndex, address: Ipv4Addr) -> bool {
        let address = address.into();
        self.own_sources().may_hold(address) && self.is_local(table, address, address)
    }

    /// Never 0. While it stays the same, so does the result of a [`Self::lookup`] made after
    /// reading it, even in a later burst.
    #[inline]
    pub fn routes_generation(&self) -> u64 {
        self.shared.route_commits.load(Acquire) + 1
    }

    /// The longest match on the destination alone.
    #[inline]
    pub fn lookup(&self, table: TableIndex, destination: IpAddr) -> LeafId {
        let address = left_aligned(destination);
        let index = table.root(Family::of(destination)) + (address >> (128 - DIRECT_BITS)) as u32;
        LeafId(node::walk(
            self.nodes(),
            self.direct().get(index),
            address,
            DIRECT_BITS,
        ))
    }

    #[inline]
    pub fn selector(&self, leaf: LeafId) -> Selector {
        Selector(self.selectors().get(leaf.0))
    }

    /// The route that a packet takes, source-specific ones included.
    #[inline]
    pub fn route(&self, table: TableIndex, to: IpAddr, from: IpAddr) -> (LeafId, Selector) {
        let leaf = self.lookup(table, to);
        let leaf = match (self.selector(leaf), from) {
            (selector, _) if selector.profile() != Selector::BY_SOURCE => return (leaf, selector),
            (list, IpAddr::V6(from)) => self.match_source(list.base(), from),
            _ => LeafId::NONE,
        };
        (leaf, self.selector(leaf))
    }

    /// Searches a list of source prefixes, which ends with one that matches all.
    pub fn match_source(&self, list: u32, source: Ipv6Addr) -> LeafId {
        let words = self.shared.source_lists.get(list as usize..);
        let matching = words
            .unwrap_or(&[])
            .as_chunks::<3>()
            .0
            .iter()
            .find_map(|item| {
                let [high, low, rest] = item.each_ref().map(|word| word.load(Relaxed));
                let differing = (u128::from(high) << 64 | u128::from(low)) ^ source.to_bits();
                (differing.leading_zeros() >= (rest >> 32) as u32).then_some(LeafId(rest as u32))
            });
        matching.unwrap_or(LeafId::NONE)
    }

    /// Profile 0 is the global one.
    #[inline]
    pub fn hash_profile(&self, index: u32) -> HashProfile {
        let word = self.profiles().get(index);
        HashProfile {
            fields: HashFields((word >> 32) as u8),
            seed: word as u32,
        }
    }

    /// Reads a bucket's owner without marking it busy.
    #[inline]
    pub fn peek_bucket(&self, selector: Selector, hash: u32) -> MemberIndex {
        let bucket = self.buckets().get(selector.base() + selector.bucket(hash));
        MemberIndex(bucket & !MemberIndex::HAS_PINS)
    }

    /// Reads a bucket and marks it busy.
    #[inline]
    pub fn use_bucket(&self, selector: Selector, hash: u32, now: Tick) -> MemberIndex {
        let member = self.peek_bucket(selector, hash);
        self.stamp(selector.base() + selector.bucket(hash), now);
        member
    }

    /// Marks a bucket busy. Read the bucket first: then a migration cannot wipe the stamp of a
    /// packet that takes the new member.
    #[inline]
    pub fn stamp(&self, bucket: u32, now: Tick) {
        let stamp = self.stamps().at(bucket);
        if stamp.load(Relaxed) < now.0 {
            stamp.store(now.0, Relaxed);
        }
    }

    #[inline]
    pub fn adjacency(&self, member: MemberIndex) -> AdjacencyRef {
        AdjacencyRef::from_word(self.members().get(member.0))
    }

    /// [`Self::slot`], with the array's address loaded once for a whole loop.
    #[inline(always)]
    pub fn slots<'a>(&'a self) -> impl Fn(u32) -> AdjacencySlot<'a> + Copy {
        let slots = self.shared.adjacencies.array();
        move |index| AdjacencySlot(slots.at(index))
    }

    #[inline(always)]
    pub fn slot(&self, index: u32) -> AdjacencySlot<'_> {
        self.slots()(index)
    }

    /// [`Self::count_packet`], with the array's address loaded once for a whole loop.
    #[inline(always)]
    pub fn packet_counter(&self) -> impl Fn(MemberIndex) + Copy {
        let counters = self.state.member_packets.array();
        move |member| add(counters.at(member.0), 1)
    }

    #[inline]
    pub fn count_packet(&self, member: MemberIndex) {
        self.packet_counter()(member);
    }

    #[inline]
    pub fn count_rule(&self, counter: u32, length: u32) {
        let [packets, bytes] = self.state.rule_counters.array().at(counter);
        add(packets, 1);
        add(bytes, length.into());
    }
}

/// Only this reader writes its counters, so they need no atomic addition.
#[inline(always)]
fn add(counter: &AtomicU64, amount: u64) {
    counter.store(counter.load(Relaxed).wrapping_add(amount), Relaxed);
}
