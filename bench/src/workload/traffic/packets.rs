//! The frames of each kind, as they arrive and as a correct router sends them on.

use std::net::{IpAddr, Ipv6Addr};

use etherparse::{IpNumber, Ipv6Header};
use holdfast_fpm::Family;
use holdfast_tests::packet::{ETHERNET_LEN, Packet, Transport};

use super::rules::MATCHED_PORT;
use super::{
    EGRESS_VLANS, FIRST_LABEL, FIRST_OUT_LABEL, INGRESS_VLANS, Kind, OWN_SID, SRV6_SOURCE,
    remote_sid,
};
use crate::workload::Flow;
use crate::workload::network::{self, GATEWAYS, INGRESS_MAC, Mac, SOURCE_MAC, gateway_mac};

const HOP_LIMIT: u8 = 64;
const ETHERTYPE_VLAN: [u8; 2] = [0x81, 0];
const ETHERTYPE_MPLS: [u8; 2] = [0x88, 0x47];
const ETHERTYPE_IPV6: [u8; 2] = [0x86, 0xdd];
/// Fills Ethernet's 60 bytes. An empty IPv6 datagram is longer already.
const SHORTEST_PACKET: usize = 46;

/// One packet that crosses the router.
#[derive(Clone, Debug)]
pub struct Transit {
    pub kind: Kind,
    pub packet: Packet,
    /// Chooses its host, its VLAN or its label.
    pub(super) number: usize,
    /// The group of gateways that it leaves by.
    pub(super) group: usize,
    pub matches_a_rule: bool,
}

impl Transit {
    pub(super) fn new(kind: Kind, number: usize, flow: Flow, group: usize) -> Self {
        let family = Family::of(flow.destination);
        let mut packet = Packet {
            transport: Transport::Udp(flow.source_port),
            length: SHORTEST_PACKET,
            ..Packet::udp(network::source(family), flow.destination, 0)
        };
        match kind {
            Kind::Icmp if family == Family::Ipv4 => packet.transport = Transport::Icmp(8),
            Kind::Icmp => packet.transport = Transport::Icmp(128),
            Kind::Fragments => {
                // A first fragment carries a multiple of 8 bytes, here 32 or 8.
                let is_first = number.is_multiple_of(2);
                packet.fragment = Some((if is_first { 0 } else { 4 }, is_first));
                packet.length += if is_first { 6 } else { 0 };
                packet.serial = flow.source_port;
            }
            Kind::Rule => packet.destination_port = MATCHED_PORT,
            _ => {}
        }
        Self {
            kind,
            packet,
            number,
            group,
            matches_a_rule: kind == Kind::Rule,
        }
    }

    pub(super) fn label(&self) -> u32 {
        FIRST_LABEL + self.number as u32
    }

    pub fn arriving(&self) -> Vec<u8> {
        let ip = || typed(&self.packet, HOP_LIMIT);
        let body = match self.kind {
            Kind::VlanIn => tagged(INGRESS_VLANS + (self.number % GATEWAYS) as u16, &ip()),
            Kind::MplsSwap | Kind::MplsPop => labelled(self.label(), HOP_LIMIT, &ip()),
            Kind::Srv6End => self.in_tunnel(1, HOP_LIMIT),
            _ => ip(),
        };
        [&INGRESS_MAC[..], &SOURCE_MAC, &body].concat()
    }

    /// One frame for each neighbour that it may go to.
    pub fn leaving(&self, egress: Mac) -> Vec<Vec<u8>> {
        let neighbours = match self.kind {
            Kind::FewHosts | Kind::ManyHosts => vec![self.number],
            _ => network::members(self.group).into(),
        };
        let routed = typed(&self.packet, HOP_LIMIT - 1);
        let to_neighbour = |number: usize| {
            let label = FIRST_OUT_LABEL + number as u32;
            let body = match self.kind {
                Kind::VlanOut => tagged(EGRESS_VLANS + number as u16, &routed),
                Kind::MplsPush => labelled(label, HOP_LIMIT - 1, &routed),
                Kind::MplsSwap => labelled(label, HOP_LIMIT - 1, &typed(&self.packet, HOP_LIMIT)),
                Kind::Srv6Encap => {
                    encapsulated(SRV6_SOURCE, &[remote_sid(number)], 0, HOP_LIMIT, &routed)
                }
                Kind::Srv6End => self.in_tunnel(0, HOP_LIMIT - 1),
                _ => routed.clone(),
            };
            [&gateway_mac(number)[..], &egress, &body].concat()
        };
        neighbours.into_iter().map(to_neighbour).collect()
    }

    /// An empty IPv4 datagram, on its way by the router's SID to the packet's destination.
    fn in_tunnel(&self, segments_left: u8, hop_limit: u8) -> Vec<u8> {
        let (IpAddr::V6(from), IpAddr::V6(to)) = (self.packet.source, self.packet.destination)
        else {
            unreachable!("SRv6 is IPv6");
        };
        let inner = Packet {
            source: network::source(Family::Ipv4),
            destination: [203, 0, 113, 1].into(),
            length: 0,
            ..self.packet.clone()
        };
        let inner = typed(&inner, HOP_LIMIT);
        encapsulated(from, &[to, OWN_SID], segments_left, hop_limit, &inner)
    }
}

/// A frame from its ethertype on, which is what the functions below take and give.
fn typed(packet: &Packet, ttl: u8) -> Vec<u8> {
    let mut packet = packet.clone();
    packet.ttl = ttl;
    let mut frame = packet.frame(SOURCE_MAC, INGRESS_MAC);
    frame.split_off(ETHERNET_LEN - 2)
}

fn tagged(vlan: u16, typed: &[u8]) -> Vec<u8> {
    [&ETHERTYPE_VLAN, &vlan.to_be_bytes(), typed].concat()
}

fn labelled(label: u32, ttl: u8, typed: &[u8]) -> Vec<u8> {
    const BOTTOM_OF_STACK: u32 = 0x100;
    let entry = label << 12 | BOTTOM_OF_STACK | u32::from(ttl);
    [&ETHERTYPE_MPLS[..], &entry.to_be_bytes(), &typed[2..]].concat()
}

/// In an IPv6 header and a segment routing header (RFC 8754), which lists the last segment first.
fn encapsulated(
    source: Ipv6Addr,
    segments: &[Ipv6Addr],
    segments_left: u8,
    hop_limit: u8,
    typed: &[u8],
) -> Vec<u8> {
    const ROUTING_TYPE: u8 = 4;
    let (ethertype, inner) = typed.split_at(2);
    let protocol = match ethertype == ETHERTYPE_IPV6 {
        true => IpNumber::IPV6,
        false => IpNumber::IPV4,
    };
    let count = segments.len() as u8;
    let mut routing = vec![protocol.0, 2 * count, ROUTING_TYPE, segments_left];
    routing.extend([count - 1, 0, 0, 0]);
    routing.extend(segments.iter().flat_map(Ipv6Addr::octets));
    let outer = Ipv6Header {
        payload_length: (routing.len() + inner.len()) as u16,
        next_header: IpNumber::IPV6_ROUTE_HEADER,
        hop_limit,
        source: source.octets(),
        destination: segments[usize::from(segments_left)].octets(),
        ..Ipv6Header::default()
    };
    [&ETHERTYPE_IPV6[..], &outer.to_bytes(), &routing, inner].concat()
}

/// The router chooses the flow label of a header that it adds, so that cannot be compared.
pub fn without_outer_flow_label(mut frame: Vec<u8>) -> Vec<u8> {
    if let Some(packet) = frame.get_mut(ETHERNET_LEN..)
        && let Ok((mut header, _)) = Ipv6Header::from_slice(packet)
        && header.source == SRV6_SOURCE.octets()
    {
        header.flow_label = Default::default();
        packet[..Ipv6Header::LEN].copy_from_slice(&header.to_bytes());
    }
    frame
}
