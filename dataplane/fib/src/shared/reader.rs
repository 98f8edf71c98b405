//! A worker's view of the tables. Nothing here waits or allocates.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use super::atomic::{AtomicU32, AtomicU64, Ordering::*};
use super::layout::ReaderState;
use super::node::{self, DIRECT_BITS, POINTER, STRIDE};
use super::{
    Action, Hop, HopId, Host, Port, Published, Root, Selector, SetId, Shared, Steered, Steering,
    Treatment, Words,
};
use crate::trie::left_aligned;
use crate::{HashFields, HashProfile, NeighbourKey, Tick};

/// One thread's handle on the tables.
pub struct FibReader {
    shared: Arc<Shared>,
    state: Arc<ReaderState>,
}

impl FibReader {
    pub(crate) fn new(shared: Arc<Shared>, state: Arc<ReaderState>) -> Self {
        Self { shared, state }
    }

    /// Begins a burst. No index read through the view is reused until the view is dropped, so a
    /// reader drops it before it sleeps.
    #[inline]
    pub fn enter(&mut self) -> View<'_> {
        self.state.presence.enter(&self.shared.epoch);
        View {
            shared: &self.shared,
            state: &self.state,
        }
    }
}

pub struct View<'a> {
    shared: &'a Shared,
    state: &'a ReaderState,
}

impl Drop for View<'_> {
    #[inline]
    fn drop(&mut self) {
        self.state.presence.leave();
    }
}

/// The arrays themselves, for code that walks them a burst at a time.
///
/// An index read from one during a view is in bounds in the next: a [`Root`] plus any
/// [`DIRECT_BITS`] in `direct`; a node, and three bytes past it, in `nodes`; a leaf in
/// `selectors`; a selector's buckets, if it is plain, in `buckets` and `stamps`; a bucket's
/// hop in `hops` and `packets`. Index 0 is in bounds in all.
#[derive(Clone, Copy)]
pub struct Arrays<'a> {
    pub direct: &'a [AtomicU32],
    pub nodes: &'a [AtomicU64],
    pub selectors: &'a [AtomicU64],
    pub buckets: &'a [AtomicU32],
    pub stamps: &'a [AtomicU32],
    pub hops: &'a [[AtomicU64; 2]],
    /// The bits of [`super::OwnAddresses`].
    pub own_addresses: &'a [AtomicU32],
    /// This reader's own counters.
    pub packets: &'a [AtomicU64],
}

impl View<'_> {
    #[inline]
    pub fn arrays(&self) -> Arrays<'_> {
        Arrays {
            direct: &self.shared.direct,
            nodes: &self.shared.nodes,
            selectors: &self.shared.selectors,
            buckets: &self.shared.buckets,
            stamps: &self.shared.stamps,
            hops: &self.shared.hops,
            own_addresses: &self.shared.own_addresses.words,
            packets: &self.state.packets,
        }
    }

    #[inline]
    pub fn port(&self, number: u16) -> Port {
        self.shared.port(number, 0)
    }

    /// VLAN 0 is the port itself.
    #[inline]
    pub fn sub_interface(&self, number: u16, vlan: u16) -> Option<Port> {
        Some(self.shared.port(number, vlan)).filter(|port| port.interface.0 != 0)
    }

    /// Whether this is an address of the router's own in the table of `root`.
    #[inline]
    pub fn is_own_address(&self, root: Root, address: Ipv4Addr) -> bool {
        self.shared.own_addresses.may_hold(address) && {
            let (_, selector) = self.route(root, address.into(), address.into());
            self.hop(self.peek_bucket(selector, 0)).action() == Action::Local
        }
    }

    /// The MTU that the route itself sets, if any.
    #[inline]
    pub fn route_mtu(&self, set: SetId, selector: Selector) -> Option<u16> {
        (selector.has_mtu()).then(|| self.shared.route_mtus[set.0 as usize].load(Relaxed) as u16)
    }

    /// The longest match on the destination alone.
    #[inline]
    pub fn lookup(&self, root: Root, destination: IpAddr) -> SetId {
        let address = left_aligned(destination);
        let index = root.0 + (address >> (128 - DIRECT_BITS)) as u32;
        let mut entry = self.shared.direct[index as usize].load(Acquire);
        let mut depth = DIRECT_BITS;
        while entry & POINTER != 0 {
            entry = node::step(&self.shared.nodes, entry, node::slot(address, depth));
            depth += STRIDE;
        }
        SetId(entry)
    }

    /// The route that a packet takes, source-specific ones included.
    #[inline]
    pub fn route(&self, root: Root, destination: IpAddr, source: IpAddr) -> (SetId, Selector) {
        let selector = |set: SetId| Selector(self.shared.selectors[set.0 as usize].load(Acquire));
        let set = self.lookup(root, destination);
        match (selector(set), source) {
            (list, IpAddr::V6(source)) if list.is_by_source() => {
                let set = self.match_source(list.base(), source);
                (set, selector(set))
            }
            (list, _) if list.is_by_source() => (SetId::NONE, selector(SetId::NONE)),
            (plain, _) => (set, plain),
        }
    }

    /// A list has three words for each source prefix, and ends with one that matches all.
    fn match_source(&self, list: u32, source: Ipv6Addr) -> SetId {
        let items = self.shared.nodes[list as usize..].as_chunks::<3>().0;
        let matching = items.iter().find_map(|item| {
            let [high, low, rest] = item.each_ref().map(|word| word.load(Relaxed));
            let differing = (u128::from(high) << 64 | u128::from(low)) ^ source.to_bits();
            (differing.leading_zeros() >= (rest >> 32) as u32).then_some(SetId(rest as u32))
        });
        matching.unwrap_or(SetId::NONE)
    }

    /// Profile 0 is the global one.
    #[inline]
    pub fn hash_profile(&self, index: u32) -> HashProfile {
        let word = self.shared.profiles[index as usize].load(Relaxed);
        HashProfile {
            fields: HashFields((word >> 32) as u8),
            seed: word as u32,
        }
    }

    /// Reads a bucket without marking it busy.
    #[inline]
    pub fn peek_bucket(&self, selector: Selector, hash: u32) -> HopId {
        let index = selector.base() + selector.bucket(hash);
        HopId(self.shared.buckets[index as usize].load(Acquire))
    }

    /// Reads a bucket and marks it busy.
    #[inline]
    pub fn use_bucket(&self, selector: Selector, hash: u32, now: Tick) -> HopId {
        // In this order, a migration cannot wipe the stamp of a packet that takes the new member.
        let hop = self.peek_bucket(selector, hash);
        let stamp = &self.shared.stamps[(selector.base() + selector.bucket(hash)) as usize];
        if stamp.load(Relaxed) < now.0 {
            stamp.store(now.0, Relaxed);
        }
        hop
    }

    #[inline]
    pub fn hop(&self, id: HopId) -> Hop {
        let [destination, source] = &self.shared.hops[id.0 as usize];
        Hop {
            destination: destination.load(Acquire),
            source: source.load(Relaxed),
        }
    }

    #[inline]
    pub fn count_packet(&self, id: HopId) {
        let packets = &self.state.packets[id.0 as usize];
        packets.store(packets.load(Relaxed) + 1, Relaxed);
    }

    /// The neighbour that gets a packet for `destination` through this hop.
    #[inline]
    pub fn neighbour(&self, id: HopId, destination: IpAddr) -> NeighbourKey {
        self.shared.hop_target(id, destination)
    }

    /// A hop whose action is [`Action::Forward`] has none.
    #[inline]
    pub fn treatment(&self, id: HopId) -> Option<Treatment<'_>> {
        let start = self.shared.hop_targets[id.0 as usize][2].load(Relaxed) >> 32;
        (start != 0).then(|| Treatment::read(&self.shared.nodes[start as usize..]))
    }

    pub fn tunnel_source(&self) -> Option<Ipv6Addr> {
        let words = Published::read(self.shared, &self.shared.tunnel_source);
        Words::new(words).addresses().next()
    }

    /// The main table is the first to get its roots.
    pub fn main_roots(&self) -> [Root; 2] {
        [0, 1].map(|number| Root(number << DIRECT_BITS))
    }

    /// Of the table in which [`label_address`](crate::label_address) is looked up.
    pub fn label_root(&self) -> Option<Root> {
        Some(Root(self.shared.label_root.load(Acquire))).filter(|root| root.0 != 0)
    }

    #[inline]
    pub fn steering(&self) -> Steering<'_> {
        Steering(
            Published::read(self.shared, &self.shared.rules)
                .as_chunks()
                .0,
        )
    }

    pub fn count_steered(&self, rule: Steered, bytes: usize) {
        for (id, amount) in rule.counters.into_iter().zip([1, bytes as u64]) {
            let counter = &self.state.packets[id.0 as usize];
            counter.store(counter.load(Relaxed) + amount, Relaxed);
        }
    }

    /// Finds a neighbour, which then counts as in use.
    #[inline]
    pub fn use_host(&self, neighbour: NeighbourKey, now: Tick) -> Option<Host> {
        self.shared.hosts.use_host(neighbour, now)
    }
}
