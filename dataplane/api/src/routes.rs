//! Routes, label routes and policy rules.

use std::net::IpAddr;

use holdfast_fpm::{Label, NexthopId, PolicyRule, Protocol, RouteKey};

use crate::handover::FlowHandover;
use crate::path::{PathInfo, RouteKind};
use crate::stream::Mark;

records! {
    /// Counts of routes, without the local table.
    pub struct RouteSummary {
        pub ipv4: u64,
        pub ipv6: u64,
        /// Waiting for their next hop, and counted in neither family.
        pub held: u64,
        /// From an earlier FPM connection, and not yet sent again.
        pub stale: u64,
    }

    pub struct RouteInfo {
        /// Always set.
        pub key: Option<RouteKey>,
        pub kind: RouteKind,
        pub protocol: Protocol,
        pub metric: Option<u32>,
        pub preferred_source: Option<IpAddr>,
        pub mtu: Option<u32>,
        pub nhid: Option<NexthopId>,
        pub paths: Vec<PathInfo>,
        /// Made from an interface's address, not sent by the RIB.
        pub connected: bool,
        pub held: bool,
        pub stale: bool,
        /// The hardware agent's.
        pub mark: Option<Mark>,
    }

    pub struct Lookup {
        /// The route that matched.
        pub route: RouteInfo,
        /// The path that the flow takes, if the route is unicast. In a bucket that is learning, a
        /// flow with no pin is taken to be at its first packet.
        pub path: Option<PathInfo>,
        pub hash: u32,
        /// Set if the route has a bucket table.
        pub bucket: Option<u32>,
        /// The id of the chosen member, if it has one.
        pub nhid: Option<NexthopId>,
        #[serde(skip_serializing_if = "Option::is_none")]
        pub handover: Option<FlowHandover>,
    }

    pub struct LabelRouteInfo {
        pub label: Label,
        pub protocol: Protocol,
        /// A path's `encap` has the labels that replace this one.
        pub paths: Vec<PathInfo>,
        pub mark: Option<Mark>,
        pub stale: bool,
    }

    pub struct RuleInfo {
        /// Always set.
        pub rule: Option<PolicyRule>,
        /// It names an interface that is not there.
        pub detached: bool,
        pub stale: bool,
        /// What the workers have routed by it.
        pub packets: u64,
        pub bytes: u64,
    }
}
