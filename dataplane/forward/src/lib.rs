//! The packet pipeline. It knows no driver, takes no lock and allocates nothing.
//!
//! Every packet takes the same `steps`, and each step runs over a whole batch before the next
//! begins, so that the cache misses of many packets overlap. Rare work leaves through a
//! [`PuntSink`], for a slow path that uses [`icmp`], [`options`], [`fragments`] and [`WayOut`].

mod batch;
mod flow;
mod fragment;
pub mod icmp;
mod lanes;
pub mod options;
mod parse;
mod pipeline;
mod punt;
mod sid_cache;
mod steps;
mod upcoming;
mod verdict;
mod way_out;

pub use batch::{Lookup, Routed};
pub use flow::{Choice, Flow};
pub use fragment::fragments;
pub use holdfast_buffer::{DISCARD, Egress, Frame, TO_KERNEL};
pub use lanes::{BATCH, Simd};
pub use pipeline::{Pipeline, Trace};
pub use punt::{AddedHeaders, Punt, PuntReason, PuntSink};
pub use steps::MAX_LOOKUPS;
pub use verdict::{Verdict, VerdictCounters};
pub use way_out::WayOut;
