//! The messages of the stream for hardware agents, which [`hardware`](crate::hardware) exports.

mod event;
mod report;

pub use event::*;
pub use report::*;

/// The version that [`Monitor::connect`](crate::hardware::Monitor::connect) asks for. Every daemon has it.
pub const VERSION: u32 = 1;
/// The version whose agents trap the buckets that are changing hands: see [`Event::Trap`].
pub const TRAPPING_VERSION: u32 = 2;
/// The most events that wait for one reader. Sixteen buckets of a table count as one.
pub const MAX_BACKLOG: u32 = 1 << 18;

records! {
    pub struct Subscription {
        /// Required. [`Monitor`](crate::hardware::Monitor) fills it in.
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
