//! Validates any frame, and finds the flow that it hashes as.

mod ipv4;
mod ipv6;

use std::net::IpAddr;

use crate::{Flow, Verdict};

pub const ETHERNET_LEN: usize = 14;
pub const ETHERTYPE_IPV4: u16 = 0x0800;
pub const ETHERTYPE_IPV6: u16 = 0x86dd;

pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const GRE: u8 = 47;
pub const ESP: u8 = 50;
const SCTP: u8 = 132;

/// An ICMP error quotes the offending packet after this many bytes.
const ICMP_HEADER_LEN: usize = 8;

pub use ipv4::decrement_ttl;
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
    /// Its source may talk to the router, but not through it.
    pub link_scoped: bool,
    pub flow: Flow,
}

pub fn frame(frame: &[u8], port_mac: [u8; 6]) -> Result<Packet, Verdict> {
    let (ethernet, packet) = frame
        .split_first_chunk::<ETHERNET_LEN>()
        .ok_or(Verdict::Truncated)?;
    if ethernet[..6] != port_mac {
        return Err(Verdict::NotTransit);
    }
    match u16::from_be_bytes([ethernet[12], ethernet[13]]) {
        ETHERTYPE_IPV4 => ipv4::packet(packet),
        ETHERTYPE_IPV6 => ipv6::packet(packet),
        _ => Err(Verdict::NotTransit),
    }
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
