//! The stream of the forwarding tables, for programs that copy them into hardware.
//!
//! `docs/hardware.md` defines the protocol. [`Monitor`] is its client.

mod event;
mod monitor;
mod report;

pub use event::*;
pub use monitor::{Monitor, Reporter};
pub use report::*;

/// It changes only if a client of the last version would go wrong.
pub const VERSION: u32 = 1;
/// The most events that wait for one reader. Sixteen buckets of a table count as one.
pub const MAX_BACKLOG: u32 = 1 << 18;

records! {
    pub struct Subscription {
        /// Required. [`Monitor`] fills it in.
        pub version: u32,
        /// It will send [`Report`]s. There is one agent at a time.
        pub agent: bool,
        /// An agent that is asked before an idle bucket moves.
        pub vetoes: bool,
        /// An agent that marks routes and buckets. FPM offload replies wait for its marks.
        pub marks: bool,
        /// In place of [`MAX_BACKLOG`], if it is lower.
        pub backlog: Option<u32>,
    }
}
