//! A journal of what has changed, for a copy of the tables in hardware.
//!
//! The journal names things and holds no values: its reader looks them up before the next change.

use foldhash::HashSet;

use crate::{Destination, LeafId, NeighbourKey};

/// A bucket table's position in the writer's list.
pub(crate) type TableKey = usize;

/// Names a bucket table, and no later one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TableHandle {
    pub(crate) serial: u64,
    pub(crate) key: TableKey,
}

/// Names what routes share: a bucket table under one hash and MTU. Its table changes in a merge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LeafHandle {
    pub(crate) serial: u64,
    pub(crate) leaf: LeafId,
}

impl TableHandle {
    pub fn serial(self) -> u64 {
        self.serial
    }
}

impl LeafHandle {
    pub fn serial(self) -> u64 {
        self.serial
    }
}

/// An idle bucket that upkeep would move, and that stays until [`Fib::answer`] or its deadline.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Proposal {
    pub id: u64,
    pub table: TableHandle,
    pub index: u32,
}

#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Changes {
    /// Each key once, with whether it had a route before. A route that is sent again counts.
    pub routes: Vec<(Destination, bool)>,
    pub leaves: Vec<LeafHandle>,
    pub tables: HashSet<TableHandle>,
    /// The buckets that moved because they were idle, by their table's serial number and index.
    pub unforced: HashSet<(u64, u32)>,
    pub proposals: Vec<Proposal>,
    /// Buckets that moved because their proposal had no answer in time.
    pub unanswered: u64,
    pub neighbours: Vec<NeighbourKey>,
    pub interfaces: bool,
}
