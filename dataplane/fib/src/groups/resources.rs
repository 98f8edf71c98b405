//! The memory, adjacencies, clock and journals that all tables share.

use std::time::Duration;

use foldhash::HashSet;

use super::balance::Cause;
use super::member::Member;
use super::table::TableHeader;
use crate::adjacencies::{Adjacencies, AdjacencyId};
use crate::changes::TableKey;
use crate::members::{Drains, MemberNames};
use crate::shared::Store;
use crate::{Changes, Limits, MemberIndex, NextHop, Refusal, Tick, Time};

/// Buckets that changed member, by cause.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Migrations {
    pub member_lost: u64,
    pub idle: u64,
    pub unbalanced_timer: u64,
    pub operator: u64,
    /// Busy ones, whose flows stayed.
    pub handover: u64,
    /// Busy ones, in `consistent` mode without handover.
    pub consistent: u64,
}

impl Migrations {
    pub(super) fn count(&mut self, cause: Cause) {
        *match cause {
            Cause::MemberLost => &mut self.member_lost,
            Cause::Idle => &mut self.idle,
            Cause::UnbalancedTimer => &mut self.unbalanced_timer,
            Cause::Operator => &mut self.operator,
            Cause::Handover => &mut self.handover,
            Cause::Consistent => &mut self.consistent,
        } += 1;
    }
}

/// Handovers that have stalled, and those of them that the unbalanced timer has ended.
#[derive(Clone, Copy, Default)]
pub(crate) struct Stalls {
    pub begun: u64,
    pub cut_short: u64,
}

pub(crate) struct Resources {
    pub store: Store,
    pub adjacencies: Adjacencies,
    pub migrations: Migrations,
    pub stalls: Stalls,
    pub drains: Drains,
    pub names: MemberNames,
    /// The number of the latest census of the pins.
    pub census: u64,
    /// See [`MOST_AWAITING`](super::handover::MOST_AWAITING).
    pub awaiting: u32,
    pub now: Time,
    /// That of `now`.
    pub tick: Tick,
    pub limits: Limits,
    /// The tables that have changed or gone since they were last saved, if they are being saved.
    pub touched: Option<HashSet<TableKey>>,
    /// Some of them have begun to learn. The pins that this makes need the table to be saved.
    pub has_urgent_changes: bool,
    /// The journal, if somebody watches.
    pub changes: Option<Changes>,
    /// How long an idle bucket waits for consent to move, if it needs any.
    pub patience: Option<Duration>,
    pub(super) proposals: u64,
}

impl Resources {
    pub(super) fn touch(&mut self, table: TableKey) {
        if let Some(touched) = &mut self.touched {
            touched.insert(table);
        }
    }

    /// For a change to the table's buckets or members.
    pub(super) fn touch_table(&mut self, header: TableHeader) {
        self.touch(header.key);
        if let Some(changes) = &mut self.changes {
            changes.tables.insert(header.handle());
        }
    }

    pub(super) fn check_room(&self, members: usize) -> Result<(), Refusal> {
        if self.store.members.available() < members
            || self.store.adjacencies.available() < members
            || self.store.leaves.available() == 0
        {
            return Err(Refusal::Full("next-hop"));
        }
        Ok(())
    }

    /// Whether half of `bucket-memory` is in use.
    pub fn are_buckets_scarce(&self) -> bool {
        2 * u64::from(self.store.buckets.in_use()) * Limits::BYTES_A_BUCKET
            > self.limits.bucket_memory
    }

    /// Whether `bucket-memory` allows another table of this size.
    pub(super) fn has_buckets(&self, size: u32) -> bool {
        let buckets = u64::from(self.store.buckets.in_use() + size);
        size == 1 || buckets * Limits::BYTES_A_BUCKET <= self.limits.bucket_memory
    }

    pub(super) fn take_buckets(&mut self, size: u32) -> Result<u32, Refusal> {
        if !self.has_buckets(size) {
            return Err(Refusal::BUCKET_MEMORY_LIMIT);
        }
        self.store.buckets.take(size).ok_or(Refusal::Full("bucket"))
    }

    pub(super) fn add_member(
        &mut self,
        next_hop: &NextHop,
        table: TableKey,
    ) -> (AdjacencyId, MemberIndex) {
        let index = MemberIndex(self.store.members.take().expect("check_room came first"));
        (
            self.adjacencies
                .attach(&mut self.store, index, next_hop, table),
            index,
        )
    }

    pub(super) fn remove_member(&mut self, member: &Member) {
        let store = &mut self.store;
        self.adjacencies
            .detach(store, member.adjacency, member.index);
    }
}
