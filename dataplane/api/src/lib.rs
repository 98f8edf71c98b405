//! The control socket of `holdfastd`: typed requests and replies, and a blocking client.
//!
//! The socket is a Unix stream named [`SOCKET_NAME`] in the run directory. A client writes one
//! [`Request`] as a line of JSON. The daemon answers with one [`Reply`] a line, ending with
//! [`Reply::Done`] or [`Reply::Error`], and then reads the next request.
//!
//! Later releases add variants and fields, so every record is built from its default: see
//! [`record!`].
#![forbid(unsafe_code)]

/// Declares records that can gain fields without breaking a program or an older peer.
macro_rules! records {
    ($($(#[$meta:meta])* pub struct $name:ident $fields:tt)*) => {$(
        $(#[$meta])*
        #[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
        #[serde(default)]
        #[non_exhaustive]
        pub struct $name $fields
    )*};
}

/// Builds a record from the named fields, with defaults for the others.
///
/// ```
/// use holdfast_api::{NexthopFilter, record};
///
/// let filter = record!(NexthopFilter { groups: true });
/// assert!(filter.groups && filter.id.is_none());
/// ```
#[macro_export]
macro_rules! record {
    ($kind:path { $($field:ident $(: $value:expr)?),* $(,)? }) => {{
        let mut record = <$kind>::default();
        $(record.$field = $crate::record!(@value $field $($value)?);)*
        record
    }};
    (@value $field:ident) => { $field };
    (@value $field:ident $value:expr) => { $value };
}

mod client;
mod fpm;
mod handover;
mod handover_events;
pub mod hardware;
mod nexthops;
mod path;
mod reply;
mod request;
mod routes;
#[doc(hidden)]
pub mod rpc;
mod rte_flow;
mod stream;
mod watch;

pub use client::{Client, ClientError};
pub use fpm::*;
pub use handover::*;
pub use handover_events::*;
pub use nexthops::*;
pub use path::*;
pub use reply::*;
pub use request::*;
pub use routes::*;
pub use rte_flow::*;
pub use watch::*;

/// Counters by name. Later releases add names.
pub type Counters = std::collections::BTreeMap<String, u64>;

/// The socket's name in the run directory.
pub const SOCKET_NAME: &str = "holdfastd.sock";
pub const DEFAULT_RUN_DIR: &str = "/run/holdfast";
