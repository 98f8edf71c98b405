//! The one trait that a worker drives.

use holdfast_buffer::{Egress, Frame};

/// The most frames in one burst.
pub const BURST: usize = 256;

/// A port's position in the configuration. A port that is added takes the lowest free number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PortId(pub u16);

/// One worker's share of the queues of every port. No method takes a lock or allocates.
pub trait Queues {
    /// Takes at most one burst from each receive queue, and returns the number of frames moved.
    ///
    /// `decide` gets each burst that is not empty, with its port. It may rewrite the frames, and
    /// must fill in an [`Egress`] for each. It returns whether any may have a new start or end.
    /// The frames are sent or freed before `poll` returns. One that cannot be sent is counted on
    /// the port that it was meant for.
    fn poll(&mut self, decide: impl FnMut(PortId, &mut [Frame], &mut [Egress]) -> bool) -> usize;

    /// Sleeps until there may be work, or a short while has passed, so that the caller can see a
    /// request to stop. `idle_rounds` counts the calls since a frame last moved.
    fn wait(&mut self, idle_rounds: u32);
}
