//! Header formats, and the scalar code that reads one packet's.

mod ipv4;
mod ipv6;
pub mod srv6;

use std::net::IpAddr;

use holdfast_fpm::Family;

use crate::Verdict;
pub use ipv4::*;
pub use ipv6::*;

pub const ETHERNET_LEN: usize = 14;
pub const TAG_LEN: usize = 4;
pub const ETHERTYPE_VLAN: u16 = 0x8100;
pub const ETHERTYPE_IPV4: u16 = 0x0800;
pub const ETHERTYPE_IPV6: u16 = 0x86dd;
pub const ETHERTYPE_MPLS: u16 = 0x8847;

pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const SCTP: u8 = 132;

pub const LABEL_LEN: usize = 4;
/// Bounds the work that one packet can cause.
pub const DEEPEST_STACK: usize = 16;

/// A label stack entry (RFC 3032), in host order.
#[derive(Clone, Copy)]
pub struct LabelEntry(pub u32);

impl LabelEntry {
    pub const LABEL_SHIFT: u32 = 12;
    pub const BOTTOM: u32 = 0x100;

    #[inline]
    pub fn first(stack: &[u8]) -> Option<Self> {
        Some(Self(u32::from_be_bytes(*stack.first_chunk()?)))
    }

    #[inline]
    pub fn label(self) -> u32 {
        self.0 >> Self::LABEL_SHIFT
    }

    #[inline]
    pub fn is_bottom(self) -> bool {
        self.0 & Self::BOTTOM != 0
    }

    #[inline]
    pub fn ttl(self) -> u8 {
        self.0 as u8
    }
}

/// The id in a frame's 802.1Q tag, if it has one.
#[inline]
pub fn vlan(frame: &[u8]) -> Option<u16> {
    let tag = u32::from_be_bytes(*frame.get(12..)?.first_chunk()?);
    (tag >> 16 == u32::from(ETHERTYPE_VLAN)).then_some(tag as u16 & 0xfff)
}

pub fn ethertype_of(family: Family) -> u16 {
    match family {
        Family::Ipv4 => ETHERTYPE_IPV4,
        Family::Ipv6 => ETHERTYPE_IPV6,
    }
}

/// The IP packet in a frame, behind any tag and labels, whether or not it is valid.
pub fn packet_in(frame: &[u8]) -> Option<(Family, &[u8])> {
    let link_len = ETHERNET_LEN + vlan(frame).map_or(0, |_| TAG_LEN);
    let (ethernet, rest) = frame.split_at_checked(link_len)?;
    match u16::from_be_bytes(*ethernet.last_chunk()?) {
        ETHERTYPE_IPV4 => Some((Family::Ipv4, rest)),
        ETHERTYPE_IPV6 => Some((Family::Ipv6, rest)),
        ETHERTYPE_MPLS => {
            let mut entries = rest.chunks(LABEL_LEN).take(DEEPEST_STACK);
            let bottom =
                entries.position(|it| LabelEntry::first(it).is_some_and(|it| it.is_bottom()))?;
            let packet = &rest[(bottom + 1) * LABEL_LEN..];
            Some((sniff(packet)?, packet))
        }
        _ => None,
    }
}

/// Labels do not say what lies beneath them, so its first four bits must.
#[inline]
pub fn sniff(packet: &[u8]) -> Option<Family> {
    match packet.first()? >> 4 {
        4 => Some(Family::Ipv4),
        6 => Some(Family::Ipv6),
        _ => None,
    }
}

/// Names what is wrong with a header that the vector code did not pass, if anything is.
#[cold]
pub fn check_header(family: Family, bytes: &[u8]) -> Result<(), Verdict> {
    match family {
        Family::Ipv4 => ipv4::check(bytes),
        Family::Ipv6 => ipv6::check(bytes),
    }
}

pub enum Scope {
    Global,
    /// The packet may go to the router, but not through it.
    Link,
}

/// How far a packet with these addresses may go.
pub fn scope(source: IpAddr, destination: IpAddr) -> Result<Scope, Verdict> {
    let is_broadcast = |address| matches!(address, IpAddr::V4(it) if it.is_broadcast());
    let is_link_local = |address| match address {
        IpAddr::V4(it) => it.is_link_local(),
        IpAddr::V6(it) => it.is_unicast_link_local(),
    };
    if destination.is_multicast()
        || is_broadcast(destination)
        || destination.is_ipv6() && is_link_local(destination)
    {
        Err(Verdict::NotTransit)
    } else if source.is_multicast()
        || is_broadcast(source)
        || source.is_loopback()
        || destination.is_loopback()
        || destination.is_unspecified()
    {
        Err(Verdict::Martian)
    } else if source.is_unspecified() || is_link_local(source) || is_link_local(destination) {
        Ok(Scope::Link)
    } else {
        Ok(Scope::Global)
    }
}

/// The source and the destination of an IP packet.
pub fn addresses(packet: &[u8]) -> Option<[IpAddr; 2]> {
    Some(match packet.first()? >> 4 {
        4 => ipv4::addresses(packet.first_chunk()?).map(IpAddr::V4),
        _ => ipv6::addresses(packet.first_chunk()?).map(IpAddr::V6),
    })
}

/// Of a packet that is known to be valid, as are the next two.
pub fn ttl(packet: &[u8]) -> u8 {
    match sniff(packet) {
        Some(Family::Ipv4) => packet[ipv4::TTL],
        _ => packet[ipv6::HOP_LIMIT],
    }
}

#[inline]
pub fn set_ttl(family: Family, packet: &mut [u8], ttl: u8) {
    match family {
        Family::Ipv4 => ipv4::set_ttl(packet, ttl),
        Family::Ipv6 => packet[ipv6::HOP_LIMIT] = ttl,
    }
}

pub fn may_fragment(packet: &[u8]) -> bool {
    sniff(packet) == Some(Family::Ipv4) && packet[6] & ipv4::DO_NOT_FRAGMENT == 0
}

/// The Internet checksum (RFC 1071).
pub fn checksum(bytes: &[u8]) -> u16 {
    let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
    complement(bytes.chunks(2).map(word).sum())
}

#[inline]
fn complement(sum: u32) -> u16 {
    let sum = (sum & 0xffff) + (sum >> 16);
    !(sum + (sum >> 16)) as u16
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fragment {
    Whole,
    First,
    Later,
}

pub fn has_ports(protocol: u8) -> bool {
    matches!(protocol, TCP | UDP | SCTP)
}

/// What follows a packet's IP headers.
#[derive(Clone, Copy)]
pub struct Transport<'a> {
    pub protocol: u8,
    pub fragment: Fragment,
    pub payload: &'a [u8],
}

impl<'a> Transport<'a> {
    /// It passes at most `extensions` of IPv6's extension headers.
    #[inline(always)]
    pub fn of(family: Family, packet: &'a [u8], extensions: usize) -> Option<Self> {
        match family {
            Family::Ipv4 => ipv4::transport(packet),
            Family::Ipv6 => ipv6::transport(packet, extensions),
        }
    }

    /// As a little-endian word, if the packet is one that shows any. They are 0 if it is cut short.
    #[inline]
    pub fn ports(&self) -> Option<u32> {
        let shows_ports = has_ports(self.protocol) && self.fragment != Fragment::Later;
        shows_ports.then(|| {
            self.payload
                .first_chunk()
                .map_or(0, |&it| u32::from_le_bytes(it))
        })
    }

    #[inline]
    pub fn is_icmp_error(&self, family: Family) -> bool {
        match (family, self.protocol, self.payload) {
            (Family::Ipv4, ICMP, &[kind, ..]) => ICMP_ERRORS.unbounded_shr(kind.into()) & 1 != 0,
            (Family::Ipv6, ICMPV6, &[kind, ..]) => kind < ICMPV6_INFORMATIONAL,
            _ => false,
        }
    }

    /// Whether the walk stopped at an extension header.
    #[inline]
    pub fn is_extension(&self, family: Family) -> bool {
        family == Family::Ipv6
            && matches!(
                self.protocol,
                HOP_BY_HOP | ROUTING | FRAGMENT | DESTINATION_OPTIONS
            )
    }
}
