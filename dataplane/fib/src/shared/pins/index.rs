//! The hash table in which workers find a pin.
//!
//! A pin is one word, so that one compare-and-swap makes, changes or removes it:
//!
//! ```text
//!  63           35   34   33   32 31            0
//! +---------------+------+-------+---------------+
//! |  fingerprint  | seen | state | member's tag  |
//! +---------------+------+-------+---------------+
//! ```
//!
//! A cache line has seven of them, and a count of the pins that found it full and went to a later
//! line. A search ends at the first line whose count is 0, so a removal leaves no tombstone.
//!
//! Two flows with one line and one fingerprint share a pin. With the room full, that happens to
//! one flow in a hundred million.

use std::io;

use super::key::Digest;
use crate::shared::MemberTag;
use crate::shared::atomic::{AtomicU64, Ordering::*};
use crate::shared::region::{Array, Mapping};

const SLOTS: usize = 7;
const FREE: u64 = 0;
const STATE_SHIFT: u32 = 32;
const SEEN: u64 = 1 << 34;
const FINGERPRINT_SHIFT: u32 = 35;

type Line = [AtomicU64; SLOTS + 1];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PinState {
    Open,
    /// Nothing has followed the SYN that made it.
    HalfOpen,
    /// The client has sent a FIN or a RST, so a SYN would begin another connection.
    Closed,
    /// It no longer counts, and waits for the writer to remove it.
    Void,
}

/// A pin, as it was when it was read.
#[derive(Clone, Copy)]
pub struct Pin<'a> {
    slot: &'a AtomicU64,
    word: u64,
}

impl Digest {
    /// Never that of a free slot.
    #[inline(always)]
    fn fingerprint(self) -> u64 {
        (self.check >> PinLines::FINGERPRINT_SHIFT).max(1).into()
    }
}

impl Pin<'_> {
    #[inline(always)]
    pub fn tag(self) -> MemberTag {
        MemberTag(self.word as u32)
    }

    #[inline(always)]
    pub fn state(self) -> PinState {
        use PinState::*;
        [Open, HalfOpen, Closed, Void][(self.word >> STATE_SHIFT) as usize & 3]
    }

    /// Whether a packet has used it since the writer last looked.
    #[inline(always)]
    pub fn is_seen(self) -> bool {
        self.word & SEEN != 0
    }

    fn matches(self, digest: Digest) -> bool {
        self.word >> FINGERPRINT_SHIFT == digest.fingerprint()
    }

    /// Returns whether it was still as it was read.
    #[inline]
    pub(super) fn change(self, state: PinState, is_seen: bool) -> bool {
        let kept = self.word & !(SEEN | 3 << STATE_SHIFT);
        self.replace(kept | (state as u64) << STATE_SHIFT | if is_seen { SEEN } else { 0 })
    }

    fn replace(self, word: u64) -> bool {
        let swapped = self.slot.compare_exchange(self.word, word, AcqRel, Acquire);
        swapped.is_ok()
    }
}

/// The index, for workers to search with vector instructions.
#[derive(Clone, Copy)]
pub struct PinLines<'a>(pub(super) &'a [Line]);

impl<'a> PinLines<'a> {
    /// The word after them is the line's count.
    pub const SLOTS: u32 = SLOTS as u32;
    /// These two are positions in a pin's high half. Below its fingerprint, an open pin that is
    /// marked as seen has this bit alone.
    pub const SEEN: u32 = (SEEN >> 32) as u32;
    pub const FINGERPRINT_SHIFT: u32 = FINGERPRINT_SHIFT - 32;

    /// Where the search begins for a digest with this `place`.
    #[inline(always)]
    pub fn home(self, place: u32) -> usize {
        ((u64::from(place) * self.0.len() as u64) >> 32) as usize
    }

    /// To prefetch a line, which need not exist.
    #[inline(always)]
    pub fn address(self, number: usize) -> *const () {
        self.0.as_ptr().wrapping_add(number).cast()
    }

    #[inline(always)]
    pub fn get(self, number: usize) -> Option<Array<'a, AtomicU64, { SLOTS + 1 }>> {
        self.0.get(number).map(Array::new)
    }
}

pub(super) struct Index(pub Mapping<Line>);

impl Index {
    /// Twelve bytes for each pin, which leaves a quarter of the slots free.
    pub fn new(room: u32) -> io::Result<Self> {
        let lines = (room as usize * 12).div_ceil(size_of::<Line>());
        Ok(Self(Mapping::anonymous(lines.max(1))?.on_huge_pages()))
    }

    #[inline(always)]
    fn home(&self, digest: Digest) -> usize {
        PinLines(&self.0).home(digest.place)
    }

    /// Every line, in the order in which they are tried for this digest.
    fn lines(&self, digest: Digest) -> impl Iterator<Item = &Line> + Clone {
        let (before, from) = self.0.split_at(self.home(digest));
        from.iter().chain(before)
    }

    pub fn find(&self, digest: Digest) -> Option<Pin<'_>> {
        self.search(digest, |it| it.state() != PinState::Void)
    }

    pub fn search(&self, digest: Digest, is_wanted: impl Fn(Pin) -> bool) -> Option<Pin<'_>> {
        for line in self.lines(digest) {
            let mut pins = line[..SLOTS].iter().map(read);
            let found = pins.find(|&it| it.matches(digest) && is_wanted(it));
            if found.is_some() || line[SLOTS].load(Acquire) == 0 {
                return found;
            }
        }
        None
    }

    /// Returns whether it made the pin. It does not if another worker has just made the flow's.
    pub fn insert(&self, digest: Digest, tag: MemberTag, state: PinState) -> bool {
        let word = digest.fingerprint() << FINGERPRINT_SHIFT
            | (state as u64) << STATE_SHIFT
            | u64::from(tag.0);
        let mut passed = 0;
        'lines: for line in self.lines(digest) {
            for slot in &line[..SLOTS] {
                let mut pin = read(slot);
                if pin.word == FREE {
                    match slot.compare_exchange(FREE, word, AcqRel, Acquire) {
                        Ok(_) => return true,
                        Err(theirs) => pin.word = theirs,
                    }
                }
                if pin.matches(digest) && pin.state() != PinState::Void {
                    break 'lines;
                }
            }
            line[SLOTS].fetch_add(1, AcqRel);
            passed += 1;
        }
        self.lines(digest).take(passed).for_each(count_one_less);
        false
    }

    /// Returns whether the pin was still as it was read.
    pub fn remove(&self, digest: Digest, pin: Pin) -> bool {
        let is_before = |line: &&Line| !line.as_ptr_range().contains(&std::ptr::from_ref(pin.slot));
        let is_removed = pin.replace(FREE);
        if is_removed {
            (self.lines(digest).take_while(is_before)).for_each(count_one_less);
        }
        is_removed
    }
}

#[inline(always)]
fn read(slot: &AtomicU64) -> Pin<'_> {
    let word = slot.load(Acquire);
    Pin { slot, word }
}

fn count_one_less(line: &Line) {
    line[SLOTS].fetch_add(u64::MAX, AcqRel);
}
