//! Finding out where packets go: drops, traces, captures and maps of buckets.

use std::net::IpAddr;

use holdfast_fpm::{Family, Label, RouteKey, TableId};
use ipnet::IpNet;

use crate::nexthops::BucketTableInfo;
use crate::path::PathInfo;

records! {
    /// One reason for which packets are lost.
    pub struct DropInfo {
        pub reason: String,
        /// `pipeline`, `slow_path` or `port`.
        pub stage: String,
        pub packets: u64,
        pub explanation: String,
    }

    /// Every field that is set must match.
    pub struct PacketFilter {
        /// The port by which a packet comes or leaves.
        pub dev: Option<String>,
        pub input_dev: Option<String>,
        pub output_dev: Option<String>,
        pub family: Option<Family>,
        pub source: Option<IpNet>,
        pub destination: Option<IpNet>,
        /// The source or the destination.
        pub host: Option<IpNet>,
        pub ip_protocol: Option<u8>,
        pub source_port: Option<u16>,
        pub destination_port: Option<u16>,
        /// Either port.
        pub port: Option<u16>,
        /// A verdict's name, or `dropped` for all that lose the packet.
        pub verdict: Option<String>,
        /// Ends the answer after this many. Without it, the client ends it by closing.
        pub count: Option<u64>,
        /// How much of each frame a capture keeps.
        pub snap_length: Option<u32>,
    }

    /// Comes first, once the workers are looking, and then every second.
    pub struct Watching {
        /// Packets that matched and found the queue full, so far.
        pub missed: u64,
    }

    /// One packet's way. The fields of the steps that it did not reach are unset.
    pub struct PacketTrace {
        /// Since 1970.
        pub nanoseconds: u64,
        pub input_dev: String,
        /// Of the frame.
        pub length: u32,
        pub source: Option<IpAddr>,
        pub destination: Option<IpAddr>,
        pub ip_protocol: Option<u8>,
        pub source_port: Option<u16>,
        pub destination_port: Option<u16>,
        /// The last that it was looked up in.
        pub table: Option<TableId>,
        /// Unset too if the route has changed since.
        pub route: Option<RouteKey>,
        /// In place of those two, if it was switched by this label.
        pub label: Option<Label>,
        pub hash: Option<u32>,
        /// Set if the route has a bucket table.
        pub bucket: Option<u32>,
        pub member: Option<PathInfo>,
        pub verdict: String,
    }

    pub struct CapturedFrame {
        /// Since 1970.
        pub nanoseconds: u64,
        pub dev: String,
        pub outgoing: bool,
        /// Of the whole frame.
        pub length: u32,
        #[serde(serialize_with = "const_hex::serde::no_prefix::serialize")]
        #[serde(deserialize_with = "const_hex::deserialize")]
        pub bytes: Vec<u8>,
    }

    /// Some of the bucket tables, oldest first.
    pub struct TableRange {
        pub skip: u32,
        /// At most 64 are given.
        pub count: u32,
    }

    pub struct BucketMap {
        pub table: BucketTableInfo,
        /// One of the routes that use it, if one is known.
        pub route: Option<RouteKey>,
        /// In its place, if that is a label route.
        pub label: Option<Label>,
        /// For each bucket, a position among the table's members.
        pub owners: Vec<u16>,
        /// For each bucket: 0 if idle, 1 if busy, 2 if it had a packet in the last second.
        pub activity: Vec<u8>,
        /// The buckets that are learning or have pins, each with the position of its previous member.
        pub handovers: Vec<(u32, Option<u16>)>,
    }
}
