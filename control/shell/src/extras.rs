//! What the shows need that only the daemon knows.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use holdfast_fpm::IfIndex;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Extras {
    pub links: BTreeMap<IfIndex, LinkDetails>,
    pub fpm_peers: Vec<FpmPeer>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LinkDetails {
    /// Linux's `IFF_*` bits.
    pub flags: u32,
    pub mtu: u32,
    /// Empty if the link has none.
    pub mac: Vec<u8>,
    /// Linux's `ARPHRD_*` number: 1 for Ethernet, 772 for loopback.
    pub link_type: u16,
    /// `IFLA_INFO_KIND`, such as `veth`.
    pub kind: Option<String>,
    /// Transitions seen since the daemon started.
    pub ups: u64,
    pub downs: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FpmPeer {
    pub address: SocketAddr,
    pub connected: bool,
    /// Since the start, or the last `clear`.
    pub total: FpmCounters,
    pub last_10s: FpmCounters,
    /// Bytes encoded and not yet written.
    pub buffered: u64,
    pub buffered_peak: u64,
    /// Changes not yet encoded.
    pub pending: u64,
    pub pending_peak: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, derive_more::Sub)]
pub struct FpmCounters {
    pub connect_calls: u64,
    pub connection_errors: u64,
    pub connection_closes: u64,
    /// Full copies begun, one a connection, and sent to their end.
    pub copies_started: u64,
    pub copies_finished: u64,
    pub read_calls: u64,
    pub write_calls: u64,
    pub partial_writes: u64,
    pub input_bytes: u64,
    pub output_bytes: u64,
    /// Times that the peer had no room while changes waited.
    pub buffer_full_hits: u64,
    pub route_adds: u64,
    pub route_dels: u64,
    pub nexthop_adds: u64,
    pub nexthop_dels: u64,
}
