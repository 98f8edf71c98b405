//! What the pipeline asks of its worker, besides sending frames as they are.

use std::ops::Range;

use holdfast_fib::NeighbourKey;
use holdfast_fpm::IfIndex;

use crate::Wrapping;
use crate::icmp::Problem;

pub trait Exits {
    /// Copies an IP packet for the slow path, and says whether there was room.
    fn punt(&mut self, punt: Punt, packet: &[u8]) -> bool;

    /// Changes the length of a frame before it leaves. It is called at most once for a frame.
    fn reshape(&mut self, reshape: Reshape);

    /// As [`Self::punt`], for a packet with labels or added headers. It comes in two parts.
    fn punt_wrapped(&mut self, _punt: Punt, _wrapping: Wrapping, _parts: [&[u8]; 2]) -> bool {
        false
    }

    /// In place of [`Self::reshape`]: the frame becomes the parts of `front`, and then what it has
    /// in `kept`. Returns whether there is room, and otherwise leaves the frame alone.
    fn splice(&mut self, _index: usize, _front: &[&[u8]], _kept: Range<usize>) -> bool {
        false
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Punt {
    pub ingress: IfIndex,
    pub errand: Errand,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Errand {
    /// The packet is routed and aged, and only lacks its link header.
    Send(NeighbourKey),
    /// As [`Self::Send`], after its IPv4 options are filled in and it is cut to this MTU.
    Rework(NeighbourKey, u16),
    /// The packet is dropped, and its sender may be told why.
    Report(Problem),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reshape {
    /// The frame's position in the call.
    pub index: usize,
    /// Of the frame as it came, without its padding.
    pub length: usize,
    pub remove_tag: bool,
    pub add_tag: Option<[u8; 4]>,
}
