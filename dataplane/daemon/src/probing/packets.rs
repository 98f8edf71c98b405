//! The probes and their answers: ARP (RFC 826), and neighbour discovery (RFC 4861, 4.3 and 4.4).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use etherparse::{
    ArpEthIpv4Packet, ArpOperation, ArpPacket, Icmpv6Type, NetSlice, PacketBuilder, SlicedPacket,
    TransportSlice,
};
use holdfast_fib::NeighbourKey;
use holdfast_fpm::{Family, IfIndex};
use holdfast_linux::KernelNeighbour;
use netlink_packet_route::link::LinkFlags;

use crate::kernel::Mirror;

const LINK_LOCAL: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0);
const SOLICITED_NODE: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0);
const HOP_LIMIT: u8 = 255;
/// The option's type, and its length in units of 8 bytes.
const SOURCE_MAC_OPTION: [u8; 2] = [1, 1];

enum Addresses {
    V4 { source: Ipv4Addr, target: Ipv4Addr },
    V6 { source: Ipv6Addr, target: Ipv6Addr },
}

pub struct Probe {
    pub interface: IfIndex,
    /// Whether ARP or ND maintains Linux's entry.
    pub is_dynamic: bool,
    addresses: Addresses,
    source_mac: [u8; 6],
    target_mac: Option<[u8; 6]>,
}

impl Probe {
    /// `None` if the link is down, has no ARP or no address, or if nothing has yet needed the
    /// gateway. Its first packet has Linux resolve it, or fail it.
    pub fn plan(mirror: &Mirror, key: NeighbourKey, has_answered: bool) -> Option<Self> {
        let link = mirror.linux.links.get(key.interface)?;
        let has_arp = link.has_neighbours() && !link.flags.contains(LinkFlags::Noarp);
        if !(link.is_up() && has_arp && (has_answered || mirror.neighbours.has_state(key))) {
            return None;
        }
        // A link-local source is on the link, whatever prefixes the server has.
        let peer = match key.address {
            IpAddr::V4(_) => key.address,
            IpAddr::V6(_) => LINK_LOCAL.into(),
        };
        let source = mirror.address_for(key.interface, peer, Family::of(peer))?;
        Some(Self {
            interface: key.interface,
            is_dynamic: (mirror.linux_neighbour(key)).is_none_or(KernelNeighbour::is_dynamic),
            addresses: match (source, key.address) {
                (IpAddr::V4(source), IpAddr::V4(target)) => Addresses::V4 { source, target },
                (IpAddr::V6(source), IpAddr::V6(target)) => Addresses::V6 { source, target },
                _ => return None,
            },
            source_mac: link.mac,
            target_mac: mirror.neighbours.mac(key),
        })
    }

    /// The destination MAC, the ethertype and the packet.
    pub fn encode(&self, to_the_link: bool) -> ([u8; 6], u16, Vec<u8>) {
        let unicast = self.target_mac.filter(|_| !to_the_link);
        match self.addresses {
            Addresses::V4 { source, target } => {
                let request = ArpEthIpv4Packet {
                    operation: ArpOperation::REQUEST,
                    sender_mac: self.source_mac,
                    sender_ipv4: source.octets(),
                    target_mac: [0; 6],
                    target_ipv4: target.octets(),
                };
                let mac = unicast.unwrap_or([0xff; 6]);
                (mac, libc::ETH_P_ARP as u16, request.to_bytes().into())
            }
            Addresses::V6 { source, target } => {
                let [.., x, y, z] = target.octets();
                let group = SOLICITED_NODE | Ipv6Addr::from_bits(target.to_bits() & 0xff_ffff);
                let (mac, to) =
                    unicast.map_or(([0x33, 0x33, 0xff, x, y, z], group), |mac| (mac, target));
                let body = [&target.octets()[..], &SOURCE_MAC_OPTION, &self.source_mac].concat();
                let mut packet = Vec::new();
                PacketBuilder::ipv6(source.octets(), to.octets(), HOP_LIMIT)
                    .icmpv6(Icmpv6Type::NeighborSolicitation)
                    .write(&mut packet, &body)
                    .expect("a vector takes a short packet");
                (mac, libc::ETH_P_IPV6 as u16, packet)
            }
        }
    }
}

/// The address that an ARP reply speaks for.
pub fn replier(packet: &[u8]) -> Option<IpAddr> {
    let arp = ArpPacket::from_slice(packet).ok()?.try_eth_ipv4().ok()?;
    (arp.operation == ArpOperation::REPLY).then(|| arp.sender_ipv4_addr().into())
}

/// The address that a solicited advertisement speaks for.
pub fn advertiser(packet: &[u8]) -> Option<IpAddr> {
    let packet = SlicedPacket::from_ip(packet).ok()?;
    let (NetSlice::Ipv6(ip), TransportSlice::Icmpv6(icmp)) = (packet.net?, packet.transport?)
    else {
        return None;
    };
    let is_answer =
        matches!(icmp.icmp_type(), Icmpv6Type::NeighborAdvertisement(it) if it.solicited);
    let target: [u8; 16] = *icmp.payload().first_chunk()?;
    (is_answer && ip.header().hop_limit() == HOP_LIMIT).then(|| target.into())
}
