//! Which indices of a shared array are free. Index 0 is never given out.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

/// Single indices, lowest first, which keeps trie entries narrow and hot objects together.
pub struct IndexPool {
    next: u32,
    capacity: u32,
    free: BinaryHeap<Reverse<u32>>,
}

impl IndexPool {
    pub fn new(capacity: usize) -> Self {
        Self {
            next: 1,
            capacity: capacity as u32,
            free: BinaryHeap::new(),
        }
    }

    pub fn available(&self) -> usize {
        (self.capacity - self.next) as usize + self.free.len()
    }

    pub fn in_use(&self) -> usize {
        self.next as usize - 1 - self.free.len()
    }

    pub fn take(&mut self) -> Option<u32> {
        self.free.pop().map(|Reverse(index)| index).or_else(|| {
            (self.next < self.capacity).then(|| {
                self.next += 1;
                self.next - 1
            })
        })
    }

    pub fn give_back(&mut self, index: u32) {
        self.free.push(Reverse(index));
    }
}

/// The trie's words in a cache line. A new run spans no more lines than it must.
const LINE: u32 = 8;

/// Runs of indices. A freed run serves its own length, or a shorter one once the array is full.
pub struct RangePool {
    next: u32,
    capacity: u32,
    in_use: u32,
    /// The starts of free runs, by length.
    free: BTreeMap<u32, Vec<u32>>,
}

impl RangePool {
    pub fn new(capacity: usize) -> Self {
        Self {
            next: 1,
            capacity: capacity as u32,
            in_use: 0,
            free: BTreeMap::new(),
        }
    }

    pub fn in_use(&self) -> u32 {
        self.in_use
    }

    /// How many indices have ever been used, and so have memory behind them.
    pub fn touched(&self) -> u32 {
        self.next - 1
    }

    pub fn take(&mut self, len: u32) -> Option<u32> {
        let start = match self.free.get_mut(&len).and_then(Vec::pop) {
            Some(start) => start,
            None if len + LINE <= self.capacity - self.next => {
                if (self.next % LINE + len).div_ceil(LINE) > len.div_ceil(LINE) {
                    let gap = LINE - self.next % LINE;
                    self.free.entry(gap).or_default().push(self.next);
                    self.next += gap;
                }
                self.next += len;
                self.next - len
            }
            None => {
                let mut longer = self.free.range_mut(len..);
                let (start, had) = longer.find_map(|(&had, runs)| Some((runs.pop()?, had)))?;
                self.free.entry(had - len).or_default().push(start + len);
                start
            }
        };
        self.in_use += len;
        Some(start)
    }

    pub fn give_back(&mut self, start: u32, len: u32) {
        self.in_use -= len;
        self.free.entry(len).or_default().push(start);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_pool_keeps_runs_within_lines_and_fills_the_gaps() {
        let mut pool = RangePool::new(100);
        assert_eq!([5, 5, 2].map(|len| pool.take(len)), [1, 8, 6].map(Some));
    }

    #[test]
    fn a_full_range_pool_splits_a_freed_run_and_then_refuses() {
        let mut pool = RangePool::new(16);
        assert_eq!([7, 1].map(|len| pool.take(len)), [Some(1), None]);
        pool.give_back(1, 7);
        assert_eq!(
            [3, 4, 1].map(|len| pool.take(len)),
            [Some(1), Some(4), None]
        );
    }

    #[test]
    fn an_index_pool_reuses_its_lowest_index() {
        let mut pool = IndexPool::new(4);
        let taken = [(); 4].map(|()| pool.take());
        assert_eq!(taken, [Some(1), Some(2), Some(3), None]);
        pool.give_back(3);
        pool.give_back(1);
        assert_eq!(pool.take(), Some(1));
    }
}
