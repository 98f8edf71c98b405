//! Drains, pins, and the progress of handovers. Times are in seconds.

use std::net::IpAddr;

use holdfast_fpm::{Family, RouteKey};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::path::PathInfo;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum DrainState {
    /// No flow depends on the member.
    Drained,
    /// It keeps the traffic of some route, since no other member could take it.
    LastMember,
    #[default]
    #[serde(other)]
    Draining,
}

/// What a table's buckets are doing. The latest of these that holds for any bucket counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum HandoverPhase {
    /// Every flow goes to its bucket's owner.
    #[default]
    Done,
    /// Learning has ended, and pins remain.
    Pinned,
    Learning,
    /// A flow found no room for its pin, so learning has started again.
    Stalled,
}

records! {
    /// A server to give no new flows. What is left out stands for any.
    pub struct DrainOrder {
        /// Required, except in a listing.
        pub gateway: Option<IpAddr>,
        pub dev: Option<String>,
        /// The routes with exactly this destination, in any routing table.
        pub route: Option<IpNet>,
    }

    pub struct DrainRequest {
        pub order: DrainOrder,
        /// Accepts a member that no route has yet.
        pub force: bool,
    }

    /// The counts are over all the bucket tables that a drain applies to.
    pub struct DrainInfo {
        pub order: DrainOrder,
        pub state: DrainState,
        pub tables: u64,
        /// Those in which it is the last member.
        pub last_member_in: u64,
        /// A route of one of those, if one is known.
        pub last_member_of: Option<RouteKey>,
        /// Those in which its busy buckets go on bringing it new flows.
        pub without_handover: u64,
        pub held_buckets: u64,
        /// The buckets that still look for its old flows.
        pub learning_buckets: u64,
        pub pins: u64,
    }

    /// The outcome of a drain or an undrain.
    pub struct DrainChange {
        /// Those that an undrain has ended.
        pub ended: Vec<DrainOrder>,
        /// The drain that was asked for, or the wider ones that outlast an undrain.
        pub in_force: Vec<DrainInfo>,
        /// Why a restart would undo the change, if it would.
        pub unsaved: Option<String>,
    }

    /// Every field that is set must match.
    pub struct PinFilter {
        pub family: Option<Family>,
        /// The route's destination, in any routing table.
        pub route: Option<IpNet>,
        pub via: Option<IpAddr>,
    }

    /// One flow that is tied to a member. The fields that its route does not hash are unset.
    pub struct PinInfo {
        pub source: Option<IpAddr>,
        pub destination: Option<IpAddr>,
        pub ip_protocol: Option<u8>,
        pub source_port: Option<u16>,
        pub destination_port: Option<u16>,
        /// Always set.
        pub route: Option<RouteKey>,
        pub bucket: u32,
        pub path: PathInfo,
        /// `open`, `half_open` while nothing has followed the SYN, or `closed` after a FIN or RST.
        pub state: String,
        /// At least this long, in whole seconds.
        pub idle_time: f64,
    }

    /// A bucket that is learning or has pins.
    pub struct BucketHandover {
        pub phase: HandoverPhase,
        /// While it learns: the member that has its old flows, unless that is down.
        pub previous: Option<PathInfo>,
        /// With `previous`: for how much longer it learns.
        pub learning_time: Option<f64>,
        /// As counted about a second ago.
        pub pins: u32,
    }

    /// The buckets of one table that are learning or have pins.
    pub struct TableHandover {
        pub phase: HandoverPhase,
        pub learning_buckets: u32,
        pub stalled_buckets: u32,
        pub pins: u64,
    }

    /// A flow whose bucket is learning or has pins.
    pub struct FlowHandover {
        pub pinned: bool,
        pub owner: PathInfo,
        pub bucket: BucketHandover,
    }

    pub struct HandoverTotals {
        pub drains: u64,
        pub pins: u64,
        pub learning_buckets: u64,
        /// Those of them that have stalled.
        pub stalled_buckets: u64,
        /// Since the start, here and below: the buckets whose handover has stalled.
        pub stalls: u64,
        /// The stalled handovers that the unbalanced timer has ended, which may move flows.
        pub cut_short: u64,
        /// The packets that wanted a pin and found no room.
        pub pins_refused: u64,
        /// How often the memory for more pins could not be had.
        pub pin_memory_failures: u64,
    }
}
