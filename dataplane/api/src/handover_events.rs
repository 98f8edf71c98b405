//! What a watcher is told of drains and handovers.

use holdfast_fpm::RouteKey;
use serde::{Deserialize, Serialize};

use crate::handover::{DrainInfo, DrainOrder, TableHandover};
use crate::nexthops::MemberInfo;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
#[non_exhaustive]
#[allow(clippy::large_enum_variant, reason = "events are few")]
pub enum HandoverEvent {
    /// A drain is new, or its state has changed.
    Drain(DrainInfo),
    Undrain(DrainOrder),
    /// A member's state has changed.
    Member(MemberChange),
    /// A table's phase has changed.
    Handover(PhaseChange),
}

records! {
    pub struct MemberChange {
        /// As in [`BucketTableInfo`](crate::BucketTableInfo).
        pub table: u64,
        /// One of the table's routes, if one is known.
        pub route: Option<RouteKey>,
        pub member: MemberInfo,
    }

    pub struct PhaseChange {
        pub table: u64,
        pub route: Option<RouteKey>,
        pub handover: TableHandover,
    }
}
