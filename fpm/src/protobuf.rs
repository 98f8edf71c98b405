//! The payload of a protobuf frame, as zebra's `fpm:protobuf` module sends it: one route.
//!
//! The format has no next-hop objects, weights, encapsulations, source prefixes or table ids.

mod wire;

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use prost::Message as _;

use crate::{
    DecodeError, Discard, EncodeError, Family, IfIndex, Message, Path, Protocol, Route, RouteKey,
    TableId, Target, WeightedPath,
};

const ADD_ROUTE: i32 = 1;
const DELETE_ROUTE: i32 = 2;
const IPV4: i32 = 1;
const IPV6: i32 = 2;
const UNICAST: i32 = 1;
const NORMAL: i32 = 1;
const UNREACHABLE: i32 = 2;
const BLACKHOLE: i32 = 3;

const LOCAL: i32 = 1;
const CONNECTED: i32 = 2;
const KERNEL: i32 = 3;
const RIP: i32 = 5;
const RIPNG: i32 = 6;
const OTHER: i32 = 10;
/// Each with the number that zebra gives it in netlink.
const PROTOCOLS: [(i32, Protocol); 9] = [
    (KERNEL, Protocol::KERNEL),
    (CONNECTED, Protocol::KERNEL),
    (LOCAL, Protocol::KERNEL),
    (4, Protocol(196)),
    (RIP, Protocol(189)),
    (RIPNG, Protocol(189)),
    (7, Protocol(188)),
    (8, Protocol(187)),
    (9, Protocol::BGP),
];

/// Gives `None` for a message or a route that has no place in a unicast forwarding table.
pub(crate) fn decode(payload: &[u8]) -> Result<Option<Message>, DecodeError> {
    let envelope = wire::Envelope::decode(payload)
        .map_err(|_| DecodeError::Invalid("the payload is not FPM's protobuf"))?;
    let (route, delete) = match envelope.kind {
        Some(ADD_ROUTE) => (envelope.add, false),
        Some(DELETE_ROUTE) => (envelope.delete, true),
        None if envelope.add.is_some() => (envelope.add, false),
        None if envelope.delete.is_some() => (envelope.delete, true),
        _ => return Ok(None),
    };
    let route = route.ok_or(DecodeError::Missing("the protobuf message's route"))?;
    let Some(key) = decode_key(&route)? else {
        return Ok(None);
    };
    if delete {
        return Ok(Some(Message::DeleteRoute(key)));
    }
    let target = match route.kind.unwrap_or(NORMAL) {
        UNREACHABLE => Target::Discard(Discard::Unreachable),
        BLACKHOLE => Target::Discard(Discard::Blackhole),
        NORMAL if route.paths.is_empty() => return Err(NO_PATH),
        NORMAL => Target::Paths(
            route
                .paths
                .iter()
                .map(decode_path)
                .collect::<Result<_, _>>()?,
        ),
        _ => return Ok(None),
    };
    let protocol = PROTOCOLS.iter().find(|it| Some(it.0) == route.protocol);
    Ok(Some(Message::NewRoute(Route {
        protocol: protocol.map_or(Protocol::ZEBRA, |it| it.1),
        metric: route.metric.map(i32::cast_unsigned),
        ..Route::new(key, target)
    })))
}

const NO_PATH: DecodeError = DecodeError::Missing("a unicast route's next hop");

fn decode_key(route: &wire::Route) -> Result<Option<RouteKey>, DecodeError> {
    let prefix = route.key.as_ref().and_then(|key| key.prefix.as_ref());
    let prefix = prefix.ok_or(DecodeError::Missing("the route's prefix"))?;
    let size = match (route.family, route.subfamily) {
        (None, _) => return Err(DecodeError::Missing("the route's family")),
        (Some(IPV4), None | Some(UNICAST)) => 4,
        (Some(IPV6), None | Some(UNICAST)) => 16,
        _ => return Ok(None),
    };
    if route.vrf.is_some_and(|vrf| vrf != 0) {
        return Err(DecodeError::Invalid(
            "protobuf names a VRF but not its table; use a netlink module for VRFs",
        ));
    }
    let length = prefix
        .length
        .ok_or(DecodeError::Missing("the prefix length"))?;
    let length = u8::try_from(length).unwrap_or(u8::MAX);
    if usize::from(length) > 8 * size {
        return Err(DecodeError::PrefixLength(length));
    }
    let given = prefix.bytes.as_deref().unwrap_or_default();
    if !(usize::from(length.div_ceil(8))..=size).contains(&given.len()) {
        return Err(DecodeError::AttributeLength {
            attribute: "the prefix",
            length: given.len(),
        });
    }
    let mut octets = [0; 16];
    octets[..given.len()].copy_from_slice(given);
    let address = match size {
        4 => IpAddr::from([octets[0], octets[1], octets[2], octets[3]]),
        _ => IpAddr::from(octets),
    };
    let prefix = IpNet::new(address, length).map_err(|_| DecodeError::PrefixLength(length))?;
    Ok(Some(RouteKey::main(prefix)))
}

fn decode_path(path: &wire::Path) -> Result<WeightedPath, DecodeError> {
    let gateway = match path.gateway.as_ref().map(|it| (&it.ipv4, &it.ipv6)) {
        Some((Some(ipv4), _)) => Some(Ipv4Addr::from_bits(ipv4.bits).into()),
        Some((None, Some(wire::Ipv6 { octets }))) => {
            let wrong_length = |_| DecodeError::AttributeLength {
                attribute: "an IPv6 gateway",
                length: octets.len(),
            };
            Some(
                <[u8; 16]>::try_from(&octets[..])
                    .map_err(wrong_length)?
                    .into(),
            )
        }
        _ => None,
    };
    let index = path.interface.as_ref().and_then(|it| it.index).unwrap_or(0);
    if gateway.is_none() && index == 0 {
        return Err(NO_PATH);
    }
    let mut path = Path::direct(IfIndex(index));
    path.gateway = gateway;
    Ok(path.weighted(1))
}

pub(crate) fn encode(message: &Message) -> Result<Vec<u8>, EncodeError> {
    let mut envelope = wire::Envelope::default();
    match message {
        Message::NewRoute(route) => {
            (envelope.kind, envelope.add) = (Some(ADD_ROUTE), Some(encode_route(route)?));
        }
        Message::DeleteRoute(key) => {
            (envelope.kind, envelope.delete) = (Some(DELETE_ROUTE), Some(encode_key(key)?));
        }
        _ => return Err(EncodeError::Invalid("protobuf carries only routes")),
    }
    Ok(envelope.encode_to_vec())
}

fn encode_key(key: &RouteKey) -> Result<wire::Route, EncodeError> {
    if key.table != TableId::MAIN || key.source.is_some() {
        return Err(EncodeError::Invalid(
            "protobuf has no table ids and no source prefixes",
        ));
    }
    let (family, mut bytes) = match key.destination.network() {
        IpAddr::V4(address) => (IPV4, address.octets().to_vec()),
        IpAddr::V6(address) => (IPV6, address.octets().to_vec()),
    };
    let length = key.destination.prefix_len();
    bytes.truncate(length.div_ceil(8).into());
    let prefix = Some(wire::Prefix {
        length: Some(length.into()),
        bytes: Some(bytes),
    });
    Ok(wire::Route {
        vrf: Some(0),
        family: Some(family),
        subfamily: Some(UNICAST),
        key: Some(wire::Key { prefix }),
        ..wire::Route::default()
    })
}

fn encode_route(route: &Route) -> Result<wire::Route, EncodeError> {
    let (kind, paths) = match &route.target {
        _ if route.mtu.is_some() => return Err(EncodeError::Invalid("protobuf has no MTU")),
        Target::Discard(Discard::Unreachable) => (UNREACHABLE, &[][..]),
        Target::Discard(Discard::Blackhole) => (BLACKHOLE, &[][..]),
        Target::Paths(paths) if !paths.is_empty() => (NORMAL, &paths[..]),
        _ => {
            return Err(EncodeError::Invalid(
                "a protobuf route has inline paths, or is a blackhole or unreachable",
            ));
        }
    };
    let is_direct = matches!(paths, [only] if only.path.gateway.is_none());
    let protocol = match PROTOCOLS.iter().find(|it| it.1 == route.protocol) {
        Some((KERNEL, _)) if is_direct => CONNECTED,
        Some((RIP, _)) if route.key.family() == Family::Ipv6 => RIPNG,
        Some(&(number, _)) => number,
        None => OTHER,
    };
    Ok(wire::Route {
        kind: Some(kind),
        protocol: Some(protocol),
        metric: Some(route.metric.unwrap_or(0).cast_signed()),
        paths: paths.iter().map(encode_path).collect::<Result<_, _>>()?,
        ..encode_key(&route.key)?
    })
}

fn encode_path(WeightedPath { path, weight }: &WeightedPath) -> Result<wire::Path, EncodeError> {
    if *weight != 1 || path.encap.is_some() {
        return Err(EncodeError::Invalid(
            "protobuf has no weights and no encapsulations",
        ));
    }
    let gateway = path.gateway.map(|gateway| match gateway {
        IpAddr::V4(address) => wire::Address {
            ipv4: Some(wire::Ipv4 {
                bits: address.to_bits(),
            }),
            ipv6: None,
        },
        IpAddr::V6(address) => wire::Address {
            ipv4: None,
            ipv6: Some(wire::Ipv6 {
                octets: address.octets().into(),
            }),
        },
    });
    let index = Some(path.interface.0).filter(|&index| index != 0);
    if gateway.is_none() && index.is_none() {
        return Err(EncodeError::Invalid(
            "a path needs a gateway or an interface",
        ));
    }
    Ok(wire::Path {
        interface: index.map(|_| wire::Interface { index }),
        gateway,
    })
}
