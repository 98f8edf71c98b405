//! Handover: a busy bucket changes its owner at once, and its flows stay where they are.
//!
//! ```text
//!            moves while busy        one idle timer with no stall       its last pin goes
//! (plain) ----------------> learning ----------------------------> pins only ------------> (plain)
//! ```
//!
//! Say that bucket 7 goes from A to B at 0 s, with an idle timer of 120 s. Until 120 s the workers
//! pin each new connection to B, and each other flow to A. Then every flow of A's that is alive has
//! been seen, so a flow with no pin must be B's, and the pins to B go. A flow of A's that last sends
//! at 200 s loses its pin at 320 s, and the bucket is plain again.
//!
//! The workers' half is `shared::handover`, and `census` removes the pins.

use foldhash::HashMap;

use super::balance::Cause;
use super::homes::Homes;
use super::member::Member;
use super::table::overlap;
use super::vetting::Asked;
use super::{BucketTable, Resources};
use crate::shared::{Garbage, HandoverWord, MemberTag};
use crate::{Handover, Tick, Time};

/// Of the buckets that lose their owner between two upkeeps, this many wait for it to return. That
/// bounds the time and memory of a great failure. The rest are handed over when it does return.
pub const MOST_AWAITING: u32 = 1 << 18;

#[derive(Clone, Copy)]
pub struct Learning {
    pub since: Time,
    pub until: Time,
    /// Some flow has gone without its pin.
    pub has_stalled: bool,
}

/// A bucket in which the workers look for pins.
#[derive(Clone, Copy, Default)]
pub struct PinnedBucket {
    /// It may be down, or gone from the table. It then has no say, unless it returns in time.
    pub previous: MemberTag,
    pub learning: Option<Learning>,
    /// As of the last census.
    pub pins: u32,
}

#[derive(Default)]
pub struct Handovers {
    pub buckets: HashMap<u32, PinnedBucket>,
    pub homes: Homes,
    /// The first census that is sure to see every pin that the table's routes have.
    pub census_due: u64,
    /// Whether the workers know the present members, and the memory for that.
    directory: Option<Option<Garbage>>,
}

impl Handovers {
    #[inline]
    pub fn get(&self, index: usize) -> Option<&PinnedBucket> {
        (!self.buckets.is_empty()).then(|| self.buckets.get(&(index as u32)))?
    }

    #[inline]
    pub fn learning(&self, index: usize) -> Option<(MemberTag, Learning)> {
        let bucket = self.get(index)?;
        Some((bucket.previous, bucket.learning?))
    }

    /// A copy for a table of `size` buckets.
    pub fn resized(&self, old_size: usize, size: usize) -> Self {
        let copies = self.buckets.iter().flat_map(|(&index, &bucket)| {
            overlap(index as usize, old_size, size).map(move |index| (index as u32, bucket))
        });
        Self {
            buckets: copies.collect(),
            homes: self.homes.resized(size),
            census_due: self.census_due,
            directory: None,
        }
    }

    pub fn retire_directory(&mut self, resources: &mut Resources) {
        if let Some(memory) = self.directory.take().flatten() {
            resources.store.retire(memory);
        }
    }
}

impl BucketTable {
    pub fn hands_over(&self) -> bool {
        self.settings.handover.value != Handover::Off
    }

    /// Whether it needs upkeep even when it is balanced.
    pub fn is_handing_over(&self) -> bool {
        !self.handovers.buckets.is_empty() || self.has_withdrawn_members()
    }

    /// The position of the member that a learning bucket's old flows are on, if that is live.
    pub fn previous(&self, index: usize) -> Option<u16> {
        self.live_member(self.handovers.learning(index)?.0)
    }

    /// The position of the member that has the bucket's flows, but for those that are pinned.
    pub fn incumbent(&self, index: usize) -> u16 {
        self.previous(index).unwrap_or(self.owners[index])
    }

    /// By member, how many buckets are learning its flows.
    pub fn learning_from(&self) -> Vec<u32> {
        let mut counts = vec![0; self.members.len()];
        let buckets = self.handovers.buckets.keys();
        for previous in buckets.filter_map(|&index| self.previous(index as usize)) {
            counts[usize::from(previous)] += 1;
        }
        counts
    }

    /// For a change of members or settings. The caller then publishes every bucket.
    pub(super) fn restart_handovers(&mut self, resources: &mut Resources) {
        self.handovers.retire_directory(resources);
        self.handovers.census_due = resources.census + 1;
        // With handover turned off, learning still runs to its end, so that no flow moves.
        if !self.hands_over() {
            self.handovers.homes = Homes::default();
        }
        for member in self.members.iter_mut().filter(|it| !it.live) {
            member.pins = None;
        }
    }

    fn begin_learning(&mut self, resources: &mut Resources, index: usize, previous: MemberTag) {
        let bucket = self.handovers.buckets.entry(index as u32).or_default();
        if bucket.learning.is_none() {
            resources.has_urgent_changes = true;
            bucket.previous = previous;
            bucket.learning = Some(Learning {
                since: resources.now,
                until: resources.now + self.settings.idle_timer.value,
                has_stalled: false,
            });
        }
    }

    /// The caller publishes the bucket.
    fn end_learning(&mut self, resources: &mut Resources, index: usize) {
        if let Some(bucket) = self.handovers.buckets.get_mut(&(index as u32)) {
            bucket.learning = None;
            self.handovers.census_due = resources.census + 1;
            resources.touch_table(self.header);
        }
    }

    /// The member will ask for this bucket when it returns, unless it only stood in for another.
    #[inline]
    fn remember_home(&mut self, index: usize, member: MemberTag, busy_from: Tick) {
        let stood_in = self.migrated[index] >= busy_from;
        if self.handovers.homes.get(index).is_none() || !stood_in {
            self.handovers.homes.set(index, self.size(), member);
        }
    }

    /// For a bucket whose owner is down or gone. New flows are pinned, in case it returns.
    #[inline]
    pub(super) fn note_loss(
        &mut self,
        resources: &mut Resources,
        (index, owner): (usize, MemberTag),
        busy_from: Tick,
    ) {
        if self.hands_over() {
            self.remember_home(index, owner, busy_from);
            if self.stamp(resources, index) >= busy_from && resources.awaiting < MOST_AWAITING {
                resources.awaiting += 1;
                self.begin_learning(resources, index, owner);
            }
        }
    }

    /// Comes before a bucket moves. Returns whether it has flows to keep.
    #[inline]
    pub(super) fn note_move(
        &mut self,
        resources: &mut Resources,
        index: usize,
        to: u16,
        cause: Cause,
    ) -> bool {
        if let Some(&Member { tag, serves, .. }) = self.members.get(usize::from(self.owners[index]))
        {
            if !serves {
                self.remember_home(index, tag, self.busy_from(resources.now));
            }
            if cause == Cause::Handover {
                self.begin_learning(resources, index, tag);
            }
        }
        let heir = self.members[usize::from(to)].tag;
        if self.handovers.homes.get(index) == Some(heir) {
            self.handovers.homes.clear(index);
        }
        if self
            .handovers
            .learning(index)
            .is_some_and(|it| it.0 == heir)
        {
            self.end_learning(resources, index);
        }
        self.handovers.get(index).is_some()
    }

    /// A member that has returned takes the buckets that it had, before any others.
    pub(super) fn return_homes(&mut self, resources: &mut Resources) {
        let is_short = |member: &Member| member.held < member.wanted;
        if self.handovers.homes.is_empty() || !self.members.iter().any(is_short) {
            return;
        }
        let short = self.members.iter().zip(0..).filter(|it| is_short(it.0));
        let short: HashMap<_, u16> = short.map(|(it, at)| (it.tag, at)).collect();
        for index in 0..self.size() {
            if let Some(&home) = self
                .handovers
                .homes
                .get(index)
                .and_then(|it| short.get(&it))
                && is_short(&self.members[usize::from(home)])
                && self.owners[index] != home
            {
                self.reassign(resources, index, home);
            }
        }
        self.handovers.homes.shrink();
    }

    /// For a flow that went without its pin, or that only hardware saw.
    pub fn note_stall(&mut self, resources: &mut Resources, index: usize) {
        if self.handovers.learning(index).is_none() {
            return;
        }
        // The owner now has flows that are not pinned, so the member that is away cannot have the rest.
        if self.previous(index).is_none() {
            self.end_learning(resources, index);
            return self.publish(resources, index);
        }
        let bucket = self.handovers.buckets.get_mut(&(index as u32));
        if let Some(learning) = bucket.and_then(|it| it.learning.as_mut()) {
            resources.stalls.begun += u64::from(!learning.has_stalled);
            learning.has_stalled = true;
            learning.until = resources.now + self.settings.idle_timer.value;
        }
    }

    /// Comes before a change or a copy, to which it matters who has the flows that found no pin.
    pub(super) fn collect_stalls(&mut self, resources: &mut Resources) {
        for index in Vec::from_iter(self.handovers.buckets.keys().map(|&it| it as usize)) {
            if (resources.store.shared).take_stall(self.base as usize + index, false) {
                self.note_stall(resources, index);
            }
        }
    }

    /// Starts learning again where it has stalled, and ends it where its time is up.
    pub(super) fn review_learning(&mut self, resources: &mut Resources, asked: &Asked) {
        let (now, patience) = (resources.now, self.settings.unbalanced_timer.value);
        let learning = self.handovers.buckets.iter();
        let learning = learning.filter_map(|(&index, it)| Some((index as usize, it.learning?)));
        for (index, learning) in Vec::from_iter(learning) {
            let is_cut_short =
                learning.has_stalled && !patience.is_zero() && now > learning.since + patience;
            // Hardware sends the bucket to its previous member until now, and may know of flows.
            let may_end = !is_cut_short
                && now > learning.until
                && (self.incumbent(index) == self.owners[index]
                    || self.has_consent(resources, index as u32, asked));
            let bucket = self.base as usize + index;
            if resources.store.shared.take_stall(bucket, may_end) && !is_cut_short {
                self.note_stall(resources, index);
            } else if may_end || is_cut_short {
                resources.stalls.cut_short += u64::from(is_cut_short);
                self.note_forced(resources, index);
                self.end_learning(resources, index);
                self.publish(resources, index);
            }
        }
    }

    /// For routes that come from `from`: their pins must be found here too, and their flows that
    /// have none must have the time to be seen.
    pub(super) fn take_in(&mut self, resources: &mut Resources, from: &Self) {
        if !self.is_handing_over() && !from.is_handing_over() {
            return;
        }
        let (survivors, busy_from) = (from.survivors_in(self), from.busy_from(resources.now));
        for (member, heir) in from.members.iter().zip(&survivors) {
            if let Some(heir) = heir.map(|at| &mut self.members[usize::from(at)]) {
                heir.pins = heir.pins.max(member.pins);
                if let Some(until) = &mut heir.withdrawn_until {
                    let latest = resources.now + self.settings.drain_timer.value;
                    *until = member.withdrawn_until.unwrap_or(latest).max(*until);
                }
            }
        }
        for old in 0..from.size() {
            let has_pins = from.handovers.get(old).is_some();
            if !has_pins && from.stamp(resources, old) < busy_from {
                continue;
            }
            for index in overlap(old, from.size(), self.size()) {
                let away = |table: &Self, index| table.handovers.learning(index).map(|it| it.0);
                if survivors[usize::from(from.incumbent(old))].is_some()
                    && self.previous(index).is_none()
                    && away(self, index) != away(from, old)
                {
                    self.end_learning(resources, index);
                }
                if has_pins || self.handovers.get(index).is_some() {
                    let bucket = self.handovers.buckets.entry(index as u32).or_default();
                    if let Some(learning) = &mut bucket.learning {
                        learning.until = resources.now + self.settings.idle_timer.value;
                    }
                    self.publish(resources, index);
                }
            }
        }
        self.handovers.census_due = resources.census + 1;
        resources.touch_table(self.header);
    }

    pub(super) fn publish_handover(&mut self, resources: &mut Resources, index: usize) {
        let bucket = self.handovers.buckets[&(index as u32)];
        if self.handovers.directory.is_none() {
            let live = self.members.iter().filter(|it| it.live);
            let live = Vec::from_iter(live.map(|it| (it.tag, it.index)));
            self.handovers.directory = Some(resources.store.write_directory(&live));
            resources.store.pins.provide_first();
        }
        let (owner, previous) = (self.owners[index], self.live_member(bucket.previous));
        if bucket.learning.is_some() {
            for at in [owner].into_iter().chain(previous) {
                self.members[usize::from(at)].pins.get_or_insert(0);
            }
        }
        let flags = [
            (bucket.learning.is_some(), HandoverWord::LEARNING),
            (self.settings.syn_is_new(), HandoverWord::SYN_IS_NEW),
            (
                self.settings.handover.value == Handover::Tcp,
                HandoverWord::TCP_ONLY,
            ),
        ];
        let flags = flags.into_iter().filter(|it| it.0).map(|it| it.1).sum();
        let index_of = |at: u16| self.members[usize::from(at)].index;
        let word = HandoverWord::new(index_of(owner), previous.map(index_of), flags);
        (resources.store.shared).set_handover(self.base as usize + index, word);
    }
}
