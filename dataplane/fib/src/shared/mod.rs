//! The memory that the writer shares with the workers, and the rules for reusing it.
//!
//! Every array is reserved whole at the start and never moves, and Linux backs only the pages in
//! use. Zeroed memory is a valid state, in which every packet has no route.

mod address_filter;
mod adjacency;
pub mod classifier;
mod epoch;
mod handover;
mod hosts;
mod layout;
pub mod mix;
pub mod node;
mod pins;
mod pools;
mod reader;
mod region;
mod rewrite;
mod store;

#[cfg(not(test))]
use std::sync::atomic;

#[cfg(test)]
pub(crate) mod model_atomic;
#[cfg(test)]
use model_atomic as atomic;

pub use address_filter::AddressFilter;
pub(crate) use address_filter::AddressFilterWriter;
pub use adjacency::{AdjacencyRef, AdjacencySlot, EncapKind};
pub use handover::{HandoverWord, MemberTag, PacketKind};
pub use hosts::Hosts;
pub use layout::{Ingress, LeafId, MAX_PORTS, MemberIndex, Selector, TableIndex};
pub(crate) use pins::StoredPin;
pub use pins::{Digest, PinKey, PinLines, PinState, Pins};
pub use reader::{FibReader, View};
pub use region::Array;
pub(crate) use store::{Garbage, Store};
