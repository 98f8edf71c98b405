//! Upkeep of one bucket table: buckets go from members with too many to members with too few.
//!
//! Without handover the result is that of Linux's resilient groups, bucket for bucket.

use std::time::Duration;

use super::table::VACANT;
use super::vetting::Asked;
use super::{BucketTable, Resources};
use crate::{Tick, Time};

pub const MIN_UPKEEP_INTERVAL: Duration = Duration::from_millis(500);

/// Why a bucket changes its owner.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    MemberLost,
    Idle,
    UnbalancedTimer,
    Operator,
    Handover,
    Consistent,
}

/// Which buckets one pass over the table may take.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pass {
    /// Those that a member holds in place of one that is away.
    Borrowed,
    AsInLinux,
    Any,
}

/// One upkeep, over its passes.
struct Balancing<'a> {
    /// The members that have too few buckets. The last is served first.
    short: Vec<u16>,
    /// What lets busy buckets move, if anything does.
    force: Option<Cause>,
    /// By member, the buckets that open proposals would take from it or give to it. It is empty
    /// unless idle buckets need consent.
    promised: Vec<u32>,
    asked: &'a Asked,
    /// Of the busy buckets that should move.
    oldest_stamp: Tick,
}

impl Balancing<'_> {
    fn promised(&self, member: u16) -> u32 {
        *self.promised.get(usize::from(member)).unwrap_or(&0)
    }
}

impl BucketTable {
    /// Gives a bucket to another member.
    #[inline]
    pub fn migrate(&mut self, resources: &mut Resources, index: usize, to: u16, cause: Cause) {
        resources.migrations.count(cause);
        if let Some(changes) = &mut resources.changes {
            let bucket = (self.header.serial, index as u32);
            match cause {
                Cause::Idle => changes.unforced.insert(bucket),
                _ => changes.unforced.remove(&bucket),
            };
        }
        // The replace step has done this, once for all its buckets.
        if cause != Cause::MemberLost {
            resources.touch_table(self.header);
        }
        let keeps_flows = self.hands_over() && self.note_move(resources, index, to, cause);
        if let Some(old) = self.members.get_mut(usize::from(self.owners[index])) {
            old.held -= 1;
        }
        self.members[usize::from(to)].held += 1;
        self.owners[index] = to;
        self.migrated[index] = resources.tick;
        // It is idle until a packet uses it. In this order, one that reaches the new member does.
        if !keeps_flows {
            self.set_stamp(resources, index, Tick::NEVER);
        }
        self.publish(resources, index);
    }

    /// Moves a bucket whether or not it is busy: by handover, if the table has that.
    pub(super) fn reassign(&mut self, resources: &mut Resources, index: usize, to: u16) {
        // Hardware may have seen packets that no worker has.
        let is_busy = self.stamp(resources, index) >= self.busy_from(resources.now)
            || resources.patience.is_some();
        let cause = match self.owners[index] {
            VACANT => Cause::MemberLost,
            _ if !is_busy => Cause::Idle,
            _ if self.hands_over() => Cause::Handover,
            _ => Cause::Consistent,
        };
        self.migrate(resources, index, to, cause);
    }

    /// Moves the buckets that may move to members that have too few, the last member first.
    pub fn upkeep(&mut self, resources: &mut Resources, by_operator: bool) {
        let (now, asked) = (resources.now, std::mem::take(&mut self.asked));
        self.return_homes(resources);

        let since = self.unbalanced_since.unwrap_or(now);
        let (idle_timer, patience) = (self.settings.idle_timer, self.settings.unbalanced_timer);
        let forced_at = (!patience.value.is_zero()).then(|| since + patience.value);
        let force = match forced_at.is_some_and(|forced_at| now > forced_at) {
            true => Some(Cause::UnbalancedTimer),
            false => by_operator.then_some(Cause::Operator),
        };
        // With no idle timer no bucket is ever busy, so a veto could not hold.
        let asks = resources.patience.is_some() && force.is_none() && !idle_timer.value.is_zero();
        let members = self.members.iter().zip(0..);
        let short = members.filter(|(it, _)| it.held < it.wanted);
        let mut balancing = Balancing {
            short: short.map(|(_, position)| position).collect(),
            force,
            promised: vec![0; if asks { self.members.len() } else { 0 }],
            asked: &asked,
            oldest_stamp: now.tick(),
        };
        let has_surplus = self.members.iter().any(|it| it.held > it.wanted);
        let passes: &[_] = match self.hands_over() && has_surplus {
            true => &[Pass::Borrowed, Pass::AsInLinux, Pass::Any],
            false => &[Pass::AsInLinux],
        };
        for &pass in passes {
            self.balance(resources, &mut balancing, pass);
        }
        let is_balanced = balancing.short.is_empty() && self.asked.is_empty();
        self.unbalanced_since = (!is_balanced).then_some(since);
        self.review_learning(resources, &asked);

        let idle_at = balancing.oldest_stamp.end() + idle_timer.value;
        let due = forced_at.map_or(idle_at, |forced_at| forced_at.min(idle_at));
        let is_waiting = !self.asked.is_empty() || self.is_handing_over();
        self.next_upkeep = Time::max(
            if is_waiting { now } else { due },
            now + MIN_UPKEEP_INTERVAL,
        );
    }

    fn balance(&mut self, resources: &mut Resources, state: &mut Balancing, pass: Pass) {
        let busy_from = self.busy_from(resources.now);
        for index in 0..self.size() {
            let Some(&taker) = state.short.last() else {
                break;
            };
            let giver = self.owners[index];
            let owner = self.members.get(usize::from(giver));
            if owner.is_some_and(|it| it.held <= it.wanted + state.promised(giver)) {
                continue;
            }
            let stamp = self.stamp(resources, index);
            match (pass, state.force) {
                (Pass::Borrowed, _) if giver == VACANT => continue,
                (Pass::Borrowed, _) if self.handovers.homes.get(index).is_none() => continue,
                (Pass::Any, _) if self.asked.contains_key(&(index as u32)) => continue,
                (Pass::Borrowed | Pass::Any, _) => self.reassign(resources, index, taker),
                _ if giver == VACANT => self.migrate(resources, index, taker, Cause::MemberLost),
                _ if stamp < busy_from => self.move_idle(resources, state, index, taker),
                (_, Some(cause)) if !self.hands_over() => {
                    self.migrate(resources, index, taker, cause);
                }
                _ => state.oldest_stamp = state.oldest_stamp.min(stamp),
            }
            let member = &self.members[usize::from(taker)];
            if member.held + state.promised(taker) >= member.wanted {
                state.short.pop();
            }
        }
    }

    fn move_idle(
        &mut self,
        resources: &mut Resources,
        state: &mut Balancing,
        index: usize,
        to: u16,
    ) {
        if !state.promised.is_empty() && !self.has_consent(resources, index as u32, state.asked) {
            state.promised[usize::from(self.owners[index])] += 1;
            state.promised[usize::from(to)] += 1;
            return;
        }
        self.migrate(resources, index, to, Cause::Idle);
        if state.force.is_some() && resources.patience.is_some() {
            self.note_forced(resources, index);
        }
    }

    /// Tells hardware that the bucket has moved without its consent.
    pub(super) fn note_forced(&self, resources: &mut Resources, index: usize) {
        if let Some(changes) = &mut resources.changes {
            changes.unforced.remove(&(self.header.serial, index as u32));
        }
    }
}
