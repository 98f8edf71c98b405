//! The connections to the two daemons.

mod dataplane;
mod delivery;
mod rib;

pub use dataplane::{Answer, Dataplane, unexpected};
pub use rib::Rib;
