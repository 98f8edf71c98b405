//! What the daemon says. An event that carries a record defines or replaces it.

use std::net::{IpAddr, Ipv6Addr};

use holdfast_fpm::{IfIndex, Label, PolicyRule, Protocol, RouteKey, TableId};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Event {
    /// Everything is defined afresh from here, and no earlier id holds.
    Snapshot(Snapshot),
    /// The snapshot is complete. What it has not defined is gone.
    Synced,
    Interface(Interface),
    InterfaceRemoved {
        ifindex: IfIndex,
    },
    Host(Host),
    HostRemoved {
        ifindex: IfIndex,
        address: IpAddr,
    },
    Adjacency(Adjacency),
    AdjacencyRemoved {
        id: u64,
    },
    Table(BucketTable),
    TableRemoved {
        id: u64,
    },
    /// One bucket has moved. This is binding, forced or not.
    Bucket(Migration),
    /// From version 2: some buckets' packets must go to software, or need no longer.
    Trap(Trap),
    /// Asks whether an idle bucket may move, and changes nothing.
    Proposal(Proposal),
    Group(Group),
    GroupRemoved {
        id: u64,
    },
    Route(Route),
    RouteRemoved {
        to: Destination,
    },
    /// All the policy rules that apply, in order.
    Rules {
        rules: Vec<PolicyRule>,
    },
    /// The source of SRv6's outer headers.
    TunnelSource {
        address: Option<Ipv6Addr>,
    },
    /// A report made no sense, and changed nothing.
    Refused {
        message: String,
    },
    /// From a later release, and safe to pass over.
    #[serde(other)]
    Unknown,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Numbered {
    /// From 1 on each connection. It skips only where a snapshot replaces lost events.
    pub seq: u64,
    #[serde(flatten)]
    pub event: Event,
}

/// What names a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Destination {
    Prefix(RouteKey),
    Label(Label),
}

impl Default for Destination {
    fn default() -> Self {
        Self::Label(Label::default())
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Action {
    /// Out of the interface, to the adjacency's MAC.
    Forward,
    /// Out of the interface, to the [`Host`] that has the packet's destination. Else trap it.
    Attached,
    /// Look the packet up again, in the adjacency's table.
    Lookup,
    Local,
    Blackhole,
    Unreachable,
    Prohibit,
    LinkDown,
    Unsupported,
    /// Give it to software: the gateway's MAC is unknown, or the interface is no port.
    #[default]
    #[serde(other)]
    Trap,
}

/// What an adjacency does to a packet before its [`Action`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Treatment {
    /// Outermost first. Without a TTL the labels take the packet's.
    Push { labels: Vec<u32>, ttl: Option<u8> },
    /// H.Encaps, with the segments in the order in which they are visited.
    Encapsulate {
        segments: Vec<Ipv6Addr>,
        reduced: bool,
    },
    /// End, or End.X `toward` a neighbour. A micro-SID has the bits of its block and function.
    End {
        micro_sid: Option<[u8; 2]>,
        psp: bool,
        toward: Option<Ipv6Addr>,
    },
    /// With the families that may be inside.
    Decapsulate { ipv4: bool, ipv6: bool },
    /// From a later release. Trap the packet.
    #[serde(other)]
    Unknown,
}

records! {
    pub struct Snapshot {
        pub version: u32,
        /// The reader fell behind, and events were lost.
        pub resync: bool,
    }

    pub struct Interface {
        pub ifindex: IfIndex,
        pub name: String,
        pub mac: [u8; 6],
        pub mtu: u32,
        pub up: bool,
        /// The number of the port that it is, or is a VLAN of.
        pub port: Option<u16>,
        pub vlan: Option<u16>,
        /// The routing table for what comes in here.
        pub table: TableId,
    }

    /// A resolved neighbour on a port.
    pub struct Host {
        pub ifindex: IfIndex,
        /// Always set.
        pub address: Option<IpAddr>,
        pub mac: [u8; 6],
    }

    pub struct Adjacency {
        pub id: u64,
        pub action: Action,
        pub ifindex: Option<IfIndex>,
        pub gateway: Option<IpAddr>,
        /// The gateway's. The source MAC, the VLAN and the MTU are the interface's.
        pub mac: Option<[u8; 6]>,
        /// The routing table of a lookup.
        pub table: Option<TableId>,
        pub treatment: Option<Treatment>,
    }

    /// A single path is a table of one bucket.
    pub struct BucketTable {
        pub id: u64,
        /// The adjacency of each.
        pub buckets: Vec<u64>,
        /// In seconds. `None` for hash-threshold, where activity plays no part.
        pub idle_timer: Option<f64>,
        /// The table whose flows this new one takes over.
        pub copy_of: Option<u64>,
        /// From version 2: the buckets whose packets must go to software, in order.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        pub trapped: Vec<u32>,
    }

    pub struct Trap {
        pub table: u64,
        pub buckets: Vec<u32>,
        /// False when hardware may forward by them again.
        pub trapped: bool,
    }

    pub struct Migration {
        pub table: u64,
        pub index: u32,
        pub adjacency: u64,
        /// It had to move, busy or not.
        pub forced: bool,
    }

    pub struct Proposal {
        pub id: u64,
        pub table: u64,
        pub index: u32,
    }

    /// What routes point at: a bucket table, and the hash that picks its bucket.
    pub struct Group {
        pub id: u64,
        pub table: u64,
        pub hash_fields: Vec<String>,
        pub hash_seed: u32,
    }

    pub struct Route {
        pub to: Destination,
        pub group: u64,
        pub kind: crate::path::RouteKind,
        pub protocol: Protocol,
        pub mtu: Option<u16>,
    }
}
