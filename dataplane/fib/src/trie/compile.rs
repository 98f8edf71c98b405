//! Turns the changed part of the writer's tree into the format of [`node`].

use std::sync::atomic::Ordering::{Relaxed, Release};

use super::{HasLeaf, HeapIndex, Node, Prefix, Trie, UNCOMPILED, position};
use crate::shared::node::{
    self, DIRECT_BITS, OFFSET_MASK, POINTER, SKIP, SKIP_WORDS, SLOTS, STRIDE, WIDTH_MASK,
};
use crate::shared::{Garbage, Store};
use crate::{LeafId, Refusal};

/// Fewer nodes in a row cost less than leaving the vector code does.
const SHORTEST_SKIP: u32 = 3;

struct Compiler<'a> {
    store: &'a mut Store,
    /// Where its direct array starts. `None` for a table that nothing reads,
    /// which needs only its empty nodes removed.
    root: Option<u32>,
    out_of_memory: bool,
}

impl<V: HasLeaf> Trie<V> {
    /// Publishes every change. Each address goes from its old answer to its new one in one store.
    ///
    /// If the node array is full, the prefixes that did not fit drop their packets until their
    /// node next changes.
    pub fn compile(&mut self, store: &mut Store, root: Option<u32>) -> Result<(), Refusal> {
        let mut compiler = Compiler {
            store,
            root,
            out_of_memory: false,
        };
        compiler.direct_part(&mut self.root, 0, 0, LeafId::NONE.0);
        if compiler.out_of_memory {
            return Err(Refusal::Full("prefix"));
        }
        Ok(())
    }

    /// Retires every compiled node, and makes the next compilation start from nothing.
    pub fn discard_compilation(&mut self, store: &mut Store) {
        fn discard<V>(node: &mut Node<V>, store: &mut Store) {
            retire(store, std::mem::take(&mut node.compiled));
            node.inherited = UNCOMPILED;
            node.children.iter_mut().for_each(|it| discard(it, store));
        }
        discard(&mut self.root, store);
    }
}

/// Retires the node that an entry points to, if any.
fn retire(store: &mut Store, entry: u32) {
    if entry >= SKIP {
        let start = (entry & OFFSET_MASK) / 8;
        let words = match entry & POINTER {
            0 => SKIP_WORDS as u32,
            _ => node::words(
                store.shared.nodes[start as usize].load(Relaxed),
                entry & WIDTH_MASK,
            ),
        };
        store.retire(Garbage::Nodes { start, words });
    }
}

fn set_bits(mut bits: u128) -> impl Iterator<Item = u32> {
    std::iter::from_fn(move || {
        let bit = (bits != 0).then(|| bits.trailing_zeros())?;
        bits &= bits - 1;
        Some(bit)
    })
}

impl<V: HasLeaf> Node<V> {
    /// The leaf of the longest prefix over each slot.
    fn leaves(&self, inherited: u32) -> [u32; SLOTS] {
        let mut leaves = [inherited; SLOTS];
        for (heap_index, value) in set_bits(self.prefixes).zip(&self.values) {
            let (first, count) = HeapIndex(heap_index).span();
            leaves[first..first + count].fill(value.leaf().0);
        }
        leaves
    }

    /// The slots to compile again, which then count as clean.
    fn take_changes(&mut self, inherited: u32) -> u64 {
        let dirty = std::mem::take(&mut self.dirty);
        let unchanged = std::mem::replace(&mut self.inherited, inherited) == inherited;
        if unchanged { dirty } else { u64::MAX }
    }

    /// The first node from here on that has more than a single child, and the prefix of that.
    fn end_of_chain(&self, at: Prefix) -> (&Self, Prefix) {
        match &self.children[..] {
            [only] if self.prefixes == 0 => {
                only.end_of_chain(at.child(self.child_slots.trailing_zeros()))
            }
            _ => (self, at),
        }
    }

    fn remove_child_if_empty(&mut self, slot: u32, index: usize) {
        let child = &self.children[index];
        if child.prefixes == 0 && child.child_slots == 0 {
            self.child_slots &= !(1 << slot);
            self.children.remove(index);
        }
    }
}

impl Compiler<'_> {
    /// Compiles a node above [`DIRECT_BITS`] into the direct array, from index `start`.
    fn direct_part<V: HasLeaf>(
        &mut self,
        node: &mut Node<V>,
        depth: u32,
        start: u32,
        inherited: u32,
    ) {
        let changed = node.take_changes(inherited);
        if changed == 0 {
            return;
        }
        let leaves = node.leaves(inherited);
        let span = 1 << (DIRECT_BITS - depth - STRIDE);
        for slot in set_bits(changed.into()) {
            let (start, leaf) = (start + slot * span, leaves[slot as usize]);
            let Ok(index) = position(node.child_slots.into(), slot) else {
                self.fill(start, span, leaf);
                continue;
            };
            let child = &mut node.children[index];
            if span == 1 {
                let at = Prefix {
                    bits: u128::from(start) << (128 - DIRECT_BITS),
                    len: DIRECT_BITS,
                };
                let entry = self.node(child, at, leaf);
                self.fill(start, span, entry);
            } else {
                self.direct_part(child, depth + STRIDE, start, leaf);
            }
            node.remove_child_if_empty(slot, index);
        }
    }

    fn fill(&self, start: u32, count: u32, entry: u32) {
        let Some(root) = self.root else { return };
        let start = (root + start) as usize;
        for slot in &self.store.shared.direct[start..start + count as usize] {
            // A store of the same value would still evict the line from the workers' caches.
            if slot.load(Relaxed) != entry {
                slot.store(entry, Release);
            }
        }
    }

    /// Compiles a node below the direct array, and returns the entry that stands for it.
    fn node<V: HasLeaf>(&mut self, node: &mut Node<V>, at: Prefix, inherited: u32) -> u32 {
        if node.take_changes(inherited) == 0 {
            return node.compiled;
        }
        let mut entries = node.leaves(inherited);
        let mut index = 0;
        for slot in set_bits(node.child_slots.into()) {
            let entry = &mut entries[slot as usize];
            *entry = self.node(&mut node.children[index], at.child(slot), *entry);
            node.remove_child_if_empty(slot, index);
            index += (node.child_slots >> slot & 1) as usize;
        }
        if self.root.is_none() {
            return node.compiled;
        }
        let (end, through) = node.end_of_chain(at);
        node.compiled =
            if through.len >= at.len + SHORTEST_SKIP * STRIDE && end.compiled != inherited {
                let entries = u64::from(end.compiled) | u64::from(inherited) << 32;
                let words = [
                    (through.bits >> 64) as u64,
                    through.bits as u64,
                    entries,
                    through.len.into(),
                ];
                self.replace(node.compiled, &words, SKIP)
            } else if entries[0] < SKIP && entries == [entries[0]; SLOTS] {
                retire(self.store, node.compiled);
                entries[0]
            } else {
                let mut buffer = [0; 1 + SLOTS / 2];
                let (words, width) = pack(&entries, &mut buffer);
                self.replace(node.compiled, words, POINTER | width)
            };
        node.compiled
    }

    /// Returns a pointer with the bits of `kind` to these words, which is `old` if it has them.
    fn replace(&mut self, old: u32, words: &[u64], kind: u32) -> u32 {
        let old_words = self.store.shared.nodes[(old & OFFSET_MASK) as usize / 8..].iter();
        if old & !OFFSET_MASK == kind
            && old_words
                .zip(words)
                .all(|(old, &new)| old.load(Relaxed) == new)
        {
            return old;
        }
        retire(self.store, old);
        let Some(start) = self.store.write_nodes(words) else {
            self.out_of_memory = true;
            return LeafId::NONE.0;
        };
        kind | (start * 8)
    }
}

/// Lays a node out in `buffer`, and returns its words and its entries' width.
fn pack<'a>(entries: &[u32; SLOTS], buffer: &'a mut [u64]) -> (&'a [u64], u32) {
    let width = match entries.iter().fold(0, |all, entry| all | entry) {
        ..=0xff => 0,
        0x100..=0xffff => 1,
        _ => 2,
    };
    let starts_run = |slot: usize| u64::from(entries[slot] != entries[slot - 1]) << slot;
    let map = (1..SLOTS).fold(1, |map, slot| map | starts_run(slot));
    buffer[0] = map;
    for (run, slot) in set_bits(map.into()).enumerate() {
        let byte = run << width;
        buffer[1 + byte / 8] |= u64::from(entries[slot as usize]) << (byte % 8 * 8);
    }
    (&buffer[..node::words(map, width) as usize], width)
}
