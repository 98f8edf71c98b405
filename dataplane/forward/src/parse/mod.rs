//! Validates any frame, and finds the flow that it hashes as.

mod ipv4;
mod ipv6;
pub mod mpls;

use std::net::IpAddr;

use holdfast_fib::Headers;
use holdfast_fpm::Family;

use crate::{Flow, Verdict};

pub const ETHERNET_LEN: usize = 14;
pub const TAG_LEN: usize = 4;
pub const ETHERTYPE_VLAN: u16 = 0x8100;
pub const ETHERTYPE_IPV4: u16 = 0x0800;
pub const ETHERTYPE_IPV6: u16 = 0x86dd;
pub const ETHERTYPE_MPLS: u16 = 0x8847;

pub const ICMP: u8 = 1;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const GRE: u8 = 47;
pub const ESP: u8 = 50;
pub const ICMPV6: u8 = 58;
const SCTP: u8 = 132;

/// An ICMP error quotes the offending packet after this many bytes.
const ICMP_HEADER_LEN: usize = 8;

pub use ipv4::{MORE_FRAGMENTS, decrement_ttl, ipv4_header_len, seal_ipv4};
pub use ipv6::decrement_hop_limit;

pub fn has_ports(protocol: u8) -> bool {
    matches!(protocol, TCP | UDP | SCTP)
}

/// A valid IP unicast packet.
pub struct Packet {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// Without the Ethernet header and padding.
    pub length: usize,
    pub ttl: u8,
    /// It may go to the router, but not through it.
    pub link_scoped: bool,
    pub may_fragment: bool,
    pub flow: Flow,
}

/// The id in a frame's 802.1Q tag, if it has one.
pub fn vlan(frame: &[u8]) -> Option<u16> {
    let tag = u32::from_be_bytes(*frame.get(12..)?.first_chunk()?);
    (tag >> 16 == u32::from(ETHERTYPE_VLAN)).then_some(tag as u16 & 0xfff)
}

/// Of a frame that is addressed to the port. `link_len` is the length of the header with its tag.
pub fn ethertype(frame: &[u8], link_len: usize, port_mac: [u8; 6]) -> Result<u16, Verdict> {
    match frame.get(..link_len).ok_or(Verdict::Truncated)? {
        header @ &[.., high, low] if header[..6] == port_mac => Ok(u16::from_be_bytes([high, low])),
        _ => Err(Verdict::NotTransit),
    }
}

pub fn ethertype_of(family: Family) -> u16 {
    match family {
        Family::Ipv4 => ETHERTYPE_IPV4,
        Family::Ipv6 => ETHERTYPE_IPV6,
    }
}

pub fn family(ethertype: u16) -> Option<Family> {
    [Family::Ipv4, Family::Ipv6]
        .into_iter()
        .find(|&it| ethertype_of(it) == ethertype)
}

/// Labels do not say what lies beneath them, so its first four bits must.
pub fn sniff(packet: &[u8]) -> Option<Family> {
    match packet.first()? >> 4 {
        4 => Some(Family::Ipv4),
        6 => Some(Family::Ipv6),
        _ => None,
    }
}

pub fn packet(family: Family, bytes: &[u8]) -> Result<Packet, Verdict> {
    match family {
        Family::Ipv4 => ipv4::packet(bytes),
        Family::Ipv6 => ipv6::packet(bytes),
    }
}

/// Of a packet that is known to be valid.
pub fn traffic_class(packet: &[u8]) -> u8 {
    match sniff(packet) {
        Some(Family::Ipv4) => packet[1],
        _ => packet[0] << 4 | packet[1] >> 4,
    }
}

/// Of a packet that is known to be valid.
pub fn set_ttl(family: Family, packet: &mut [u8], ttl: u8) {
    match family {
        Family::Ipv4 => {
            packet[ipv4::TTL] = ttl;
            seal_ipv4(packet);
        }
        Family::Ipv6 => packet[ipv6::HOP_LIMIT] = ttl,
    }
}

/// A packet's own addresses and ports, however it would hash and whether or not it is valid.
pub fn headers(family: Family, packet: &[u8]) -> Option<Headers> {
    let datagram = match family {
        Family::Ipv4 => ipv4::datagram(packet),
        Family::Ipv6 => ipv6::behind_extensions(packet, usize::MAX),
    }?;
    let flow = datagram.with_ports();
    let shows_ports = has_ports(flow.protocol) && datagram.fragment != Fragment::Later;
    Some(Headers {
        source: flow.source,
        destination: flow.destination,
        protocol: flow.protocol,
        ports: shows_ports.then_some([flow.source_port, flow.destination_port]),
        dscp: traffic_class(packet) >> 2,
    })
}

/// The [`headers`] of the IP packet in a frame, behind any tag and labels.
pub fn headers_in(frame: &[u8]) -> Option<Headers> {
    let link_len = ETHERNET_LEN + vlan(frame).map_or(0, |_| TAG_LEN);
    let (ethernet, packet) = frame.split_at_checked(link_len)?;
    match u16::from_be_bytes(*ethernet.last_chunk()?) {
        ETHERTYPE_MPLS => mpls::payload(packet).and_then(|it| headers(sniff(it)?, it)),
        ethertype => headers(family(ethertype)?, packet),
    }
}

/// The source and the destination of an IP packet.
pub fn addresses(packet: &[u8]) -> Option<[IpAddr; 2]> {
    Some(match packet.first()? >> 4 {
        4 => ipv4::addresses(packet.first_chunk()?).map(IpAddr::V4),
        _ => ipv6::addresses(packet.first_chunk()?).map(IpAddr::V6),
    })
}

/// Whether an ICMP error may be sent about an IP packet: not about an error or a later fragment,
/// and not to nobody.
pub fn may_answer(packet: &[u8]) -> bool {
    // No chain of headers may hide either, so only the packet's end stops this walk.
    let as_ipv6 = || ipv6::behind_extensions(packet, usize::MAX);
    let Some(datagram) = ipv4::datagram(packet).or_else(as_ipv6) else {
        return false;
    };
    let is_query = match (datagram.flow.source, datagram.flow.protocol) {
        (IpAddr::V4(_), ICMP) => matches!(datagram.payload, [0 | 8 | 13..=18, ..]),
        // 137 is a redirect.
        (IpAddr::V6(_), ICMPV6) => matches!(datagram.payload, [128..=136 | 138..=255, ..]),
        _ => true,
    };
    is_query && datagram.fragment != Fragment::Later && !datagram.flow.source.is_unspecified()
}

/// The Internet checksum (RFC 1071).
pub fn checksum(bytes: &[u8]) -> u16 {
    let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
    let sum: u32 = bytes.chunks(2).map(word).sum();
    let sum = (sum & 0xffff) + (sum >> 16);
    !(sum + (sum >> 16)) as u16
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fragment {
    Whole,
    First,
    Later,
}

/// A packet as far as its transport header.
struct Datagram<'a> {
    /// With no ports yet.
    flow: Flow,
    fragment: Fragment,
    payload: &'a [u8],
}

impl<'a> Datagram<'a> {
    fn with_ports(&self) -> Flow {
        let mut flow = self.flow;
        if let &[a, b, c, d, ..] = self.payload
            && has_ports(flow.protocol)
            && self.fragment != Fragment::Later
        {
            flow.source_port = u16::from_be_bytes([a, b]);
            flow.destination_port = u16::from_be_bytes([c, d]);
        }
        flow
    }

    /// All fragments of a datagram hash alike, so even the first goes without its ports. An ICMP
    /// error hashes as the flow that it quotes, reversed, and so reaches that flow's server.
    fn hashed_flow(&self, is_icmp_error: bool, read: fn(&'a [u8]) -> Option<Self>) -> Flow {
        if self.fragment != Fragment::Whole {
            return self.flow;
        }
        let quoted = self
            .payload
            .get(ICMP_HEADER_LEN..)
            .filter(|_| is_icmp_error);
        match quoted.and_then(read) {
            Some(quoted) => quoted.with_ports().reversed(),
            None => self.with_ports(),
        }
    }
}
