//! What a client can ask.

use std::net::IpAddr;

use holdfast_fpm::{Family, NexthopId, Protocol, RouteKey, TableId};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::fpm::FpmRecording;
use crate::handover::{DrainOrder, DrainRequest, PinFilter};
use crate::stream::Subscription;
use crate::watch::{PacketFilter, TableRange};

/// Each request is answered by the [`Reply`](crate::Reply) variant of the like name: once, or
/// once for each item where the name is a plural.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "request", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Request {
    Status,
    /// In order of family, table and prefix.
    Routes(RouteFilter),
    RouteSummary(RouteFilter),
    /// The workers' own lookup and hash. It marks no bucket busy.
    Lookup(FlowQuery),
    /// In order of id.
    Nexthops(NexthopFilter),
    /// In order of group id and index.
    Buckets(BucketFilter),
    BucketTables(TableSelector),
    /// Moves busy buckets too, until the chosen tables are balanced.
    Rebalance(TableSelector),
    /// The ports, in the order of their configuration.
    Links,
    Neighbours,
    /// The totals since the start, which nothing resets.
    FpmStats,
    FpmReport,
    /// Starts the report afresh, and has no reply.
    FpmClear,
    /// Answered by `FpmDialect` and then by `FpmEvent`s, until the client closes.
    FpmRecord(FpmRecording),
    /// Every reason, also those that have no packet.
    Drops,
    /// Answered by [`Reply::Watching`](crate::Reply::Watching) and a `Trace` for each packet.
    Trace(PacketFilter),
    /// The same, with a `Frame` for each packet.
    Capture(PacketFilter),
    BucketMaps(TableRange),
    /// In order of label.
    LabelRoutes,
    /// In the order in which they apply.
    Rules,
    /// Answered by `Event`s until the client closes: see [`hardware`](crate::hardware).
    Monitor(Subscription),
    DpdkPorts,
    /// By input, and then in the order in which they apply.
    DpdkFlows,
    DpdkCounters,
    /// Answered by `DrainChange`, once the state file has the drain.
    Drain(DrainRequest),
    /// Ends this drain and all narrower ones. It is answered in the same way.
    Undrain(DrainOrder),
    /// This drain and all narrower ones, oldest first.
    Drains(DrainOrder),
    /// In no order.
    Pins(PinFilter),
    /// Answered until the client closes. First comes what is under way already.
    HandoverEvents,
}

records! {
    /// Every field that is set must match.
    pub struct RouteFilter {
        /// `None` is every table.
        pub table: Option<TableId>,
        pub family: Option<Family>,
        pub exact: Option<IpNet>,
        /// Routes no shorter than this prefix and inside it.
        pub root: Option<IpNet>,
        /// Routes that cover this prefix.
        pub covering: Option<IpNet>,
        pub protocol: Option<Protocol>,
        pub dev: Option<String>,
        pub via: Option<IpAddr>,
        /// Lists the routes that wait for their next hop, in place of those that forward.
        pub held: bool,
    }

    /// A packet to look up. What is left out is zero in the flow hash.
    pub struct FlowQuery {
        /// Required.
        pub destination: Option<IpAddr>,
        pub source: Option<IpAddr>,
        pub input_dev: Option<String>,
        /// `None` is the main table.
        pub table: Option<TableId>,
        pub ip_protocol: u8,
        pub source_port: u16,
        pub destination_port: u16,
        pub flow_label: u32,
    }

    /// The selectors of `ip nexthop show`. An `id` that does not exist is an error.
    pub struct NexthopFilter {
        pub id: Option<NexthopId>,
        pub family: Option<Family>,
        pub protocol: Option<Protocol>,
        pub dev: Option<String>,
        pub master: Option<String>,
        pub vrf: Option<String>,
        pub groups: bool,
        pub fdb: bool,
    }

    /// One group's tables, one route's table, or every table if neither is set.
    pub struct TableSelector {
        pub id: Option<NexthopId>,
        pub route: Option<RouteKey>,
    }

    /// The selectors of `ip nexthop bucket show`. A group stands for its oldest table.
    pub struct BucketFilter {
        pub of: TableSelector,
        /// The member that a bucket holds.
        pub nhid: Option<NexthopId>,
        /// One bucket; an error if the group has none such.
        pub index: Option<u32>,
        pub family: Option<Family>,
        pub dev: Option<String>,
        pub master: Option<String>,
        pub vrf: Option<String>,
    }
}
