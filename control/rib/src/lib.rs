//! A routing information base that does zebra's job, with no I/O and no clock of its own.
//!
//! A *destination* is a prefix with its candidate routes. Candidates that announce the same next
//! hops share a *path list*, which is resolved once for all of them and goes out as one next-hop
//! group:
//!
//! ```text
//! destinations                 path lists                         next-hop objects
//! 203.0.113.0/25   bgp  --+--> A: via 198.51.100.1  ------------> group {192.0.2.2 eth0}
//! 203.0.113.128/25 bgp  --+       resolves over B
//! 198.51.100.1/32  ospf -----> B: via 192.0.2.2 eth0  ----------> group {192.0.2.2 eth0}
//! ```
//!
//! When OSPF moves 198.51.100.1 to another link, A is resolved again and its group is redefined.
//! The BGP routes are visited only if A becomes usable or unusable.
//!
//! Inputs only mark work. [`Rib::process`] does it, and each consumer then reads its own
//! [feed](Rib::open_feed) at its own pace.
//!
//! `state` holds the data. `resolve`, `operator`, `statics`, `pbr`, `mpls`, `srv6` and `feed` only
//! read it, and `rib` alone changes it.
#![forbid(unsafe_code)]

pub mod config;
mod feed;
mod mpls;
mod operator;
mod pbr;
mod policy;
mod resolve;
mod rib;
mod route;
mod selected;
mod srv6;
mod state;
mod statics;
mod watch;

pub use config::*;
pub use feed::{FeedOptions, KERNEL_METRIC, Step, can_replace};
pub use operator::{Refused, Write};
pub use pbr::{PbrError, PbrTarget};
pub use rib::{FeedId, Rib};
pub use route::{
    Announcement, Attributes, Hop, INFINITE_DISTANCE, Origin, Prefix, Source, Via, default_prefix,
    default_route,
};
pub use selected::SelectedGroup;
pub use state::destinations::{Mark, Marks};
pub use state::interfaces::{Interface, InterfaceAddress};
pub use state::objects::members_of;
pub use state::views::{
    Counts, Destination, GroupView, HopView, LabelView, ObjectView, RouteView, Tracked,
};
pub use state::{MAX_PATHS, Options, RibState};
pub use watch::Changes;
