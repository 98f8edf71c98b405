//! The writer's side of the shared arrays: allocation, and reuse after a grace period.
//!
//! The writer never frees what it has unlinked, since a worker may have read the index a moment
//! before. It *retires* the item, and each commit starts a new epoch. A worker announces the epoch
//! in which its burst began, and an item is free once every worker is idle or in a later one.
//!
//! ```text
//! writer    retire node 7   commit: epoch 5 -> 6        commit          commit
//!           ------o----------------o----------------------o---------------o------>
//! worker      [ burst of epoch 5, may hold node 7 ............ ]  [ epoch 6 ... ]
//! node 7          retired          waits for epoch 6      waits           free
//! ```

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

use super::adjacency::{AdjacencyRef, AdjacencySlot};
use super::atomic::AtomicU64;
use super::classifier::RULES;
use super::handover::MemberTag;
use super::hosts::HOSTS;
use super::layout::*;
use super::node::NODE_WORDS;
use super::pins::{PinPool, Pins};
use super::pools::{IndexPool, RangePool};
use super::reader::FibReader;
use super::rewrite::Rewrite;
use crate::{Adjacency, HashProfile, NextStep};

/// Something that the writer has unlinked and a reader may still hold.
pub enum Garbage {
    Table(TableIndex),
    Nodes {
        start: u32,
        words: u32,
    },
    SourceList {
        start: u32,
        words: u32,
    },
    Buckets {
        start: u32,
        len: u32,
    },
    Directory {
        start: u32,
        words: u32,
    },
    Leaf(LeafId),
    Member(MemberIndex),
    Adjacency(u32),
    Rewrite {
        start: u32,
        words: u32,
    },
    Host(u32),
    /// It is still in its chain, for the readers of an earlier generation.
    EndedRule(u32),
    Rule(u32),
    RuleCounter(u32),
}

pub struct Store {
    pub shared: Arc<Shared>,
    pub tables: IndexPool,
    nodes: RangePool,
    source_lists: RangePool,
    pub buckets: RangePool,
    directories: RangePool,
    pub pins: PinPool,
    pub leaves: IndexPool,
    pub members: IndexPool,
    pub adjacencies: IndexPool,
    rewrites: RangePool,
    pub hosts: IndexPool,
    pub rules: IndexPool,
    pub rule_counters: IndexPool,
    /// The slots of [`Garbage::EndedRule`] whose grace period is over, for the caller to unlink.
    pub ended_rules: Vec<u32>,
    /// By member index, the packets of all its uses before the present one.
    earlier_packets: Vec<u64>,
    readers: Vec<Arc<ReaderState>>,
    garbage: VecDeque<Garbage>,
    /// The oldest garbage, as counts with the epoch that began after each was unlinked.
    sealed: VecDeque<(u64, usize)>,
    unsealed: usize,
}

/// Copies `words` into a free run of `len`, and returns where it starts.
fn write(pool: &mut RangePool, array: &[AtomicU64], words: &[u64], len: u32) -> Option<u32> {
    let start = pool.take(len)?;
    for (slot, &word) in array[start as usize..].iter().zip(words) {
        slot.store(word, Relaxed);
    }
    Some(start)
}

/// A freed run serves only its own length, so runs of any length come in few sizes.
fn size_class(words: u32) -> u32 {
    words.next_power_of_two()
}

impl Store {
    pub fn new(global: HashProfile, pins: Pins) -> io::Result<Self> {
        let pins = Arc::new(pins);
        let shared = Shared::new(global.seed, Arc::clone(&pins))?;
        shared.set_profile(0, global);
        Ok(Self {
            shared: Arc::new(shared),
            tables: IndexPool::new(TableIndex::MOST + 1),
            // A vector lane reads four bytes even of a narrower last entry.
            nodes: RangePool::new(NODE_WORDS - 1),
            source_lists: RangePool::new(SOURCE_LIST_WORDS),
            buckets: RangePool::new(BUCKETS),
            directories: RangePool::new(DIRECTORY_WORDS),
            pins: PinPool::new(pins),
            leaves: IndexPool::new(LEAVES),
            members: IndexPool::new(MEMBERS),
            adjacencies: IndexPool::new(ADJACENCIES),
            rewrites: RangePool::new(REWRITE_WORDS),
            hosts: IndexPool::new(HOSTS),
            rules: IndexPool::new(RULES),
            rule_counters: IndexPool::new(RULES),
            ended_rules: Vec::new(),
            earlier_packets: Vec::new(),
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

    /// For the writer's own thread, which needs no grace period and counts no packet.
    pub fn own_reader(&self) -> io::Result<FibReader> {
        let state = Arc::new(ReaderState::new()?);
        Ok(FibReader::new(Arc::clone(&self.shared), state))
    }

    /// Tells the workers the live members of a table. Returns what to retire when they change.
    ///
    /// With no room for the directory, a pin counts only if it names the owner or the previous member.
    pub fn write_directory(&mut self, members: &[(MemberTag, MemberIndex)]) -> Option<Garbage> {
        let entries = members.iter().map(|(tag, index)| tag.with(index.0));
        let entries = Vec::from_iter(entries.chain([0]));
        let (array, words) = (&*self.shared.directories, entries.len() as u32);
        let start = write(&mut self.directories, array, &entries, size_class(words));
        for (tag, index) in members {
            self.shared.member_tags[index.0 as usize].store(tag.with(start.unwrap_or(0)), Release);
        }
        start.map(|start| Garbage::Directory { start, words })
    }

    pub fn write_nodes(&mut self, words: &[u64]) -> Option<u32> {
        write(
            &mut self.nodes,
            &*self.shared.nodes,
            words,
            words.len() as u32,
        )
    }

    pub fn write_source_list(&mut self, words: &[u64]) -> Option<u32> {
        let len = size_class(words.len() as u32);
        write(
            &mut self.source_lists,
            &*self.shared.source_lists,
            words,
            len,
        )
    }

    /// Fills a free slot. Returns its reference, and what to retire when that is no longer used.
    pub fn write_adjacency(
        &mut self,
        adjacency: &Adjacency,
        table: TableIndex,
    ) -> Option<(AdjacencyRef, Vec<Garbage>)> {
        let Some(rewrite) = Rewrite::of(adjacency) else {
            let unsupported = Adjacency {
                step: NextStep::UnsupportedEncap,
                encap: None,
                ..adjacency.clone()
            };
            return self.write_adjacency(&unsupported, table);
        };
        let slot = self.adjacencies.take()?;
        let (mut start, mut taken) = (0, vec![Garbage::Adjacency(slot)]);
        if let words @ 1.. = rewrite.words.len() as u32 {
            let (pool, array) = (&mut self.rewrites, &*self.shared.rewrites);
            let Some(written) = write(pool, array, &rewrite.words, size_class(words)) else {
                self.adjacencies.give_back(slot);
                return None;
            };
            start = written;
            taken.push(Garbage::Rewrite { start, words });
        }
        AdjacencySlot(&self.shared.adjacencies[slot as usize]).fill(adjacency, table, start);
        Some((AdjacencyRef::new(slot, adjacency, rewrite.len), taken))
    }

    pub fn set_member(&self, member: MemberIndex, adjacency: AdjacencyRef) {
        self.shared.members[member.0 as usize].store(adjacency.word(), Release);
    }

    /// A change of the default route copies nearly every node, so most of the array stays spare.
    pub fn has_room_for_prefixes(&self) -> bool {
        (self.nodes.in_use() as usize) < NODE_WORDS / 3
    }

    pub fn packets(&self, member: MemberIndex) -> u64 {
        let counters = self.readers.iter().map(|reader| &reader.member_packets);
        counters.map(|by| by[member.0 as usize].load(Relaxed)).sum()
    }

    pub fn earlier_packets(&self, member: MemberIndex) -> u64 {
        *self.earlier_packets.get(member.0 as usize).unwrap_or(&0)
    }

    /// Packets and bytes.
    pub fn rule_counts(&self, counter: u32) -> [u64; 2] {
        let counters = self.readers.iter();
        let counters = counters.map(|reader| &reader.rule_counters[counter as usize]);
        [0, 1].map(|which| counters.clone().map(|it| it[which].load(Relaxed)).sum())
    }

    /// Of the arrays that readers see. Runs that are free count too, if `with_free_runs`.
    pub fn bytes(&self, with_free_runs: bool) -> usize {
        let runs = [
            &self.nodes,
            &self.source_lists,
            &self.buckets,
            &self.rewrites,
        ];
        let words = runs.map(|pool| {
            if with_free_runs {
                pool.touched()
            } else {
                pool.in_use()
            }
        });
        ((self.tables.in_use() * 4) << TableIndex::SHIFT)
            + words.iter().sum::<u32>() as usize * 8
            + (self.leaves.in_use() + self.members.in_use()) * 8
            + self.adjacencies.in_use() * 64
            + self.hosts.in_use() * 36
            + self.rules.in_use() * 128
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
        let safe = self.safe_epoch();
        let over = self.sealed.partition_point(|&(epoch, _)| epoch <= safe);
        let count: usize = self.sealed.drain(..over).map(|(_, count)| count).sum();
        for _ in 0..count {
            let item = self.garbage.pop_front().expect("it was counted");
            self.free(item);
        }
    }

    /// Every burst that began before this epoch has ended.
    pub fn safe_epoch(&self) -> u64 {
        let epochs = self.readers.iter().map(|reader| &reader.epoch);
        epochs.fold(u64::MAX, |safe, reader| safe.min(reader.safe_epoch()))
    }

    fn free(&mut self, item: Garbage) {
        match item {
            Garbage::Table(TableIndex(index)) => {
                let start = (index as usize) << TableIndex::SHIFT;
                self.shared
                    .direct
                    .clear(start..start + (1 << TableIndex::SHIFT));
                self.tables.give_back(index);
            }
            Garbage::Nodes { start, words } => self.nodes.give_back(start, words),
            Garbage::SourceList { start, words } => {
                self.source_lists.give_back(start, size_class(words));
            }
            Garbage::Buckets { start, len } => {
                // The next table must not take an old mark of pins for its own.
                let buckets = &self.shared.buckets[start as usize..][..len as usize];
                buckets.iter().for_each(|bucket| bucket.store(0, Relaxed));
                self.buckets.give_back(start, len);
            }
            Garbage::Directory { start, words } => {
                self.directories.give_back(start, size_class(words));
            }
            Garbage::Leaf(leaf) => self.leaves.give_back(leaf.0),
            Garbage::Member(member) => {
                let index = member.0 as usize;
                if self.earlier_packets.len() <= index {
                    self.earlier_packets.resize(index + 1, 0);
                }
                for reader in &self.readers {
                    self.earlier_packets[index] += reader.member_packets[index].load(Relaxed);
                    reader.member_packets[index].store(0, Relaxed);
                }
                self.members.give_back(member.0);
            }
            Garbage::Adjacency(slot) => self.adjacencies.give_back(slot),
            Garbage::Rewrite { start, words } => self.rewrites.give_back(start, size_class(words)),
            Garbage::Host(entry) => self.hosts.give_back(entry),
            Garbage::EndedRule(slot) => self.ended_rules.push(slot),
            Garbage::Rule(slot) => self.rules.give_back(slot),
            Garbage::RuleCounter(counter) => {
                let counters = self.readers.iter();
                let counters = counters.flat_map(|it| &it.rule_counters[counter as usize]);
                counters.for_each(|count| count.store(0, Relaxed));
                self.rule_counters.give_back(counter);
            }
        }
    }
}
