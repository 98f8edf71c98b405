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
mod published;
mod reader;
mod region;
mod steering;
mod store;
mod treatment;

#[cfg(not(test))]
use std::sync::atomic;

#[cfg(test)]
use models::atomic;

pub use hosts::Host;
pub(crate) use hosts::HostsWriter;
pub use layout::{Action, Hop, HopId, MAX_PORTS, Port, Root, Selector, SetId};
pub(crate) use layout::{Shared, address_words};
pub use own_addresses::OwnAddresses;
pub(crate) use own_addresses::OwnAddressesWriter;
pub(crate) use published::Published;
pub use reader::{Arrays, FibReader, View};
pub use steering::{Headers, Steered, Steering};
pub(crate) use store::{Garbage, Store};
pub use treatment::{Treatment, Words};
