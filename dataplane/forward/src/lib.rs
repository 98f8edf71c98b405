//! The burst pipeline: validate, look up, hash, select, rewrite. It knows no driver.
//!
//! Ordinary packets go through the stages in `burst`, many at a time. Whatever those do not
//! recognise as ordinary goes through `careful`, one packet at a time, which alone decides drops.
//! Both give the same result for a packet that either could take.

mod burst;
mod careful;
mod flow;
mod lanes;
mod parse;
mod pipeline;
mod verdict;

pub use flow::{Choice, Flow};
pub use lanes::Simd;
pub use pipeline::{BURST, DISCARD, Pipeline, TO_KERNEL};
pub use verdict::{Verdict, VerdictCounters};
