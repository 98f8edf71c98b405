//! Sets of IP packets, and those of them that no flow may forward.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

/// Packets from or to these ranges are for the router or are dropped, so software must see them.
const SPECIAL: [IpNet; 8] = [
    ipv4(Ipv4Addr::UNSPECIFIED, 32),
    ipv4(Ipv4Addr::LOCALHOST, 8),
    ipv4(Ipv4Addr::new(169, 254, 0, 0), 16),
    ipv4(Ipv4Addr::new(224, 0, 0, 0), 4),
    ipv4(Ipv4Addr::BROADCAST, 32),
    ipv6(0, 127),
    ipv6(0xfe80, 10),
    ipv6(0xff00, 8),
];

const fn ipv4(address: Ipv4Addr, length: u8) -> IpNet {
    IpNet::new_assert(IpAddr::V4(address), length)
}

const fn ipv6(first: u16, length: u8) -> IpNet {
    IpNet::new_assert(
        IpAddr::V6(Ipv6Addr::new(first, 0, 0, 0, 0, 0, 0, 0)),
        length,
    )
}

/// The packets of one family that match every field that is set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Pattern {
    pub ipv6: bool,
    pub source: Option<IpNet>,
    pub destination: Option<IpNet>,
    pub protocol: Option<u8>,
    /// The first and the last.
    pub source_ports: Option<[u16; 2]>,
    pub destination_ports: Option<[u16; 2]>,
    pub dscp: Option<u8>,
    /// The TTL is 0 or 1.
    pub expiring: bool,
}

impl Pattern {
    /// Whether some packet matches both.
    pub fn overlaps(&self, other: &Self) -> bool {
        fn meet<T>(one: Option<T>, other: Option<T>, test: impl Fn(T, T) -> bool) -> bool {
            one.zip(other).is_none_or(|(one, other)| test(one, other))
        }
        let nested = |a: IpNet, b: IpNet| a.contains(&b) || b.contains(&a);
        let crossing = |a: [u16; 2], b: [u16; 2]| a[0] <= b[1] && b[0] <= a[1];
        self.ipv6 == other.ipv6
            && meet(self.protocol, other.protocol, |a, b| a == b)
            && meet(self.dscp, other.dscp, |a, b| a == b)
            && meet(self.source_ports, other.source_ports, crossing)
            && meet(self.destination_ports, other.destination_ports, crossing)
            && meet(self.source, other.source, nested)
            && meet(self.destination, other.destination, nested)
    }

    /// Why one flow cannot match exactly these packets.
    pub(crate) fn obstacle(&self) -> Option<&'static str> {
        let ranges = [self.source_ports, self.destination_ports];
        let mut ranges = ranges.into_iter().flatten().peekable();
        let has_item = matches!(
            self.protocol.map(i32::from),
            Some(libc::IPPROTO_TCP | libc::IPPROTO_UDP | libc::IPPROTO_SCTP)
        );
        if ranges.peek().is_some() && !has_item {
            return Some("it matches ports without naming TCP, UDP or SCTP");
        }
        (ranges.any(|[first, last]| first != last)).then_some("it matches a range of ports")
    }

    /// What software keeps or drops whatever the rules say. `local` is the router's addresses.
    pub(super) fn exceptions(local: &[IpNet]) -> Vec<Self> {
        let any = |ipv6| Self {
            ipv6,
            ..Self::default()
        };
        let expiring = |ipv6| Self {
            expiring: true,
            ..any(ipv6)
        };
        let to = |prefix: &IpNet| Self {
            destination: Some(prefix.trunc()),
            ..any(prefix.addr().is_ipv6())
        };
        let from = |prefix: &IpNet| Self {
            source: Some(prefix.trunc()),
            ..any(prefix.addr().is_ipv6())
        };
        // Only IPv4 takes one of the router's own addresses for a forged source.
        let forged = local.iter().filter(|prefix| prefix.addr().is_ipv4());
        ([false, true].map(expiring).into_iter())
            .chain(SPECIAL.iter().chain(local).map(to))
            .chain(SPECIAL.iter().chain(forged).map(from))
            .collect()
    }
}
