//! Why a well-formed message changed nothing.

use holdfast_fpm::{NexthopId, RouteKey};
use thiserror::Error;

#[derive(Clone, Debug, PartialEq, Eq, Error)]
pub enum Refusal {
    #[error("resilient group {0} has no bucket count")]
    NoBucketCount(NexthopId),
    #[error("group {group} names member {member} twice")]
    DuplicateMember { group: NexthopId, member: NexthopId },
    #[error("group {group} would have group {member} as a member")]
    NestedGroup { group: NexthopId, member: NexthopId },
    #[error("group {group} would have blackhole {member} beside other members")]
    BlackholeMember { group: NexthopId, member: NexthopId },
    #[error("next hop {0} mixes fdb use with routing")]
    FdbMismatch(NexthopId),
    #[error("the delete of {} names no table, and several have that route", .0.destination)]
    AmbiguousDelete(RouteKey),
    #[error("{}", describe_full(.0))]
    Full(&'static str),
}

fn describe_full(what: &str) -> String {
    match what.strip_suffix("_limit") {
        Some(limit) => format!("the limit on {} is reached", limit.replace('_', " ")),
        None if what == "routing table" => {
            "256 routing tables are in use, which is the most".into()
        }
        None => format!("the {what} memory is full"),
    }
}

impl Refusal {
    pub const ROUTING_TABLES_FULL: Self = Self::Full("routing table");
    pub const ROUTES_LIMIT: Self = Self::Full("routes_limit");
    pub const NEXTHOPS_LIMIT: Self = Self::Full("nexthops_limit");
    pub const GROUPS_LIMIT: Self = Self::Full("groups_limit");
    pub const GROUP_MEMBERS_LIMIT: Self = Self::Full("group_members_limit");
    pub const BUCKET_MEMORY_LIMIT: Self = Self::Full("bucket_memory_limit");

    /// Every value of [`Self::cause`].
    pub const CAUSES: &[&str] = &[
        "no_bucket_count",
        "duplicate_member",
        "nested_group",
        "blackhole_member",
        "fdb_mismatch",
        "ambiguous_delete",
        "table_full",
        "routes_limit",
        "nexthops_limit",
        "groups_limit",
        "group_members_limit",
        "bucket_memory_limit",
    ];

    /// Whether it is for want of room in the bucket tables, which other updates may free.
    pub(crate) fn may_pass(&self) -> bool {
        matches!(
            self,
            Self::Full("bucket_memory_limit" | "bucket" | "next-hop")
        )
    }

    /// A fixed name for counters.
    pub fn cause(&self) -> &'static str {
        Self::CAUSES[match self {
            Self::NoBucketCount(_) => 0,
            Self::DuplicateMember { .. } => 1,
            Self::NestedGroup { .. } => 2,
            Self::BlackholeMember { .. } => 3,
            Self::FdbMismatch(_) => 4,
            Self::AmbiguousDelete(_) => 5,
            Self::Full(limit) if Self::CAUSES.contains(limit) => return limit,
            Self::Full(_) => 6,
        }]
    }
}
