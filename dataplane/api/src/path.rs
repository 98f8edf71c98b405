//! Where a route leads: its kind, and its paths.

use std::net::IpAddr;

use holdfast_fpm::{Encap, IfIndex};
use serde::{Deserialize, Serialize};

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

records! {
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
}
