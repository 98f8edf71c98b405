//! Next-hop objects, bucket tables and their buckets. Times are in seconds.

use std::collections::BTreeMap;

use holdfast_fpm::{Family, GroupMember, NexthopId, Protocol};
use serde::{Deserialize, Serialize};

use crate::handover::{BucketHandover, TableHandover};
use crate::path::PathInfo;
use crate::stream::Mark;

/// Where a bucket table's setting came from.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Origin {
    #[default]
    Default,
    /// The configuration's global policy.
    Global,
    /// The configuration's policy for this prefix.
    Prefix(ipnet::IpNet),
    /// The group's own FPM message.
    Group,
}

records! {
    pub struct NexthopInfo {
        pub id: NexthopId,
        pub protocol: Protocol,
        pub family: Option<Family>,
        pub fdb: bool,
        pub blackhole: bool,
        pub path: Option<PathInfo>,
        /// Empty unless this is a group.
        pub group: Vec<GroupMember>,
        /// Set if the group arrived as resilient.
        pub resilient: Option<ResilientArgs>,
        /// A group that waits for a member's definition.
        pub held: bool,
        /// The bucket tables behind this id, oldest first.
        pub tables: Vec<BucketTableInfo>,
    }

    pub struct ResilientArgs {
        pub buckets: u32,
        pub idle_timer: f64,
        pub unbalanced_timer: f64,
        pub unbalanced_time: f64,
    }

    pub struct BucketInfo {
        /// `None` for inline paths.
        pub id: Option<NexthopId>,
        pub index: u32,
        /// Since the last packet or migration.
        pub idle_time: f64,
        pub busy: bool,
        /// The hardware agent's.
        pub mark: Option<Mark>,
        /// The owner's, as is the path.
        pub nhid: Option<NexthopId>,
        pub path: PathInfo,
        #[serde(skip_serializing_if = "Option::is_none")]
        pub handover: Option<BucketHandover>,
    }

    pub struct BucketTableInfo {
        /// Never reused while the daemon runs.
        pub table: u64,
        /// `None` for inline paths.
        pub id: Option<NexthopId>,
        pub routes: u64,
        /// `resilient`, `consistent` or `mpath`.
        pub mode: String,
        pub buckets: u32,
        pub idle_timer: f64,
        pub unbalanced_timer: f64,
        pub unbalanced_time: f64,
        pub balanced: bool,
        pub hash_fields: Vec<String>,
        pub hash_seed: u32,
        /// `off`, `tcp` or `all`.
        pub handover: String,
        pub drain_timer: f64,
        /// Keyed by the names of the settings above.
        pub origins: BTreeMap<String, Origin>,
        pub members: Vec<MemberInfo>,
        /// Equal on routers that give each flow without a pin to the same server.
        pub fingerprint: u32,
        pub progress: TableHandover,
    }

    pub struct MemberInfo {
        pub nhid: Option<NexthopId>,
        pub path: PathInfo,
        pub wanted_buckets: u32,
        pub held_buckets: u32,
        pub busy_buckets: u32,
        pub packets: u64,
        /// As the policy names it.
        pub name: Option<String>,
        /// `active`, `down`, `draining`, `drained`, `last_member` or `withdrawn`.
        pub state: String,
        /// The buckets that it is the previous member of.
        pub learning_buckets: u32,
        /// As counted about a second ago.
        pub pins: u32,
    }

    pub struct Rebalanced {
        pub tables: u64,
        pub moved_buckets: u64,
    }
}
