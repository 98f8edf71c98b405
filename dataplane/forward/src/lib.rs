//! The burst pipeline: validate, look up, hash, select, rewrite. It knows no driver.
//!
//! Ordinary packets go through the stages in `burst`, many at a time. Whatever those do not
//! recognise as ordinary goes through `careful`, one packet at a time, which alone decides drops.
//! Both give the same result for a packet that either could take.
//!
//! Rare work leaves through [`Exits`], for a slow path that uses [`icmp`], [`options`] and
//! [`fragments`].

mod burst;
mod careful;
mod exits;
mod flow;
mod fragment;
pub mod icmp;
mod lanes;
pub mod options;
mod parse;
mod pipeline;
mod verdict;

pub use careful::{MAX_LOOKUPS, Routed, WayOut, Wrapping};
pub use exits::{Errand, Exits, Punt, Reshape};
pub use flow::{Choice, Flow};
pub use fragment::fragments;
pub use lanes::Simd;
pub use pipeline::{BURST, DISCARD, Pipeline, TO_KERNEL, Trace};
pub use verdict::{Verdict, VerdictCounters};
