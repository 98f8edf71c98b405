//! The memory, adjacencies, clock and journals that all tables share.

use std::time::Duration;

use foldhash::HashSet;

use super::table::{Label, Member};
use super::{Spec, TableKey};
use crate::adjacency::{Adjacencies, AdjacencyId};
use crate::shared::Store;
use crate::{Changes, HopId, Limits, Refusal, Time, Way};

/// Buckets that changed member, by cause.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Migrations {
    pub member_lost: u64,
    pub idle: u64,
    pub unbalanced_timer: u64,
    pub operator: u64,
}

pub(crate) struct Backing {
    pub store: Store,
    pub adjacencies: Adjacencies,
    pub migrations: Migrations,
    pub now: Time,
    pub limits: Limits,
    /// The tables that have changed or gone since they were last saved, if they are being saved.
    pub touched: Option<HashSet<TableKey>>,
    /// The journal, if somebody watches.
    pub changes: Option<Changes>,
    /// How long an idle bucket waits for consent to move, if it needs any.
    pub patience: Option<Duration>,
    pub(super) proposals: u64,
}

impl Backing {
    pub(super) fn touch(&mut self, table: TableKey) {
        if let Some(touched) = &mut self.touched {
            touched.insert(table);
        }
    }

    /// For a change to the table's buckets or members.
    pub(super) fn touch_table(&mut self, label: Label) {
        self.touch(label.key);
        if let Some(changes) = &mut self.changes {
            changes.tables.insert(label.handle());
        }
    }

    pub(super) fn check_room(&self, spec: &Spec) -> Result<(), Refusal> {
        if self.store.hops.available() < spec.members.len() || self.store.sets.available() == 0 {
            return Err(Refusal::Full("next-hop"));
        }
        Ok(())
    }

    pub(super) fn take_buckets(&mut self, size: u32) -> Result<u32, Refusal> {
        let buckets = u64::from(self.store.buckets.in_use() + size);
        if size > 1 && buckets * Limits::BYTES_A_BUCKET > self.limits.bucket_memory {
            return Err(Refusal::BUCKET_MEMORY_LIMIT);
        }
        self.store.buckets.take(size).ok_or(Refusal::Full("bucket"))
    }

    pub(super) fn new_hop(&mut self, way: &Way, table: TableKey) -> (AdjacencyId, HopId) {
        let hop = HopId(self.store.hops.take().expect("check_room came first"));
        (
            self.adjacencies.attach(&mut self.store, hop, way, table),
            hop,
        )
    }

    pub(super) fn free_hop(&mut self, member: &Member) {
        let store = &mut self.store;
        self.adjacencies.detach(store, member.adjacency, member.hop);
    }
}
