//! Pins: each ties one flow to a member. All workers share them, and none waits for another.
//!
//! A pin is a word in the `index`, which is all that a packet reads, and one of the `records`,
//! which has its whole key. That is 12 and 52 bytes. Workers make pins and mark them as seen; the
//! writer's `pool` provides the records, and alone removes pins.

mod index;
mod key;
mod pool;
mod records;

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io;

use crossbeam_utils::CachePadded;

use super::MemberTag;
use super::atomic::{AtomicU64, Ordering::Relaxed};
use crate::Tick;
use index::Index;
pub use index::{Pin, PinLines, PinState};
pub use key::{Digest, PinKey};
pub(crate) use pool::{PinPool, StoredPin};
use records::{Record, Records};

pub struct Pins {
    index: Index,
    /// Drawn at each start, so that nobody can aim flows at one line of the index.
    secret: [u32; 2],
    room: u32,
    records: CachePadded<Records>,
    half_open: CachePadded<AtomicU64>,
    /// The packets that wanted a pin and found no room.
    refused: CachePadded<AtomicU64>,
}

/// What became of a wish for a pin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Pinned {
    Made,
    /// Another worker was quicker.
    Already,
    NoRoom,
}

impl Pins {
    /// Reserves the address space for `room` pins. With a `file`, they outlive the process, and
    /// those that the last one left there are in force.
    pub fn new(room: u32, file: Option<&File>) -> io::Result<Self> {
        let (records, random) = (Records::new(room, file)?, RandomState::new());
        let room = room.max(records.count());
        Ok(Self {
            index: Index::new(room)?,
            secret: std::array::from_fn(|word| random.hash_one(word) as u32),
            room,
            records: records.into(),
            half_open: CachePadded::default(),
            refused: CachePadded::default(),
        })
    }

    pub fn digest(&self, key: &PinKey) -> Digest {
        key.digest(self.secret)
    }

    /// The seeds of a [`Digest`]'s two hashes.
    #[inline(always)]
    pub fn secret(&self) -> [u32; 2] {
        self.secret
    }

    #[inline(always)]
    pub fn lines(&self) -> PinLines<'_> {
        PinLines(&self.index.0)
    }

    #[inline]
    pub(super) fn find(&self, digest: Digest) -> Option<Pin<'_>> {
        self.index.find(digest)
    }

    /// Marks a pin as seen. Returns whether it was still as it was read.
    #[inline]
    pub(super) fn change(&self, pin: Pin, state: PinState) -> bool {
        let is_changed = pin.change(state, true);
        if is_changed && state != PinState::HalfOpen {
            self.note_gone(pin.state());
        }
        is_changed
    }

    fn note_gone(&self, state: PinState) {
        if state == PinState::HalfOpen {
            self.half_open.fetch_add(u64::MAX, Relaxed);
        }
    }

    /// Half of the room is kept from SYNs, for the flows that are known to be real.
    pub(super) fn make(&self, key: PinKey, tag: MemberTag, state: PinState, now: Tick) -> Pinned {
        let has_quota = state != PinState::HalfOpen
            || self.half_open.fetch_add(1, Relaxed) < u64::from(self.room / 2);
        let Some(number) = has_quota.then(|| self.records.take()).flatten() else {
            self.note_gone(state);
            self.refused.fetch_add(1, Relaxed);
            return Pinned::NoRoom;
        };
        let is_made = self.index.insert(self.digest(&key), tag, state);
        // The writer frees a record that has no pin.
        let tag = if is_made { tag } else { MemberTag::NOBODY };
        let second = now.second();
        self.records.fill(number, &Record { key, tag, second });
        if is_made {
            return Pinned::Made;
        }
        self.note_gone(state);
        Pinned::Already
    }
}
