//! How a worker chooses a packet's member in a bucket that is learning or has pins.
//!
//! Such a bucket has [`MemberIndex::HAS_PINS`] set, and one more word in a parallel array:
//!
//! ```text
//!      47         46        45          44      43      22 21       0
//! +----------+---------+----------+------------+----------+----------+
//! | TCP only | stalled | learning | SYN is new | previous |  owner   |
//! +----------+---------+----------+------------+----------+----------+
//! ```
//!
//! | the flow has | the bucket is | a SYN goes to | any other packet to |
//! |---|---|---|---|
//! | a pin | | the pin's member | the pin's member |
//! | no pin | not learning | the owner | the owner |
//! | no pin | learning | the owner, pinned | the previous member, pinned |
//! | no pin | learning, with no room | the previous member | the previous member |
//! | no pin | learning, its previous member down | the owner, pinned | the owner, pinned unless TCP |
//!
//! The last row lets a member that was down for a moment have its connections back: whatever began
//! meanwhile is pinned, so the rest must be its own.

use super::atomic::Ordering::*;
use super::layout::{MEMBERS, Shared};
use super::pins::{Digest, Pin, PinKey, PinState, Pinned};
use super::{MemberIndex, View};
use crate::Tick;

/// A hash of a member's content, which is the same in every bucket table and every process.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize,
)]
pub struct MemberTag(pub u32);

impl MemberTag {
    pub const NOBODY: Self = Self(0);

    /// With a member's index in a directory, and with the start of that in `member_tags`.
    pub(super) fn with(self, index: u32) -> u64 {
        u64::from(self.0) | u64::from(index) << 32
    }
}

/// What a packet says about its flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PacketKind {
    /// Without ACK.
    Syn,
    Fin,
    Reset,
    /// Any other TCP segment.
    Segment,
    /// Of another protocol, or a fragment.
    Datagram,
    /// An ICMP error, or a question. It follows the flow's pin, and changes nothing.
    Passive {
        is_tcp: bool,
    },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct HandoverWord(pub(super) u64);

impl HandoverWord {
    pub const MEMBER_BITS: u32 = MEMBERS.ilog2();
    /// The route hashes the source and the ports, so a SYN proves that its flow is new.
    pub(crate) const SYN_IS_NEW: u64 = 1 << (2 * Self::MEMBER_BITS);
    pub const LEARNING: u64 = Self::SYN_IS_NEW << 1;
    /// Workers set it when a flow goes without its pin.
    const STALLED: u64 = Self::SYN_IS_NEW << 2;
    pub const TCP_ONLY: u64 = Self::SYN_IS_NEW << 3;

    pub(crate) fn new(owner: MemberIndex, previous: Option<MemberIndex>, flags: u64) -> Self {
        let previous = previous.map_or(0, |it| u64::from(it.0));
        Self(u64::from(owner.0) | previous << Self::MEMBER_BITS | flags)
    }

    #[inline(always)]
    fn has(self, flag: u64) -> bool {
        self.0 & flag != 0
    }

    #[inline(always)]
    fn owner(self) -> MemberIndex {
        MemberIndex(self.0 as u32 % MEMBERS as u32)
    }

    /// Member 0 if it is down. It stays after learning, since most pins name it.
    #[inline(always)]
    fn previous(self) -> MemberIndex {
        MemberIndex((self.0 >> Self::MEMBER_BITS) as u32 % MEMBERS as u32)
    }
}

impl View<'_> {
    /// The member that a flow is pinned to, if its bucket looks for pins.
    pub fn pinned_member(&self, bucket: u32, key: &PinKey) -> Option<MemberIndex> {
        let (shared, pins) = (self.shared, &self.shared.pins);
        let pin = pins.find(pins.digest(key));
        let pin =
            pin.filter(|_| shared.buckets.array().get(bucket) & MemberIndex::HAS_PINS != 0)?;
        self.member_named(
            HandoverWord(shared.handovers.array().get(bucket)),
            pin.tag(),
        )
    }

    /// The member for a packet in a bucket that has [`MemberIndex::HAS_PINS`]. `bucket` is the
    /// index in the whole array, and `digest` is that of `key`.
    #[inline]
    pub fn choose_by_pin(
        &self,
        bucket: u32,
        (digest, key): (Digest, impl Fn() -> PinKey),
        kind: PacketKind,
        now: Tick,
    ) -> MemberIndex {
        use PacketKind::*;
        let (pins, shared_word) = (&self.shared.pins, self.shared.handovers.array().at(bucket));
        // A turn is repeated only if another thread has changed this flow's pin or this bucket.
        loop {
            let word = HandoverWord(shared_word.load(Acquire));
            let is_tcp = !matches!(kind, Datagram | Passive { is_tcp: false });
            if word.has(HandoverWord::TCP_ONLY) && !is_tcp {
                return word.owner();
            }
            let is_new = kind == Syn && word.has(HandoverWord::SYN_IS_NEW);
            if let Some(pin) = pins.find(digest) {
                match self.follow(word, pin, kind, is_new) {
                    Some(member) => return member,
                    None if !matches!(kind, Passive { .. }) => continue,
                    None => {}
                }
            }
            if !word.has(HandoverWord::LEARNING) {
                return word.owner();
            }
            let previous = Some(word.previous()).filter(|it| it.0 != 0);
            let unpinned = previous.unwrap_or(word.owner());
            let (member, state) = match kind {
                Passive { .. } | Reset => return unpinned,
                Segment | Fin if previous.is_none() => return unpinned,
                Syn if is_new => (word.owner(), PinState::HalfOpen),
                Syn => (unpinned, PinState::HalfOpen),
                Fin => (unpinned, PinState::Closed),
                Segment | Datagram => (unpinned, PinState::Open),
            };
            match pins.make(key(), self.tag_of(member), state, now) {
                Pinned::Made => return member,
                Pinned::Already => {}
                // The writer cannot end the learning once this is set.
                Pinned::NoRoom => {
                    let stalled = word.0 | HandoverWord::STALLED;
                    if (shared_word.compare_exchange(word.0, stalled, AcqRel, Acquire)).is_ok() {
                        return unpinned;
                    }
                }
            }
        }
    }

    /// Notes the packet in its pin. `None` if the pin no longer counts, or has changed meanwhile.
    fn follow(
        &self,
        word: HandoverWord,
        pin: Pin,
        kind: PacketKind,
        is_new: bool,
    ) -> Option<MemberIndex> {
        use {PacketKind::*, PinState::*};
        let member = self.member_named(word, pin.tag());
        let state = match (pin.state(), kind) {
            (_, Passive { .. }) => return member,
            _ if member.is_none() => Void,
            (Closed, Syn) if is_new => Void,
            (HalfOpen, Syn | Reset) => HalfOpen,
            (_, Fin | Reset) => Closed,
            (HalfOpen, _) => Open,
            (same, _) => same,
        };
        let is_noted = state == pin.state() && pin.is_seen() || self.shared.pins.change(pin, state);
        member.filter(|_| is_noted && state != Void)
    }

    #[inline(always)]
    fn tag_of(&self, member: MemberIndex) -> MemberTag {
        MemberTag(self.shared.member_tags.array().get(member.0) as u32)
    }

    /// The live member with this tag, in the bucket's table.
    #[inline]
    fn member_named(&self, word: HandoverWord, tag: MemberTag) -> Option<MemberIndex> {
        let mut likely = [word.previous(), word.owner()].into_iter();
        (likely.find(|&it| self.tag_of(it) == tag))
            .or_else(|| self.search_directory(word.owner(), tag))
    }

    #[inline(never)]
    fn search_directory(&self, owner: MemberIndex, tag: MemberTag) -> Option<MemberIndex> {
        let start = self.shared.member_tags.array().get(owner.0) >> 32;
        let entries = self.shared.directories.get(start as usize..)?.iter();
        let mut entries = entries.map(|it| it.load(Relaxed)).take_while(|&it| it != 0);
        let found = entries.find(|&entry| entry as u32 == tag.0)?;
        Some(MemberIndex((found >> 32) as u32))
    }
}

impl Shared {
    /// Has the workers look for pins in a bucket. A stall that they have reported stays.
    pub fn set_handover(&self, bucket: usize, new: HandoverWord) {
        let (word, bucket) = (&self.handovers[bucket], &self.buckets[bucket]);
        let goes_on =
            new.has(HandoverWord::LEARNING) && bucket.load(Relaxed) & MemberIndex::HAS_PINS != 0;
        let kept = if goes_on { HandoverWord::STALLED } else { 0 };
        let mut old = word.load(Relaxed);
        while let Err(newer) = word.compare_exchange(old, new.0 | old & kept, AcqRel, Relaxed) {
            old = newer;
        }
        bucket.store(new.owner().0 | MemberIndex::HAS_PINS, Release);
    }

    /// Whether a flow has gone without its pin since the last call. If none has and `may_end`, the
    /// workers stop learning in the same step.
    pub fn take_stall(&self, bucket: usize, may_end: bool) -> bool {
        let word = &self.handovers[bucket];
        loop {
            let old = word.load(Acquire);
            let has_stalled = old & HandoverWord::STALLED != 0;
            let new = match has_stalled {
                true => old & !HandoverWord::STALLED,
                false if may_end => old & !HandoverWord::LEARNING,
                false => return false,
            };
            if word.compare_exchange(old, new, AcqRel, Relaxed).is_ok() {
                return has_stalled;
            }
        }
    }
}
