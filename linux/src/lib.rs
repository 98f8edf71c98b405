//! Talks to Linux over netlink, for both daemons, the CLI and the ports.
//!
//! A [`Socket`] makes requests. A [`Monitor`] dumps Linux's state and then follows it, and its
//! events keep a [`Mirror`] of the links, addresses and neighbours. Routes and next hops are too
//! many to mirror for everyone, so [`routing`] only reads their messages.

mod mirror;
pub mod netlink;
pub mod nftables;
pub mod routing;
mod statistics;
mod sys;
pub mod tc;
pub mod xdp;

pub use mirror::{
    Address, AddressOptions, Addresses, Change, KernelLink, KernelNeighbour, Links, Mirror,
    NeighbourId, PrefixKind,
};
pub use netlink::{Event, Kind, Monitor, Refusal, Requester, Socket};
pub use statistics::Drops;
pub use sys::watch;
