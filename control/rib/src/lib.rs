//! A routing information base that does zebra's job, with no I/O and no clock of its own.
//!
//! A *destination* is a prefix with its candidate routes. Candidates that announce the same next
//! hops share a *binding*, which is resolved once for all of them and is one next-hop group on the
//! way out. So a change of paths redefines a group and visits no route, unless it makes the routes
//! usable or unusable.
//!
//! Inputs only mark work. [`Rib::process`] does it, and each consumer then reads its own
//! [feed](Rib::open_feed) at its own pace.
#![forbid(unsafe_code)]

mod bindings;
pub mod config;
mod destinations;
mod feed;
mod index_key;
mod interfaces;
mod labels;
mod named;
mod objects;
mod operator;
mod policy;
mod process;
mod resolve;
mod rib;
mod route;
mod rules;
mod selected;
mod statics;
mod steering;
mod views;
mod watch;

pub use config::*;
pub use destinations::{Mark, Marks};
pub use feed::{FeedId, FeedOptions, KERNEL_METRIC, Step};
pub use interfaces::{Interface, InterfaceAddress};
pub use labels::LabelView;
pub use operator::{Refused, Write};
pub use rib::{MAX_PATHS, Options, Rib};
pub use route::{Announcement, Attributes, Hop, INFINITE_DISTANCE, Origin, Prefix, Source, Via};
pub use selected::SelectedGroup;
pub use steering::{
    Locator, PBR_TABLES, PbrAction, PbrClause, PbrFault, PbrTarget, Segments, Sid, SidFunction,
    Steering,
};
pub use views::{Counts, Destination, GroupView, HopView, ObjectView, RouteView, Tracked};
pub use watch::Changes;
