//! What the daemon answers.

use std::net::SocketAddr;

use holdfast_fpm::NexthopId;
use serde::{Deserialize, Serialize};

use crate::RouteSpec;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Reply {
    Status(Status),
    /// The next piece of a command's output, to be printed as it is.
    Text(String),
    /// The id of the object that was written.
    Nexthop(NexthopId),
    /// How many objects were deleted.
    Flushed(u64),
    /// A selected route with its resolved paths, less those on links that are down. A connected
    /// route has a path for each link with that subnet.
    Route(RouteSpec),
    /// The answer is complete.
    Done,
    /// The request failed, and this ends its answer.
    Error(Failure),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum FailureKind {
    /// No such route or next hop.
    NotFound,
    /// An `add` met a route or next hop that is there already.
    Exists,
    NoSuchDevice,
    /// A gateway is on no connected network.
    Unreachable,
    /// A command line was not understood, or not accepted.
    Command,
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
        /// In seconds.
        pub uptime: f64,
        pub metrics_listen: Option<SocketAddr>,
        /// Candidates from all sources, selected or not.
        pub routes: u64,
        /// Prefixes that forward.
        pub ipv4: u64,
        pub ipv6: u64,
        /// Next-hop objects and groups.
        pub nexthops: u64,
        pub peers: Vec<PeerStatus>,
        /// `None` under `--no-kernel`.
        pub linux: Option<LinuxStatus>,
    }

    /// An FPM server that the RIB feeds.
    pub struct PeerStatus {
        pub address: Option<SocketAddr>,
        pub connected: bool,
        /// Routes and objects that wait to be encoded for it.
        pub backlog: u64,
        /// The full copy and every later change have been written to its socket.
        pub in_step: bool,
        pub connections: u64,
        /// Frames encoded for it, over all connections.
        pub frames: u64,
    }

    pub struct LinuxStatus {
        pub backlog: u64,
        /// Linux has answered every change.
        pub in_step: bool,
        /// What an earlier run left has not all been swept yet.
        pub sweep_pending: bool,
        /// Requests that Linux refused.
        pub errors: u64,
    }
}

impl Status {
    /// Every change so far has reached Linux and the socket of every peer.
    pub fn is_in_step(&self) -> bool {
        self.peers.iter().all(|peer| peer.in_step) && self.linux.iter().all(|linux| linux.in_step)
    }
}
