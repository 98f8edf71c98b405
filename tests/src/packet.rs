//! IP packets of either family for a [`Tap`](crate::Tap) to send, and a view of what it hears.

use std::net::IpAddr;

use etherparse::checksum::Sum16BitWords;
use etherparse::{IpNumber, Ipv4Header, Ipv6Header, TcpHeader};

pub type Mac = [u8; 6];

pub const ETHERNET_LEN: usize = 14;
const IPV4: [u8; 2] = [0x08, 0x00];
const IPV6: [u8; 2] = [0x86, 0xdd];
const TRANSPORT_LEN: usize = 8;
const DISCARD_PORT: u16 = 9;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    /// From this port.
    Udp(u16),
    /// A TCP SYN from this port.
    Syn(u16),
    /// ICMP or ICMPv6 of this type.
    Icmp(u8),
    Other(u8),
}

#[derive(Clone, Debug)]
pub struct Packet {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// The IPv4 id or IPv6 flow label, by which [`Heard::serial`] knows it again.
    pub serial: u16,
    pub ttl: u8,
    pub tos: u8,
    /// IPv4 only.
    pub dont_fragment: bool,
    /// The offset in units of 8 bytes, and whether more fragments follow.
    pub fragment: Option<(u16, bool)>,
    /// IPv4 only.
    pub options: Vec<u8>,
    /// IPv6 only: each header's type, and its bytes after the "next header" field.
    pub extensions: Vec<(u8, Vec<u8>)>,
    pub transport: Transport,
    /// UDP and TCP only.
    pub destination_port: u16,
    /// Of the whole packet, if its headers are no longer.
    pub length: usize,
}

impl Packet {
    pub fn udp(source: IpAddr, destination: IpAddr, serial: u16) -> Self {
        Self {
            source,
            destination,
            serial,
            ttl: 64,
            tos: 0,
            dont_fragment: false,
            fragment: None,
            options: Vec::new(),
            extensions: Vec::new(),
            transport: Transport::Udp(4000),
            destination_port: DISCARD_PORT,
            length: 100,
        }
    }

    pub fn frame(&self, from: Mac, to: Mac) -> Vec<u8> {
        let (ethertype, packet) = match (self.source, self.destination) {
            (IpAddr::V4(s), IpAddr::V4(d)) => (IPV4, self.ipv4(s.octets(), d.octets())),
            (IpAddr::V6(s), IpAddr::V6(d)) => (IPV6, self.ipv6(s.octets(), d.octets())),
            _ => panic!("two families in {self:?}"),
        };
        [&to[..], &from, &ethertype, &packet].concat()
    }

    fn ipv4(&self, source: [u8; 4], destination: [u8; 4]) -> Vec<u8> {
        let headers = Ipv4Header::MIN_LEN + self.options.len();
        let payload = self.payload(headers, &[source, destination].concat());
        let (offset, more_fragments) = self.fragment.unwrap_or_default();
        let mut header = Ipv4Header {
            dscp: (self.tos >> 2).try_into().expect("six bits"),
            ecn: (self.tos & 3).try_into().expect("two bits"),
            total_len: (headers + payload.len()) as u16,
            identification: self.serial,
            dont_fragment: self.dont_fragment,
            more_fragments,
            fragment_offset: offset.try_into().expect("a 13-bit offset"),
            time_to_live: self.ttl,
            protocol: self.protocol(),
            header_checksum: 0,
            source,
            destination,
            options: self.options[..].try_into().expect("up to ten whole words"),
        };
        header.header_checksum = header.calc_header_checksum();
        [&header.to_bytes()[..], &payload].concat()
    }

    fn ipv6(&self, source: [u8; 16], destination: [u8; 16]) -> Vec<u8> {
        let fragment = self.fragment.map(|(offset, more)| {
            let place = (offset << 3 | u16::from(more)).to_be_bytes();
            let id = u32::from(self.serial).to_be_bytes();
            let body = [&[0], &place[..], &id].concat();
            (IpNumber::IPV6_FRAGMENTATION_HEADER.0, body)
        });
        let (mut next_header, mut chain) = (self.protocol(), Vec::new());
        for (kind, body) in self.extensions.iter().chain(&fragment).rev() {
            chain = [&[next_header.0], &body[..], &chain].concat();
            next_header = IpNumber(*kind);
        }
        let headers = Ipv6Header::LEN + chain.len();
        let payload = self.payload(headers, &[source, destination].concat());
        let header = Ipv6Header {
            traffic_class: self.tos,
            flow_label: u32::from(self.serial).try_into().expect("16 bits fit"),
            payload_length: (chain.len() + payload.len()) as u16,
            next_header,
            hop_limit: self.ttl,
            source,
            destination,
        };
        [&header.to_bytes()[..], &chain, &payload].concat()
    }

    fn protocol(&self) -> IpNumber {
        match self.transport {
            Transport::Udp(_) => IpNumber::UDP,
            Transport::Syn(_) => IpNumber::TCP,
            Transport::Icmp(_) if self.source.is_ipv4() => IpNumber::ICMP,
            Transport::Icmp(_) => IpNumber::IPV6_ICMP,
            Transport::Other(number) => IpNumber(number),
        }
    }

    fn payload(&self, headers: usize, addresses: &[u8]) -> Vec<u8> {
        let length = self.length.saturating_sub(headers).max(TRANSPORT_LEN);
        // A prime period shows a fragment that was cut from the wrong place.
        let mut bytes: Vec<u8> = (0..length).map(|at| (at % 251) as u8).collect();
        let (header, checksum_at) = match self.transport {
            Transport::Udp(port) => ([port, self.destination_port, length as u16, 0], 6),
            Transport::Syn(port) => {
                let mut syn = TcpHeader::new(0, 0, 0, u16::MAX);
                syn.syn = true;
                bytes = syn.to_bytes().to_vec();
                ([port, self.destination_port, 0, 0], 16)
            }
            Transport::Icmp(kind) => ([u16::from(kind) << 8, 0, 0, 0], 2),
            Transport::Other(_) => return bytes,
        };
        bytes[..TRANSPORT_LEN].copy_from_slice(header.map(u16::to_be_bytes).as_flattened());
        let pseudo_header = match self.protocol() {
            IpNumber::ICMP => Vec::new(),
            other => [
                addresses,
                &[0, other.0],
                &(bytes.len() as u16).to_be_bytes(),
            ]
            .concat(),
        };
        let sum = checksum(&[pseudo_header, bytes.clone()].concat());
        bytes[checksum_at..][..2].copy_from_slice(&sum);
        bytes
    }
}

/// The Internet checksum. That of bytes which hold their own is zero.
pub fn checksum(bytes: &[u8]) -> [u8; 2] {
    let sum = Sum16BitWords::new().add_slice(bytes);
    sum.ones_complement().to_ne_bytes()
}

/// An IP packet that was heard, or quoted in one. Only its fixed header need be there.
#[derive(Clone, Copy, Debug)]
pub struct Heard<'a>(pub &'a [u8]);

impl<'a> Heard<'a> {
    pub fn in_frame(frame: &'a [u8]) -> Option<Self> {
        let (ethernet, packet) = frame.split_at_checked(ETHERNET_LEN)?;
        let is_ip = ethernet.ends_with(&IPV4) || ethernet.ends_with(&IPV6);
        Self::new(packet).filter(|_| is_ip)
    }

    fn new(packet: &'a [u8]) -> Option<Self> {
        (packet.len() >= Ipv4Header::MIN_LEN && packet.len() >= Self(packet).header_len())
            .then_some(Self(packet))
    }

    pub fn is_ipv4(self) -> bool {
        self.0[0] >> 4 == 4
    }

    pub fn header_len(self) -> usize {
        match self.is_ipv4() {
            true => usize::from(self.0[0] & 0xf) * 4,
            false => Ipv6Header::LEN,
        }
    }

    fn field<const N: usize>(self, at: usize) -> [u8; N] {
        *self.0[at..].first_chunk().expect("a whole header")
    }

    pub fn source(self) -> IpAddr {
        match self.is_ipv4() {
            true => self.field::<4>(12).into(),
            false => self.field::<16>(8).into(),
        }
    }

    pub fn destination(self) -> IpAddr {
        match self.is_ipv4() {
            true => self.field::<4>(16).into(),
            false => self.field::<16>(24).into(),
        }
    }

    /// Or the hop limit.
    pub fn ttl(self) -> u8 {
        self.0[if self.is_ipv4() { 8 } else { 7 }]
    }

    pub fn serial(self) -> u16 {
        u16::from_be_bytes(self.field(if self.is_ipv4() { 4 } else { 2 }))
    }

    /// The type and code, if ICMP or ICMPv6 comes straight after the header.
    pub fn icmp(self) -> Option<(u8, u8)> {
        let is_icmp = match self.is_ipv4() {
            true => self.0[9] == IpNumber::ICMP.0,
            false => self.0[6] == IpNumber::IPV6_ICMP.0,
        };
        let &[kind, code] = self.0[self.header_len()..].first_chunk()?;
        is_icmp.then_some((kind, code))
    }

    /// What this quotes, taken as an ICMP error.
    pub fn quoted(self) -> Option<Self> {
        self.icmp()?;
        Self::new(self.0.get(self.header_len() + TRANSPORT_LEN..)?)
    }
}
