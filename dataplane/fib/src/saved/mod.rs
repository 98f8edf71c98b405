//! The tables as bytes, from which the next process carries on.
//!
//! A state file is a [`Header`] and then blocks. Each block replaces the bucket tables and routes
//! that it names, so a copy that is taken in steps may interleave with the changes made meanwhile.
//! The state is whole after any block of changes that follows the end of a copy.
//!
//! Last-used stamps are left out, since they would be out of date: every bucket comes back busy.

mod format;
mod journal;
mod restore;

pub(crate) use format::RouteLog;
pub use format::{Block, Damage, Header, InterfaceNames, State};
pub use journal::CopyCursor;
