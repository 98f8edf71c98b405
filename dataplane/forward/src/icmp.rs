//! ICMP and ICMPv6 errors (RFC 1812, section 4.3; RFC 4443), laid out as Linux's.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::Verdict;
pub use crate::parse::addresses;
use crate::parse::{Fragment, ICMP, ICMPV6, Transport, checksum, seal_ipv4, sniff};

const HOP_LIMIT: u8 = 64;
/// An error quotes as much as fits in these.
const IPV4_LONGEST: usize = 576;
const IPV6_LONGEST: usize = 1280;
const INTERNETWORK_CONTROL: u8 = 0xc0;
const TOS_BITS: u8 = 0x1e;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Problem {
    TimeExceeded,
    NoRoute,
    /// A route of type `unreachable`.
    Rejected,
    Prohibited,
    NoNeighbour,
    /// A link-local source.
    BeyondScope,
    /// With the MTU.
    TooBig(u16),
    /// With the offset in the packet.
    BadField(u16),
    UnknownOption(u16),
}

/// A verdict, and what to tell the sender of it.
pub(crate) struct Dropped(pub Verdict, pub Option<Problem>);

impl Dropped {
    pub fn quietly(verdict: Verdict) -> Self {
        Self(verdict, None)
    }

    pub fn reporting(verdict: Verdict, problem: Problem) -> Self {
        Self(verdict, Some(problem))
    }
}

/// Whether an ICMP error may be sent about an IP packet: not about an error or a later fragment,
/// and not to nobody.
pub fn may_answer(packet: &[u8]) -> bool {
    // No chain of headers may hide either, so only the packet's end stops this walk.
    let transport = sniff(packet).and_then(|family| Transport::of(family, packet, usize::MAX));
    let (Some(transport), Some([source, _])) = (transport, addresses(packet)) else {
        return false;
    };
    let is_query = match (source, transport.protocol) {
        (IpAddr::V4(_), ICMP) => matches!(transport.payload, [0 | 8 | 13..=18, ..]),
        // 137 is a redirect.
        (IpAddr::V6(_), ICMPV6) => matches!(transport.payload, [128..=136 | 138..=255, ..]),
        _ => true,
    };
    is_query && transport.fragment != Fragment::Later && !source.is_unspecified()
}

impl Problem {
    /// The type, the code and the word after the checksum.
    fn for_ipv4(self) -> (u8, u8, u32) {
        match self {
            Self::TimeExceeded => (11, 0, 0),
            Self::NoRoute => (3, 0, 0),
            Self::Rejected | Self::NoNeighbour | Self::BeyondScope => (3, 1, 0),
            Self::Prohibited => (3, 13, 0),
            Self::TooBig(mtu) => (3, 4, mtu.into()),
            Self::BadField(at) | Self::UnknownOption(at) => (12, 0, u32::from(at) << 24),
        }
    }

    fn for_ipv6(self) -> (u8, u8, u32) {
        match self {
            Self::TimeExceeded => (3, 0, 0),
            Self::NoRoute | Self::Rejected => (1, 0, 0),
            Self::Prohibited => (1, 1, 0),
            Self::BeyondScope => (1, 2, 0),
            Self::NoNeighbour => (1, 3, 0),
            Self::TooBig(mtu) => (2, 0, mtu.into()),
            Self::BadField(at) => (4, 0, at.into()),
            Self::UnknownOption(at) => (4, 2, at.into()),
        }
    }

    /// The IP packet that tells the sender of `packet`. `None` unless all are of one family.
    pub fn error(self, from: IpAddr, packet: &[u8], id: u16) -> Option<Vec<u8>> {
        match (from, addresses(packet)?[0]) {
            (IpAddr::V4(from), IpAddr::V4(to)) => Some(self.ipv4_error(from, to, packet, id)),
            (IpAddr::V6(from), IpAddr::V6(to)) => Some(self.ipv6_error(from, to, packet)),
            _ => None,
        }
    }

    fn ipv4_error(self, from: Ipv4Addr, to: Ipv4Addr, packet: &[u8], id: u16) -> Vec<u8> {
        let message = message(self.for_ipv4(), packet, IPV4_LONGEST - 20, |_| Vec::new());
        let mut error = vec![0x45, packet[1] & TOS_BITS | INTERNETWORK_CONTROL];
        error.extend((20 + message.len() as u16).to_be_bytes());
        error.extend(id.to_be_bytes());
        error.extend([0, 0, HOP_LIMIT, ICMP, 0, 0]);
        error.extend([from.octets(), to.octets()].as_flattened());
        seal_ipv4(&mut error);
        error.extend(message);
        error
    }

    fn ipv6_error(self, from: Ipv6Addr, to: Ipv6Addr, packet: &[u8]) -> Vec<u8> {
        let both = [from.octets(), to.octets()].concat();
        let pseudo_header = |length: u16| [&both[..], &length.to_be_bytes(), &[0, ICMPV6]].concat();
        let message = message(self.for_ipv6(), packet, IPV6_LONGEST - 40, pseudo_header);
        let [high, low] = (message.len() as u16).to_be_bytes();
        [
            &[0x60, 0, 0, 0, high, low, ICMPV6, HOP_LIMIT][..],
            &both,
            &message,
        ]
        .concat()
    }
}

fn message(
    (kind, code, word): (u8, u8, u32),
    packet: &[u8],
    room: usize,
    pseudo_header: impl Fn(u16) -> Vec<u8>,
) -> Vec<u8> {
    let mut message = [&[kind, code, 0, 0][..], &word.to_be_bytes(), packet].concat();
    message.truncate(room);
    let sum = checksum(&[&pseudo_header(message.len() as u16)[..], &message].concat());
    message[2..4].copy_from_slice(&sum.to_be_bytes());
    message
}
