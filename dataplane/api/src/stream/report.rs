//! What an agent says.

use serde::{Deserialize, Serialize};

use super::{Destination, Proposal};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Mark {
    /// Hardware forwards by it.
    Offloaded,
    /// Hardware gives its packets to software.
    Trapped,
    /// Hardware does not have it.
    Failed,
}

/// A mark's `seq` is that of the last event that the agent has applied. The mark is passed over
/// if the route or bucket has changed since.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "report", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Report {
    /// These buckets have carried packets. `size` is the table's, as the agent knows it.
    Activity {
        table: u64,
        size: u32,
        buckets: Vec<u32>,
    },
    Accept(Proposal),
    /// The bucket stays, and counts as busy.
    Veto(Proposal),
    MarkRoute {
        seq: u64,
        to: Destination,
        mark: Mark,
    },
    /// Without `buckets`, the whole table.
    MarkBuckets {
        seq: u64,
        table: u64,
        buckets: Option<Vec<u32>>,
        mark: Mark,
    },
}
