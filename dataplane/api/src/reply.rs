//! What the daemon answers. Times are in seconds.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use holdfast_fpm::{Encap, Family, GroupMember, IfIndex, NexthopId, Protocol, RouteKey};
use serde::{Deserialize, Serialize};

use crate::{
    BucketMap, CapturedFrame, DropInfo, FpmDialect, FpmEvent, FpmReport, FpmSync, Latency,
    PacketTrace, Watching,
};

/// Counters by name. Later releases add names.
pub type Counters = BTreeMap<String, u64>;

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
    LabelRoute(crate::LabelRouteInfo),
    Rule(crate::RuleInfo),
    DpdkPort(crate::DpdkPortInfo),
    DpdkFlow(crate::FlowInfo),
    DpdkCounters(crate::FlowCounters),
    Event(crate::hardware::Numbered),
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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RouteKind {
    #[default]
    Unicast,
    Local,
    Broadcast,
    Anycast,
    Blackhole,
    Unreachable,
    Prohibit,
}

/// Whether a path can carry packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum PathState {
    #[default]
    Up,
    LinkDown,
    NoInterface,
    NeighbourFailed,
    /// Its encapsulation is not one that the dataplane can apply.
    Unsupported,
}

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
    }

    /// Counts of routes, without the local table.
    pub struct RouteSummary {
        pub ipv4: u64,
        pub ipv6: u64,
        /// Waiting for their next hop, and counted in neither family.
        pub held: u64,
        /// From an earlier FPM connection, and not yet sent again.
        pub stale: u64,
    }

    pub struct PathInfo {
        pub gateway: Option<IpAddr>,
        pub ifindex: IfIndex,
        /// `ifN` where Linux has no such interface, and `None` where the path names none.
        pub dev: Option<String>,
        pub onlink: bool,
        pub encap: Option<Encap>,
        pub weight: u32,
        pub state: PathState,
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
        pub mark: Option<crate::hardware::Mark>,
    }

    pub struct Lookup {
        /// The route that matched.
        pub route: RouteInfo,
        /// The path that the flow takes, if the route is unicast.
        pub path: Option<PathInfo>,
        pub hash: u32,
        /// Set if the route has a bucket table.
        pub bucket: Option<u32>,
        /// The id of the chosen member, if it has one.
        pub nhid: Option<NexthopId>,
    }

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
        pub mark: Option<crate::hardware::Mark>,
        pub nhid: Option<NexthopId>,
        pub path: PathInfo,
    }

    pub struct BucketTableInfo {
        /// Never reused while the daemon runs.
        pub table: u64,
        /// `None` for inline paths.
        pub id: Option<NexthopId>,
        pub routes: u64,
        /// `resilient` or `mpath`.
        pub mode: String,
        pub buckets: u32,
        pub idle_timer: f64,
        pub unbalanced_timer: f64,
        pub unbalanced_time: f64,
        pub balanced: bool,
        pub hash_fields: Vec<String>,
        pub hash_seed: u32,
        /// Keyed by the names of the six settings above.
        pub origins: BTreeMap<String, Origin>,
        pub members: Vec<MemberInfo>,
    }

    pub struct MemberInfo {
        pub nhid: Option<NexthopId>,
        pub path: PathInfo,
        pub wanted_buckets: u32,
        pub held_buckets: u32,
        pub busy_buckets: u32,
        pub packets: u64,
    }

    pub struct Rebalanced {
        pub tables: u64,
        pub moved_buckets: u64,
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

    pub struct FpmStats {
        pub peer: Option<SocketAddr>,
        /// Connections that sent a valid frame.
        pub connections: u64,
        pub bytes: u64,
        /// Counted once they are in the tables, or found damaged.
        pub frames: u64,
        /// By kind.
        pub messages: Counters,
        pub skipped_messages: u64,
        pub skipped_attributes: u64,
        /// By cause.
        pub damaged_frames: Counters,
        /// Well-formed messages that changed nothing, by cause.
        pub refused: Counters,
        pub held_routes: u64,
        pub held_groups: u64,
        pub stale_routes: u64,
        pub swept_routes: u64,
        /// By cause.
        pub refused_connections: Counters,
        /// Offload replies, by kind.
        pub replies: Counters,
        /// Replies that wait for the peer to read.
        pub waiting_replies: u64,
        /// For how long the peer has been connected.
        pub uptime: Option<f64>,
        pub sync: FpmSync,
        /// Connections after the first.
        pub reconnects: u64,
        /// The most frames that were read and not yet in the tables.
        pub queue_peak: u64,
        /// For each read from the socket, the time until the workers forward by its frames.
        pub apply_latency: Latency,
    }
}
