//! The writer's side of the shared arrays: allocation, and reuse after a grace period.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::hosts::HOSTS;
use super::layout::{BUCKETS, HOPS, NODE_WORDS, ROOTS, ReaderState, SETS};
use super::node::DIRECT_BITS;
use super::pools::{IndexPool, RangePool};
use super::{Action, FibReader, Hop, HopId, Root, SetId, Shared};
use crate::HashProfile;

/// Something that the writer has unlinked and a reader may still hold.
pub enum Garbage {
    Nodes { start: u32, words: u32 },
    Buckets { start: u32, len: u32 },
    Set(SetId),
    Hop(HopId),
    Host(u32),
}

pub struct Store {
    pub shared: Arc<Shared>,
    nodes: RangePool,
    pub buckets: RangePool,
    pub sets: IndexPool,
    pub hops: IndexPool,
    pub hosts: IndexPool,
    /// By hop, the packets of all its uses before the present one.
    earlier_packets: Vec<u64>,
    roots: u32,
    readers: Vec<Arc<ReaderState>>,
    garbage: VecDeque<Garbage>,
    /// The oldest garbage, as counts with the epoch that began after each was unlinked.
    sealed: VecDeque<(u64, usize)>,
    unsealed: usize,
}

impl Store {
    pub fn new(global: HashProfile) -> io::Result<Self> {
        let shared = Shared::new(global)?;
        shared.set_profile(0, global);
        // Zeroed memory leads through set 0 and bucket 0 to this hop.
        shared.set_hop(HopId(0), Hop::new(Action::NoRoute, [0; 6], [0; 6], 0));
        Ok(Self {
            shared: Arc::new(shared),
            nodes: RangePool::new(NODE_WORDS),
            buckets: RangePool::new(BUCKETS),
            sets: IndexPool::new(SETS),
            hops: IndexPool::new(HOPS),
            hosts: IndexPool::new(HOSTS),
            earlier_packets: Vec::new(),
            roots: 0,
            readers: Vec::new(),
            garbage: VecDeque::new(),
            sealed: VecDeque::new(),
            unsealed: 0,
        })
    }

    pub fn reader(&mut self) -> io::Result<FibReader> {
        let state = Arc::new(ReaderState::new()?);
        self.readers.push(Arc::clone(&state));
        Ok(FibReader::new(Arc::clone(&self.shared), state))
    }

    pub fn take_root(&mut self) -> Option<Root> {
        (self.roots < ROOTS).then(|| {
            self.roots += 1;
            Root((self.roots - 1) << DIRECT_BITS)
        })
    }

    /// Copies `words` into free space in the node array, and returns where they start.
    pub fn write_nodes(&mut self, words: &[u64]) -> Option<u32> {
        let start = self.nodes.take(words.len() as u32)?;
        for (slot, &word) in self.shared.nodes[start as usize..].iter().zip(words) {
            slot.store(word, Relaxed);
        }
        Some(start)
    }

    /// A change of the default route copies nearly every node, so most of the array stays spare.
    pub fn has_room_for_prefixes(&self) -> bool {
        self.nodes.in_use() < NODE_WORDS / 3
    }

    pub fn packets(&self, hop: HopId) -> u64 {
        let counters = self.readers.iter().map(|reader| &reader.packets);
        counters.map(|by| by[hop.0 as usize].load(Relaxed)).sum()
    }

    pub fn earlier_packets(&self, hop: HopId) -> u64 {
        *self.earlier_packets.get(hop.0 as usize).unwrap_or(&0)
    }

    pub fn bytes_in_use(&self) -> usize {
        ((self.roots as usize * 4) << DIRECT_BITS)
            + (self.nodes.in_use() + self.buckets.in_use()) as usize * 8
            + self.sets.in_use() * 8
            + (self.hops.in_use() + self.hosts.in_use()) * 40
    }

    /// The item must be out of readers' reach by the next [`Self::reclaim`].
    pub fn retire(&mut self, item: Garbage) {
        self.garbage.push_back(item);
        self.unsealed += 1;
    }

    /// Starts a grace period for what was retired, and frees all whose period is over.
    pub fn reclaim(&mut self) {
        if self.unsealed > 0 {
            let count = std::mem::take(&mut self.unsealed);
            self.sealed.push_back((self.shared.epoch.advance(), count));
        }
        if self.sealed.is_empty() {
            return;
        }
        let presences = self.readers.iter().map(|reader| &reader.presence);
        let safe = presences.fold(u64::MAX, |safe, reader| safe.min(reader.safe_epoch()));
        let over = self.sealed.partition_point(|&(epoch, _)| epoch <= safe);
        let count: usize = self.sealed.drain(..over).map(|(_, count)| count).sum();
        for item in self.garbage.drain(..count) {
            match item {
                Garbage::Nodes { start, words } => self.nodes.give_back(start, words),
                Garbage::Buckets { start, len } => self.buckets.give_back(start, len),
                Garbage::Set(set) => self.sets.give_back(set.0),
                Garbage::Host(index) => self.hosts.give_back(index),
                Garbage::Hop(hop) => {
                    let index = hop.0 as usize;
                    if self.earlier_packets.len() <= index {
                        self.earlier_packets.resize(index + 1, 0);
                    }
                    for reader in &self.readers {
                        self.earlier_packets[index] += reader.packets[index].load(Relaxed);
                        reader.packets[index].store(0, Relaxed);
                    }
                    self.hops.give_back(hop.0);
                }
            }
        }
    }
}
