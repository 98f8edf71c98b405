//! What a client can ask.

use std::net::IpAddr;

use holdfast_fpm::{
    Discard, Encap, Family, GroupMember, NexthopId, Protocol, Resilience, RouteKey, TableId,
};
use ipnet::{IpNet, Ipv6Net};
use serde::{Deserialize, Serialize};

/// The variant's name is the JSON object's one key, so that it is read in a single pass.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Request {
    /// Answered by [`Reply::Status`](crate::Reply::Status).
    Status,
    /// Zebra's command lines, run in order up to the first that fails, and answered by any number
    /// of [`Reply::Text`](crate::Reply::Text). Neighbouring configuration lines share a mode,
    /// such as `interface eth0`, and are applied together or not at all.
    Commands(Vec<String>),
    /// Answered by [`Reply::Nexthop`](crate::Reply::Nexthop), as is the next.
    AddNexthop(NexthopSpec),
    ReplaceNexthop(NexthopSpec),
    DeleteNexthop(NexthopId),
    /// Answered by [`Reply::Flushed`](crate::Reply::Flushed).
    FlushNexthops(NexthopSelector),
    AddRoute(RouteSpec),
    ReplaceRoute(RouteSpec),
    /// Replaces a route that must exist.
    ChangeRoute(RouteSpec),
    /// Deletes the operator's route of the lowest metric that agrees with all that is set.
    DeleteRoute(RouteSpec),
    /// Answered by a [`Reply::Route`](crate::Reply::Route) for each selected unicast route.
    Routes(RouteSelector),
}

records! {
    /// One way out.
    pub struct PathSpec {
        pub via: Option<IpAddr>,
        /// A route's path may leave it to be found from `via`. A next-hop object's may not.
        pub dev: Option<String>,
        pub onlink: bool,
        /// From 1, which is the default. Only for a route's paths.
        pub weight: Option<u16>,
        pub encap: Option<Encap>,
    }

    /// As `ip route add`. It takes one of `nhid`, `paths` and `discard`.
    pub struct RouteSpec {
        /// Required. Host bits are refused in IPv4 and cleared in IPv6, as in Linux.
        pub to: Option<IpNet>,
        pub from: Option<Ipv6Net>,
        /// `None` is the main table.
        pub table: Option<TableId>,
        pub metric: Option<u32>,
        pub protocol: Option<Protocol>,
        pub nhid: Option<NexthopId>,
        pub paths: Vec<PathSpec>,
        pub discard: Option<Discard>,
        pub src: Option<IpAddr>,
        pub mtu: Option<u32>,
    }

    /// Every field that is set must match.
    pub struct RouteSelector {
        /// `None` is every table.
        pub table: Option<TableId>,
        pub family: Option<Family>,
        /// If there are any, only these.
        pub keys: Vec<RouteKey>,
    }

    /// As `ip nexthop add`. It takes one of `path`, `blackhole` and `group`.
    pub struct NexthopSpec {
        /// `None` has the RIB pick one.
        pub id: Option<NexthopId>,
        /// `None` is the gateway's, or else IPv4. A group has none.
        pub family: Option<Family>,
        pub protocol: Option<Protocol>,
        pub path: PathSpec,
        pub blackhole: bool,
        pub group: Vec<GroupMember>,
        /// Set for `type resilient`.
        pub resilience: Option<Resilience>,
        pub fdb: bool,
    }

    /// The selectors of `ip nexthop flush`, which takes only the operator's objects. Every field
    /// that is set must match. An `id` that does not exist is an error.
    pub struct NexthopSelector {
        pub id: Option<NexthopId>,
        pub family: Option<Family>,
        pub protocol: Option<Protocol>,
        pub dev: Option<String>,
        pub master: Option<String>,
        pub vrf: Option<String>,
        pub groups: bool,
        pub fdb: bool,
    }
}
