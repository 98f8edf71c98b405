//! The memory that the writer shares with the workers, and the rules for reusing it.
//!
//! Every array is reserved whole at the start and never moves, and Linux backs only the pages in
//! use. Every index stored in one is always within the array that it points into.

mod epoch;
mod hosts;
mod layout;
#[cfg(test)]
mod models;
pub mod node;
mod own_addresses;
mod pools;
mod reader;
mod region;
mod store;

#[cfg(not(test))]
use std::sync::atomic;

#[cfg(test)]
use models::atomic;

pub use hosts::Host;
pub(crate) use hosts::HostsWriter;
pub(crate) use layout::Shared;
pub use layout::{Action, Hop, HopId, MAX_PORTS, Port, Root, Selector, SetId};
pub use own_addresses::OwnAddresses;
pub(crate) use own_addresses::OwnAddressesWriter;
pub use reader::{Arrays, FibReader, View};
pub(crate) use store::{Garbage, Store};
