//! What the pipeline hands to the slow path.

use holdfast_fib::NeighbourKey;
use holdfast_fpm::IfIndex;

use crate::icmp::Problem;
use crate::parse::IPV6_LEN;

pub trait PuntSink {
    /// Copies a packet, which comes as its added headers and the rest. Says whether there was room.
    fn punt(&mut self, punt: Punt, parts: [&[u8]; 2]) -> bool;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Punt {
    pub ingress: IfIndex,
    pub reason: PuntReason,
    pub added: AddedHeaders,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PuntReason {
    /// The packet is routed and has its new TTL, and only lacks its Ethernet header.
    Send(NeighbourKey),
    /// As [`Self::Send`], after its IPv4 options are filled in and it is cut to this MTU.
    Rework(NeighbourKey, u16),
    /// The packet is dropped, and its sender may be told why.
    Report(Problem),
}

/// How much of a packet in the slow path is headers that Holdfast added.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AddedHeaders {
    pub(crate) is_labelled: bool,
    pub(crate) labels_len: u16,
    pub(crate) len: u16,
}

impl AddedHeaders {
    /// Whether the packet begins with a label, be it added or one that it came with.
    pub fn is_labelled(self) -> bool {
        self.is_labelled
    }

    pub fn headers_len(self) -> usize {
        self.len.into()
    }

    /// Puts the same headers before another packet, such as a fragment of the first.
    pub fn around(self, headers: &[u8], packet: &[u8]) -> Vec<u8> {
        let mut whole = [headers, packet].concat();
        if self.len > self.labels_len {
            let outer = &mut whole[self.labels_len.into()..];
            let payload_len = (outer.len() - IPV6_LEN) as u16;
            outer[4..6].copy_from_slice(&payload_len.to_be_bytes());
        }
        whole
    }
}
