//! The writer's prefix tree, from which the readers' trie is compiled.
//!
//! Both have the same stride, so a node here compiles to one node there. An update only marks its
//! path; the next commit copies the marked nodes and switches each subtree in one store.
//!
//! A node holds the prefixes that end within its six bits, numbered as in a binary heap. With
//! three bits it would be:
//!
//! ```text
//! extra bits   heap index
//!     1                2               3
//!     2            4       5       6       7
//!     3          8   9  10  11  12  13  14  15
//! slot           0   1   2   3   4   5   6   7
//! ```
//!
//! The prefix whose extra bits are `01` has index 5, and covers slots 2 and 3. To compile a node is
//! to paint its slots with each prefix's leaf in order of index, so that longer prefixes win, over
//! the leaf that the node inherits from shorter ones. [`node`] has the result's format.

mod compile;

use std::net::{Ipv4Addr, Ipv6Addr};
use std::ops::ControlFlow;

use holdfast_fpm::Family;
use ipnet::IpNet;

use crate::LeafId;
use crate::shared::node::{self, SLOTS, STRIDE, left_aligned};

pub trait HasLeaf {
    fn leaf(&self) -> LeafId;
}

/// A prefix of either family, ordered by address and then by length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Prefix {
    bits: u128,
    len: u32,
}

impl From<IpNet> for Prefix {
    fn from(net: IpNet) -> Self {
        Self {
            bits: left_aligned(net.network()),
            len: net.prefix_len().into(),
        }
    }
}

impl Prefix {
    pub fn to_net(self, family: Family) -> IpNet {
        let address = match family {
            Family::Ipv4 => Ipv4Addr::from_bits((self.bits >> 96) as u32).into(),
            Family::Ipv6 => Ipv6Addr::from_bits(self.bits).into(),
        };
        IpNet::new_assert(address, self.len as u8)
    }

    /// The prefix of a slot in the node that has this one.
    fn child(self, slot: u32) -> Self {
        Self {
            bits: self.bits | u128::from(slot) << (128 - STRIDE) >> self.len,
            len: self.len + STRIDE,
        }
    }

    /// The depth of the node that holds it. Only the root holds a prefix as short as its depth.
    fn depth(self) -> u32 {
        self.len.saturating_sub(1) / STRIDE * STRIDE
    }
}

/// A prefix's place in its node, numbered as in a binary heap: shorter prefixes come first.
#[derive(Clone, Copy)]
struct HeapIndex(u32);

impl HeapIndex {
    fn new(slot: u32, extra_bits: u32) -> Self {
        Self((SLOTS as u32 | slot) >> (STRIDE - extra_bits))
    }

    fn of(prefix: Prefix) -> Self {
        let depth = prefix.depth();
        Self::new(node::slot(prefix.bits, depth), prefix.len - depth)
    }

    /// The first slot that the prefix covers, and how many.
    fn span(self) -> (usize, usize) {
        let spare_bits = STRIDE - self.0.ilog2();
        (((self.0 as usize) << spare_bits) - SLOTS, 1 << spare_bits)
    }

    fn slot_mask(self) -> u64 {
        let (first, count) = self.span();
        u64::MAX >> (SLOTS - count) << first
    }
}

/// No entry has this value, so a node that holds it compiles in full.
const UNCOMPILED: u32 = u32::MAX;

struct Node<V> {
    /// A bit for each [`HeapIndex`] that has a value, and those values in order.
    prefixes: u128,
    values: Vec<V>,
    /// A bit for each slot that has a child, and those children in order.
    child_slots: u64,
    children: Vec<Self>,
    /// The slots that may have changed since the node was compiled.
    dirty: u64,
    /// The leaf that shorter prefixes gave the node when it was compiled, and the result.
    inherited: u32,
    compiled: u32,
}

impl<V> Default for Node<V> {
    fn default() -> Self {
        Self {
            prefixes: 0,
            values: Vec::new(),
            child_slots: 0,
            children: Vec::new(),
            dirty: 0,
            inherited: UNCOMPILED,
            compiled: LeafId::NONE.0,
        }
    }
}

/// Where the item for `bit` stands in a packed list, or where it would go.
fn position(bits: u128, bit: u32) -> Result<usize, usize> {
    let before = (bits & !(u128::MAX << bit)).count_ones() as usize;
    if bits >> bit & 1 == 1 {
        Ok(before)
    } else {
        Err(before)
    }
}

/// Most nodes hold very few items, for which a vector's own growth would waste most of its room.
fn insert_without_slack<T>(items: &mut Vec<T>, index: usize, item: T) {
    if items.len() == items.capacity() {
        items.reserve_exact(items.len().max(1));
    }
    items.insert(index, item);
}

impl<V> Node<V> {
    fn value(&self, heap_index: HeapIndex) -> Option<&V> {
        Some(&self.values[position(self.prefixes, heap_index.0).ok()?])
    }

    fn child(&self, slot: u32) -> Option<&Self> {
        Some(&self.children[position(self.child_slots.into(), slot).ok()?])
    }

    fn child_or_new(&mut self, slot: u32) -> &mut Self {
        let index = position(self.child_slots.into(), slot).unwrap_or_else(|index| {
            self.child_slots |= 1 << slot;
            insert_without_slack(&mut self.children, index, Self::default());
            index
        });
        &mut self.children[index]
    }

    fn visit<'a, B>(
        &'a self,
        at: Prefix,
        (after, shortest): (Option<Prefix>, u32),
        visitor: &mut impl FnMut(Prefix, &'a V) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let first = after.map_or(0, |after| node::slot(after.bits, at.len));
        let has_only_shorter = at.len + STRIDE < shortest;
        let mut slots = u64::MAX << first;
        if has_only_shorter {
            slots &= self.child_slots;
        }
        while slots != 0 {
            let slot = slots.trailing_zeros();
            slots &= slots - 1;
            let bits = at.child(slot).bits;
            let after = after.filter(|_| slot == first);
            for extra_bits in STRIDE.saturating_sub(slot.trailing_zeros())..=STRIDE {
                let len = at.len + extra_bits;
                if len >= shortest
                    && let Some(value) = self.value(HeapIndex::new(slot, extra_bits))
                    && Some(Prefix { bits, len }) > after
                {
                    visitor(Prefix { bits, len }, value)?;
                }
            }
            if let Some(child) = self.child(slot) {
                child.visit(at.child(slot), (after, shortest), visitor)?;
            }
        }
        ControlFlow::Continue(())
    }
}

pub struct Trie<V> {
    root: Node<V>,
}

impl<V> Default for Trie<V> {
    fn default() -> Self {
        let root = Node::default();
        Self { root }
    }
}

impl<V> Trie<V> {
    pub fn get(&self, prefix: Prefix) -> Option<&V> {
        let mut node = &self.root;
        for depth in (0..prefix.depth()).step_by(STRIDE as usize) {
            node = node.child(node::slot(prefix.bits, depth))?;
        }
        node.value(HeapIndex::of(prefix))
    }

    /// Adds, changes or removes a prefix's value.
    pub fn update(&mut self, prefix: Prefix, change: impl FnOnce(Option<V>) -> Option<V>)
    where
        V: Copy,
    {
        let (node, heap_index) = self.mark(prefix);
        let position = position(node.prefixes, heap_index.0);
        match (position, change(position.ok().map(|at| node.values[at]))) {
            (Ok(index), Some(value)) => node.values[index] = value,
            (Ok(index), None) => {
                node.prefixes &= !(1 << heap_index.0);
                node.values.remove(index);
            }
            (Err(index), Some(value)) => {
                node.prefixes |= 1 << heap_index.0;
                insert_without_slack(&mut node.values, index, value);
            }
            (Err(_), None) => {}
        }
    }

    /// Marks the way to a prefix as changed, making nodes as needed.
    fn mark(&mut self, prefix: Prefix) -> (&mut Node<V>, HeapIndex) {
        let mut node = &mut self.root;
        for depth in (0..prefix.depth()).step_by(STRIDE as usize) {
            let slot = node::slot(prefix.bits, depth);
            node.dirty |= 1 << slot;
            node = node.child_or_new(slot);
        }
        let heap_index = HeapIndex::of(prefix);
        node.dirty |= heap_index.slot_mask();
        (node, heap_index)
    }

    /// The prefixes that cover `prefix`, itself included, longest first.
    pub fn covering(&self, prefix: Prefix) -> impl Iterator<Item = (Prefix, &V)> {
        (0..=prefix.len).rev().filter_map(move |len| {
            let bits = prefix.bits & !u128::MAX.checked_shr(len).unwrap_or(0);
            let shorter = Prefix { bits, len };
            Some((shorter, self.get(shorter)?))
        })
    }

    /// Visits the prefixes that follow `after`, in order.
    pub fn visit<'a, B>(
        &'a self,
        after: Option<Prefix>,
        visitor: impl FnMut(Prefix, &'a V) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        self.visit_at_least(0, after, visitor)
    }

    /// The same for the prefixes of at least this length. Shorter ones cost only their nodes.
    pub fn visit_at_least<'a, B>(
        &'a self,
        shortest: u32,
        after: Option<Prefix>,
        mut visitor: impl FnMut(Prefix, &'a V) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let everything = Prefix { bits: 0, len: 0 };
        self.root.visit(everything, (after, shortest), &mut visitor)
    }
}
