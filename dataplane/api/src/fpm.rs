//! Looking into the FPM connection: an operator's view of its counters, and recordings.

use std::net::SocketAddr;

use holdfast_fpm::{InlineWeights, TimerUnit};
use serde::{Deserialize, Serialize};

use crate::Counters;

/// How far the tables agree with the RIB.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum FpmSync {
    NoPeer,
    /// The peer has neither marked the end of its table nor fallen quiet.
    Copying,
    /// The routes that it did not send again are being deleted.
    Sweeping,
    Synced,
    #[default]
    #[serde(other)]
    Unknown,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum FpmEventKind {
    /// `bytes` holds whole frames, or ends with those that lost their boundaries.
    Frames,
    /// `peer` has taken over.
    Connected,
    Closed,
    /// Frames follow that state what `peer` has sent so far, mixed with what it sends meanwhile.
    Snapshot,
    /// `count` routes were left out, being stale.
    SnapshotEnd,
    /// The client fell behind, and lost `count` bytes.
    Gap,
    /// Everything before this time has been passed on.
    #[default]
    #[serde(other)]
    Idle,
}

records! {
    /// A histogram of times, in seconds.
    pub struct Latency {
        pub count: u64,
        pub sum: f64,
        pub max: f64,
        /// Rising bounds, each with the count of times up to it, as Prometheus has them.
        pub buckets: Vec<(f64, u64)>,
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

    pub struct FpmReport {
        /// Since the start, or since the last clear.
        pub totals: FpmStats,
        /// The time that they cover.
        pub period: f64,
        pub cleared: bool,
        /// For the last 10 seconds. Held, stale and waiting counts are the highest seen.
        pub recent: FpmStats,
        pub recent_period: f64,
    }

    pub struct FpmRecording {
        /// Leaves out the snapshots.
        pub changes_only: bool,
    }

    /// How the daemon reads the frames that follow.
    pub struct FpmDialect {
        pub inline_weights: InlineWeights,
        pub timer_unit: TimerUnit,
    }

    pub struct FpmEvent {
        pub kind: FpmEventKind,
        /// Since 1970.
        pub nanoseconds: u64,
        pub peer: Option<SocketAddr>,
        pub count: u64,
        #[serde(serialize_with = "const_hex::serde::no_prefix::serialize")]
        #[serde(deserialize_with = "const_hex::deserialize")]
        pub bytes: Vec<u8>,
    }
}
