//! Each pin's whole key, for the writer and for the next process.
//!
//! The records may be a mapped file, which is then up to date at any instant. A record is thirteen
//! words in the CPU's byte order, and counts once its last is stored:
//!
//! ```text
//! word  0-3      4-7           8       9       10          11    12
//!     +--------+-------------+-------+-------+-----------+-----+-------------------------------+
//!     | source | destination | ports | table | flow hash | tag | second | used | v6 | protocol |
//!     +--------+-------------+-------+-------+-----------+-----+---22---+--1---+-1--+----8-----+
//! ```
//!
//! `second` is when the pin was last known to be in use. Record 0 is the header: `HFPN`, the
//! version, and how many records follow. A free record has the next free one in place of its tag.

use std::fs::File;
use std::io;

use holdfast_fpm::TableId;

use super::key::PinKey;
use crate::shared::MemberTag;
use crate::shared::atomic::{AtomicU32, AtomicU64, Ordering::*};
use crate::shared::region::Mapping;

const MAGIC: u32 = u32::from_le_bytes(*b"HFPN");
const VERSION: u32 = 1;
const COUNT: usize = 2;

const TAG: usize = 11;
const LAST: usize = 12;
const IPV6: u32 = 1 << 8;
const USED: u32 = 1 << 9;
const SECOND_SHIFT: u32 = 10;
/// Seconds are kept modulo this, which is 48 days.
pub const SECONDS: u32 = 1 << (32 - SECOND_SHIFT);

type Words = [AtomicU32; LAST + 1];

#[derive(Clone, Copy, Debug)]
pub struct Record {
    pub key: PinKey,
    pub tag: MemberTag,
    pub second: u32,
}

pub(super) struct Records {
    all: Mapping<Words>,
    /// The first free record, and above it how many have ever been taken. That count keeps a slow
    /// worker from taking a record that has been used and freed since it looked.
    free: AtomicU64,
}

impl Records {
    /// Keeps what the file has, even beyond `room`. A file of another kind is an error.
    pub fn new(room: u32, file: Option<&File>) -> io::Result<Self> {
        let len = room as usize + 1;
        let all: Mapping<Words> = match file {
            Some(file) => Mapping::of_file(file, len)?,
            None => Mapping::anonymous(len)?,
        };
        all.populate(0..1)?;
        let [magic, version, count, ..] = all[0].each_ref().map(|it| it.load(Relaxed));
        if magic != 0 && (magic != MAGIC || version > VERSION || count as usize >= all.len()) {
            let cause = "it is damaged, or no pin file of this version";
            return Err(io::Error::new(io::ErrorKind::InvalidData, cause));
        }
        all[0][1].store(VERSION, Relaxed);
        all[0][0].store(MAGIC, Release);
        let free = AtomicU64::new(0);
        Ok(Self { all, free })
    }

    /// The records from 1 to this have memory behind them.
    pub fn count(&self) -> u32 {
        self.all[0][COUNT].load(Relaxed)
    }

    /// Gets the memory here, where a full file system is an error and not a worker's SIGBUS.
    pub fn extend_to(&self, count: u32) -> io::Result<()> {
        let new = self.count() + 1..count + 1;
        self.all.populate(new.start as usize..new.end as usize)?;
        new.rev().for_each(|number| self.free(number));
        self.all[0][COUNT].store(count, Relaxed);
        Ok(())
    }

    /// Gives the memory back. All records must be free, and out of the workers' reach.
    pub fn release(&self) {
        self.free.store(u64::from(self.taken()) << 32, Release);
        self.all[0][COUNT].store(0, Relaxed);
        self.all.release_from(1);
    }

    /// How many have ever been taken. It wraps.
    pub fn taken(&self) -> u32 {
        (self.free.load(Relaxed) >> 32) as u32
    }

    pub fn take(&self) -> Option<u32> {
        let mut head = self.free.load(Acquire);
        while let number @ 1.. = head as u32 {
            let next = self.all.get(number as usize)?[TAG].load(Relaxed);
            let new = (head >> 32).wrapping_add(1) << 32 | u64::from(next);
            match self.free.compare_exchange(head, new, AcqRel, Acquire) {
                Ok(_) => return Some(number),
                Err(newer) => head = newer,
            }
        }
        None
    }

    /// Only the writer frees.
    pub fn free(&self, number: u32) {
        let (words, mut head) = (&self.all[number as usize], self.free.load(Acquire));
        words[LAST].store(0, Relaxed);
        loop {
            words[TAG].store(head as u32, Release);
            let new = head >> 32 << 32 | u64::from(number);
            match self.free.compare_exchange(head, new, AcqRel, Acquire) {
                Ok(_) => return,
                Err(newer) => head = newer,
            }
        }
    }

    pub fn fill(&self, number: u32, record: &Record) {
        let (key, words) = (&record.key, &self.all[number as usize]);
        let rest = [key.ports, key.table.0, key.flow_hash, record.tag.0];
        let values = [key.source, key.destination, rest];
        for (word, &value) in words.iter().zip(values.as_flattened()) {
            word.store(value, Relaxed);
        }
        self.set_second(number, record);
    }

    pub fn set_second(&self, number: u32, &Record { key, second, .. }: &Record) {
        let family = if key.is_ipv6 { IPV6 } else { 0 };
        let last = second << SECOND_SHIFT | USED | family | u32::from(key.protocol);
        self.all[number as usize][LAST].store(last, Release);
    }

    /// `None` while it is free, or a worker is still filling it.
    pub fn get(&self, number: u32) -> Option<Record> {
        let words = &self.all[number as usize];
        let last = Some(words[LAST].load(Acquire)).filter(|it| it & USED != 0)?;
        let four = |first: usize| std::array::from_fn(|at| words[first + at].load(Relaxed));
        let [ports, table, flow_hash, tag] = four(8);
        let key = PinKey {
            source: four(0),
            destination: four(4),
            ports,
            table: TableId(table),
            flow_hash,
            protocol: last as u8,
            is_ipv6: last & IPV6 != 0,
        };
        let (tag, second) = (MemberTag(tag), last >> SECOND_SHIFT);
        Some(Record { key, tag, second })
    }
}
