//! What the daemon answers. Times are in seconds.

use std::net::{IpAddr, SocketAddr};

use holdfast_fpm::IfIndex;
use serde::{Deserialize, Serialize};

use crate::Counters;
use crate::fpm::{FpmDialect, FpmEvent, FpmReport, FpmStats};
use crate::handover::{DrainChange, DrainInfo, HandoverTotals, PinInfo};
use crate::handover_events::HandoverEvent;
use crate::nexthops::{BucketInfo, BucketTableInfo, NexthopInfo, Rebalanced};
use crate::routes::{LabelRouteInfo, Lookup, RouteInfo, RouteSummary, RuleInfo};
use crate::rte_flow::{DpdkPortInfo, FlowCounters, FlowInfo};
use crate::stream::Numbered;
use crate::watch::{BucketMap, CapturedFrame, DropInfo, PacketTrace, Watching};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "reply", rename_all = "snake_case")]
#[non_exhaustive]
#[allow(
    clippy::large_enum_variant,
    reason = "a box would change the public type"
)]
pub enum Reply {
    Status(Status),
    Route(RouteInfo),
    RouteSummary(RouteSummary),
    Lookup(Lookup),
    Nexthop(NexthopInfo),
    Bucket(BucketInfo),
    BucketTable(BucketTableInfo),
    Rebalance(Rebalanced),
    Link(LinkInfo),
    Neighbour(NeighbourInfo),
    FpmStats(FpmStats),
    FpmReport(Box<FpmReport>),
    FpmDialect(FpmDialect),
    FpmEvent(FpmEvent),
    Drop(DropInfo),
    Watching(Watching),
    Trace(PacketTrace),
    Frame(CapturedFrame),
    BucketMap(BucketMap),
    LabelRoute(LabelRouteInfo),
    Rule(RuleInfo),
    DpdkPort(DpdkPortInfo),
    DpdkFlow(FlowInfo),
    DpdkCounters(FlowCounters),
    Event(Numbered),
    Drain(DrainInfo),
    DrainChange(DrainChange),
    Pin(PinInfo),
    HandoverEvent(HandoverEvent),
    /// The answer is complete.
    Done,
    /// The request failed, and this ends its answer.
    Error(Failure),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum FailureKind {
    /// No such next hop, bucket or route.
    NotFound,
    NoSuchDevice,
    /// A lookup found no route, or one that rejects.
    Unreachable,
    #[default]
    #[serde(other)]
    Invalid,
}

records! {
    pub struct Failure {
        pub kind: FailureKind,
        pub message: String,
    }

    pub struct Status {
        pub version: String,
        pub pid: u32,
        pub uptime: f64,
        pub fpm_listen: Option<SocketAddr>,
        /// `None` while no RIB is connected.
        pub fpm_peer: Option<SocketAddr>,
        pub metrics_listen: Option<SocketAddr>,
        pub ports: Vec<String>,
        /// The CPU of each worker.
        pub workers: Vec<usize>,
        /// The time that each has spent on packets.
        pub worker_busy: Vec<f64>,
        /// The vector instructions that the pipeline uses.
        pub simd: String,
        pub hash_seed: u32,
        pub routes: RouteSummary,
        pub label_routes: u64,
        pub policy_rules: u64,
        /// Of the outer headers that SRv6 paths add.
        pub srv6_source: Option<std::net::Ipv6Addr>,
        pub nexthops: u64,
        pub bucket_tables: u64,
        pub unbalanced_tables: u64,
        /// Route moves that found the cap on bucket tables reached.
        pub table_cap_hits: u64,
        /// Routes and groups that were refused for want of bucket memory, and will be tried again.
        pub awaiting_room: u64,
        pub handover: HandoverTotals,
        /// By cause.
        pub bucket_migrations: Counters,
        /// The size of the tables that the workers read.
        pub table_bytes: u64,
        /// Every packet that a worker received, by verdict.
        pub verdicts: Counters,
        /// What became of the packets whose verdict was `slow_path`.
        pub slow_path: Counters,
        /// The routes that start-up took from the state file.
        pub restored_routes: u64,
        /// Writes of the state file, their failures, and files that start-up rejected.
        pub state_file: Counters,
        /// As the configuration names them, with memory in bytes.
        pub limits: Counters,
        /// Of the control socket and `/metrics`, by cause.
        pub refused_clients: Counters,
        pub lost_log_lines: u64,
        /// SIGHUPs, as `applied` and `refused`.
        pub reloads: Counters,
        pub hardware_agent: bool,
        /// The other readers of the stream.
        pub monitors: u64,
        /// The stream's resynchronisations, and what became of reports and proposals.
        pub hardware: Counters,
        /// The members of multipath host routes, while probing is on.
        pub probed_gateways: u64,
        /// Those of them that have failed for want of answers.
        pub silent_gateways: u64,
        /// The longest that one can be dead unnoticed. It grows once `probe-rate` is too low for them.
        pub probe_detection_time: f64,
        /// Probes, and the members that they found failed or returned.
        pub probes: Counters,
    }

    /// A port, with the fast path's counters.
    pub struct LinkInfo {
        pub ifindex: IfIndex,
        pub name: String,
        /// `xdp` or `dpdk`.
        pub kind: String,
        /// How the driver runs it, in words.
        pub mode: String,
        pub queues: u32,
        /// Linux's `IFF_*` bits.
        pub flags: u32,
        /// Linux's `IF_OPER_*` number.
        pub operstate: u8,
        pub mtu: u32,
        pub mac: [u8; 6],
        pub rx_packets: u64,
        pub rx_bytes: u64,
        /// Lost before a worker saw them.
        pub rx_dropped: u64,
        pub tx_packets: u64,
        pub tx_bytes: u64,
        pub tx_dropped: u64,
    }

    pub struct NeighbourInfo {
        /// Always set.
        pub address: Option<IpAddr>,
        pub dev: String,
        pub mac: Option<[u8; 6]>,
        /// As `ip neigh` names it, such as `REACHABLE`.
        pub state: String,
        pub router: bool,
    }
}
