//! The rows of IP-FORWARD-MIB's two tables (RFC 4292), made from the RIB as they are asked for.
//!
//! Both indexes begin with the address and the prefix's length, which is the RIB's own order. So a
//! row is found by one search of the RIB's index of selected routes.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;

use holdfast_fpm::{Discard, Family, Path, WeightedPath};
use holdfast_rib_core::{Destination, Rib, Source};
use ipnet::IpNet;

use super::pdu::{Oid, Value};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Table {
    /// `ipCidrRouteTable`, which has only IPv4.
    Ip,
    /// `inetCidrRouteTable`.
    Inet,
}

pub struct Row {
    pub index: Oid,
    prefix: IpNet,
    gateway: Option<IpAddr>,
    interface: u32,
    discard: Option<Discard>,
    source: Source,
    age: u64,
    metric: u32,
}

fn octets(address: IpAddr) -> Oid {
    match address {
        IpAddr::V4(address) => address.octets().map(u32::from).into(),
        IpAddr::V6(address) => address.octets().map(u32::from).into(),
    }
}

fn ipv4_or_zero(address: Option<IpAddr>) -> Ipv4Addr {
    match address {
        Some(IpAddr::V4(address)) => address,
        _ => Ipv4Addr::UNSPECIFIED,
    }
}

/// An `InetAddressType` and an `InetAddress`. A link-local gateway has its interface as its zone.
fn typed_gateway(path: &Path) -> Oid {
    let (kind, address) = match path.gateway {
        None => (0, Vec::new()),
        Some(address @ IpAddr::V4(_)) => (1, octets(address)),
        Some(IpAddr::V6(address)) if address.is_unicast_link_local() => {
            let zone = path.interface.0.to_be_bytes().map(u32::from);
            (4, [octets(address.into()), zone.into()].concat())
        }
        Some(address) => (2, octets(address)),
    };
    [vec![kind, address.len() as u32], address].concat()
}

/// An address at or below that of the first row whose index is `parts` or more.
fn floor<const N: usize>(parts: &[u32]) -> [u8; N] {
    let mut address = [0; N];
    for (place, &part) in parts.iter().take(N).enumerate() {
        match u8::try_from(part) {
            Ok(octet) => address[place] = octet,
            Err(_) => {
                address[place..].fill(u8::MAX);
                break;
            }
        }
    }
    address
}

impl Table {
    /// Those that can be read.
    pub fn columns(self) -> RangeInclusive<u32> {
        match self {
            Self::Ip => 1..=16,
            Self::Inet => 7..=17,
        }
    }

    /// Each with what comes ahead of the address in an index.
    fn families(self) -> &'static [(Family, &'static [u32])] {
        match self {
            Self::Ip => &[(Family::Ipv4, &[])],
            Self::Inet => &[(Family::Ipv4, &[1, 4]), (Family::Ipv6, &[2, 16])],
        }
    }

    /// The ends of a route's indexes, in order, each with its path.
    fn tails(self, paths: &[WeightedPath], discard: Option<Discard>) -> Vec<(Oid, Option<&Path>)> {
        if discard.is_some() || paths.is_empty() {
            return vec![match self {
                Self::Ip => (vec![0; 5], None),
                Self::Inet => (vec![2, 0, 0, 0, 0], None),
            }];
        }
        let gateway = |path: &Path| match self {
            Self::Ip => octets(ipv4_or_zero(path.gateway).into()),
            Self::Inet => typed_gateway(path),
        };
        let mut hops: Vec<_> = paths
            .iter()
            .map(|it| (gateway(&it.path), &it.path))
            .collect();
        hops.sort_by(|one, other| (&one.0, one.1.interface).cmp(&(&other.0, other.1.interface)));
        let mut tails = Vec::new();
        for alike in hops.chunk_by(|one, other| one.0 == other.0) {
            for (gateway, path) in alike {
                // The TOS, or the policy, which is what can tell paths with one gateway apart.
                let policy: &[u32] = match self {
                    Self::Ip => &[0],
                    Self::Inet if alike.len() == 1 => &[2, 0, 0],
                    Self::Inet => &[3, 0, 0, path.interface.0],
                };
                tails.push(([policy, gateway].concat(), Some(*path)));
            }
        }
        tails.sort_by(|one, other| one.0.cmp(&other.0));
        tails.dedup_by(|one, other| one.0 == other.0);
        tails
    }

    pub fn count(self, rib: &Rib) -> u64 {
        let groups = rib.selected_groups();
        let shown = groups.filter(|it| self == Self::Inet || it.family == Family::Ipv4);
        shown
            .map(|it| it.routes * self.tails(it.paths, it.discard).len() as u64)
            .sum()
    }

    /// The first row whose index is above `from`, or equal to it if `inclusive`.
    pub fn seek(self, rib: &Rib, from: &[u32], inclusive: bool) -> Option<Row> {
        self.families().iter().find_map(|&(family, lead)| {
            let parts = match from.strip_prefix(lead) {
                Some(parts) => parts,
                None if from < lead => &[],
                None => return None,
            };
            let lowest = match family {
                Family::Ipv4 => IpAddr::from(Ipv4Addr::from(floor::<4>(parts))),
                Family::Ipv6 => Ipv6Addr::from(floor::<16>(parts)).into(),
            };
            let mut destinations = rib.selected_from(lowest);
            destinations.find_map(|it| self.row_of(it, lead, from, inclusive))
        })
    }

    fn row_of(self, to: Destination, lead: &[u32], from: &[u32], inclusive: bool) -> Option<Row> {
        let prefix = to.prefix.key.destination;
        let length = match self {
            Self::Ip => octets(prefix.netmask()),
            Self::Inet => vec![prefix.prefix_len().into()],
        };
        let head = [lead, &octets(prefix.addr()), &length].concat();
        if head[..] < from[..head.len().min(from.len())] {
            return None;
        }
        let route = to.selected()?;
        let tails = self.tails(route.group.paths, route.group.discard);
        let mut rows = tails
            .iter()
            .map(|(tail, path)| ([&head[..], tail].concat(), path));
        let (index, path) = rows.find(|(it, _)| it[..] > *from || inclusive && it[..] == *from)?;
        Some(Row {
            index,
            prefix,
            gateway: path.and_then(|it| it.gateway),
            interface: path.map_or(0, |it| it.interface.0),
            discard: route.group.discard,
            source: route.origin.source,
            age: route.age.as_secs(),
            metric: route.attributes.metric,
        })
    }

    /// `column` is one of [`Self::columns`].
    pub fn cell(self, row: &Row, column: u32) -> Value {
        use Table::{Inet, Ip};
        let integer = |number: u64| Value::Integer(number.try_into().unwrap_or(i32::MAX));
        let address = |address| Value::Address(ipv4_or_zero(address));
        match (self, column) {
            (Ip, 1) => address(Some(row.prefix.addr())),
            (Ip, 2) => address(Some(row.prefix.netmask())),
            (Ip, 4) => address(row.gateway),
            (Ip, 5) | (Inet, 7) => integer(row.interface.into()),
            (Ip, 6) | (Inet, 8) => integer(match (row.discard, row.gateway) {
                (Some(Discard::Blackhole), _) if self == Inet => 5,
                (Some(_), _) => 2,
                (None, None) => 3,
                (None, Some(_)) => 4,
            }),
            (Ip, 7) | (Inet, 9) => integer(protocol(row.source)),
            (Ip, 8) => integer(row.age),
            (Inet, 10) => Value::Gauge(row.age.try_into().unwrap_or(u32::MAX)),
            (Ip, 9) => Value::ZeroDotZero,
            // The TOS, and the next hop's AS, which is not known.
            (Ip, 3 | 10) => integer(0),
            (Inet, 11) => Value::Gauge(0),
            (Ip, 11) | (Inet, 12) => integer(row.metric.into()),
            // The status is `active`.
            (Ip, 16) | (Inet, 17) => integer(1),
            // The other metrics are unused.
            _ => Value::Integer(-1),
        }
    }
}

/// As `IANAipRouteProtocol` numbers it.
fn protocol(source: Source) -> u64 {
    match source {
        Source::Connected => 2,
        Source::Static | Source::Operator => 3,
        Source::Rip | Source::Ripng => 8,
        Source::Isis => 9,
        Source::Ospf | Source::Ospf6 => 13,
        Source::Bgp => 14,
        Source::Eigrp => 16,
        _ => 1,
    }
}
