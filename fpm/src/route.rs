//! Routes, and the body of `RTM_NEWROUTE` and `RTM_DELROUTE`.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv6Net};
use serde::{Deserialize, Serialize};

use crate::netlink::{
    Attribute, NESTED, Written, attributes, put, put_address, put_record, put_u32, put_with,
    short_length, take_record,
};
use crate::path::{EncapParts, ONLINK, decode_labels, label_stack};
use crate::{
    DecodeError, Dialect, Encap, EncodeError, Family, IfIndex, Message, NexthopId, Path, Protocol,
    Skipped, TableId, WeightedPath,
};

/// What tells one route from another. The metric is no part of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RouteKey {
    pub table: TableId,
    pub destination: IpNet,
    /// Makes an IPv6 route source-specific.
    pub source: Option<Ipv6Net>,
}

impl RouteKey {
    pub fn new(table: TableId, destination: IpNet) -> Self {
        Self {
            table,
            destination: destination.trunc(),
            source: None,
        }
    }

    pub fn main(destination: IpNet) -> Self {
        Self::new(TableId::MAIN, destination)
    }

    pub fn family(&self) -> Family {
        Family::of(self.destination.addr())
    }
}

impl fmt::Display for RouteKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.destination)?;
        if let Some(source) = self.source {
            write!(f, " from {source}")?;
        }
        if self.table != TableId::MAIN {
            write!(f, " table {}", self.table)?;
        }
        Ok(())
    }
}

/// A route. It replaces any earlier one with the same key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Route {
    pub key: RouteKey,
    pub target: Target,
    pub protocol: Protocol,
    pub metric: Option<u32>,
    pub preferred_source: Option<IpAddr>,
    pub mtu: Option<u32>,
    /// Set in a server's reply.
    pub offload: Option<Offload>,
}

impl Route {
    pub fn new(key: RouteKey, target: Target) -> Self {
        Self {
            key,
            target,
            protocol: Protocol::ZEBRA,
            metric: None,
            preferred_source: None,
            mtu: None,
            offload: None,
        }
    }
}

/// Where a route sends its packets.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Target {
    /// A next-hop object or group, which may not have been defined yet.
    Nexthop(NexthopId),
    /// One or more paths given inline.
    Paths(Vec<WeightedPath>),
    Discard(Discard),
}

/// The kinds of route that drop their packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Discard {
    Blackhole = 6,
    Unreachable = 7,
    Prohibit = 8,
}

/// What a dataplane made of a route: `RTM_F_OFFLOAD` or `RTM_F_OFFLOAD_FAILED`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Offload {
    Done = 0x4000,
    Failed = 0x2000_0000,
}

const HEADER_LEN: usize = 12;
const PATH_HEADER_LEN: usize = 8;
pub(crate) const UNICAST: u8 = 1;

pub(crate) const RTA_DST: u16 = 1;
const RTA_SRC: u16 = 2;
pub(crate) const RTA_OIF: u16 = 4;
const RTA_GATEWAY: u16 = 5;
const RTA_PRIORITY: u16 = 6;
const RTA_PREFSRC: u16 = 7;
const RTA_METRICS: u16 = 8;
pub(crate) const RTA_MULTIPATH: u16 = 9;
const RTA_TABLE: u16 = 15;
const RTA_VIA: u16 = 18;
const RTA_NEWDST: u16 = 19;
const RTA_ENCAP_TYPE: u16 = 21;
const RTA_ENCAP: u16 = 22;
const RTA_NH_ID: u16 = 30;
const RTAX_MTU: u16 = 2;

/// The attributes of a path, which stand in the route itself or in one `RTA_MULTIPATH` entry.
#[derive(Default)]
pub(crate) struct PathParts<'a> {
    gateway: Option<IpAddr>,
    interface: IfIndex,
    encap: EncapParts<'a>,
    /// What a label route pushes.
    labels: Option<Vec<u32>>,
}

impl<'a> PathParts<'a> {
    pub(crate) fn take(
        &mut self,
        attribute: Attribute<'a>,
        skipped: &mut Skipped,
    ) -> Result<(), DecodeError> {
        match attribute.kind {
            RTA_OIF => self.interface = IfIndex(attribute.u32("RTA_OIF")?),
            RTA_GATEWAY => self.gateway = Some(attribute.any_address("RTA_GATEWAY")?),
            RTA_VIA => self.gateway = Some(decode_via(attribute)?),
            RTA_NEWDST => self.labels = Some(decode_labels(attribute, "RTA_NEWDST")?),
            RTA_ENCAP_TYPE => self.encap.kind = Some(attribute.u16("RTA_ENCAP_TYPE")?),
            RTA_ENCAP => self.encap.payload = Some(attribute.value),
            _ => skipped.attributes += 1,
        }
        Ok(())
    }

    pub(crate) fn finish(self, flags: u8, skipped: &mut Skipped) -> Result<Path, DecodeError> {
        let pushed = self.labels.map(|labels| Encap::Mpls { labels, ttl: None });
        let encap = self.encap.decode(skipped)?.or(pushed);
        if self.gateway.is_none() && self.interface == IfIndex(0) && encap.is_none() {
            return Err(DecodeError::Missing("a unicast route's next hop"));
        }
        Ok(Path {
            gateway: self.gateway,
            interface: self.interface,
            onlink: flags & ONLINK != 0,
            encap,
        })
    }
}

fn decode_via(via: Attribute) -> Result<IpAddr, DecodeError> {
    let wrong_length = via.wrong_length("RTA_VIA");
    let (&family, value) = via.value.split_first_chunk().ok_or(wrong_length)?;
    let family = Family::from_wire(u16::from_ne_bytes(family))
        .ok_or(DecodeError::Invalid("RTA_VIA is neither IPv4 nor IPv6"))?;
    Attribute { value, ..via }.address(family, "RTA_VIA's address")
}

pub(crate) fn decode_multipath(
    mut rest: &[u8],
    dialect: Dialect,
    skipped: &mut Skipped,
) -> Result<Vec<WeightedPath>, DecodeError> {
    let mut paths = Vec::new();
    while !rest.is_empty() {
        let (&[_, _, flags, hops, interface @ ..], nested) =
            take_record::<PATH_HEADER_LEN>(&mut rest, "an RTA_MULTIPATH entry", short_length)?;
        let mut parts = PathParts {
            interface: IfIndex(u32::from_ne_bytes(interface)),
            ..PathParts::default()
        };
        for attribute in attributes(nested) {
            parts.take(attribute?, skipped)?;
        }
        let weight = dialect.inline_weights.decode(hops);
        paths.push(parts.finish(flags, skipped)?.weighted(weight));
    }
    if paths.is_empty() {
        return Err(DecodeError::Invalid("RTA_MULTIPATH holds no path"));
    }
    Ok(paths)
}

fn decode_mtu(metrics: &[u8], skipped: &mut Skipped) -> Result<Option<u32>, DecodeError> {
    let mut mtu = None;
    for metric in attributes(metrics) {
        let metric = metric?;
        match metric.kind {
            RTAX_MTU => mtu = Some(metric.u32("RTAX_MTU")?),
            _ => skipped.attributes += 1,
        }
    }
    Ok(mtu)
}

pub(crate) fn prefix(
    family: Family,
    address: Option<Attribute>,
    length: u8,
    name: &'static str,
) -> Result<IpNet, DecodeError> {
    let address = match (address, family) {
        (Some(address), _) => address.address(family, name)?,
        (None, _) if length != 0 => return Err(DecodeError::Missing(name)),
        (None, Family::Ipv4) => Ipv4Addr::UNSPECIFIED.into(),
        (None, Family::Ipv6) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let prefix = IpNet::new(address, length).map_err(|_| DecodeError::PrefixLength(length))?;
    Ok(prefix.trunc())
}

pub(crate) fn split_header(body: &[u8]) -> Result<(&[u8; HEADER_LEN], &[u8]), DecodeError> {
    (body.split_first_chunk()).ok_or(DecodeError::Truncated("a route's header"))
}

/// Gives `None` for a family or a route type that has no place in a forwarding table.
pub(crate) fn decode(
    body: &[u8],
    delete: bool,
    dialect: Dialect,
    skipped: &mut Skipped,
) -> Result<Option<Message>, DecodeError> {
    let (header, rest) = split_header(body)?;
    let [
        family,
        dst_len,
        src_len,
        _,
        table,
        protocol,
        _,
        kind,
        flags @ ..,
    ] = *header;
    let Some(family) = Family::from_wire(family.into()) else {
        return Ok(None);
    };

    let mut table = u32::from(table);
    let (mut destination, mut source, mut multipath, mut id) = (None, None, None, None);
    let (mut metric, mut preferred_source, mut mtu) = (None, None, None);
    let mut single = PathParts::default();
    for attribute in attributes(rest) {
        let attribute = attribute?;
        match attribute.kind {
            RTA_DST => destination = Some(attribute),
            RTA_SRC => source = Some(attribute),
            RTA_TABLE => table = attribute.u32("RTA_TABLE")?,
            RTA_NH_ID => id = Some(attribute.u32("RTA_NH_ID")?).filter(|&id| id != 0),
            RTA_PRIORITY => metric = Some(attribute.u32("RTA_PRIORITY")?),
            RTA_PREFSRC => preferred_source = Some(attribute.any_address("RTA_PREFSRC")?),
            RTA_METRICS => mtu = decode_mtu(attribute.value, skipped)?,
            RTA_MULTIPATH => multipath = Some(attribute.value),
            _ => single.take(attribute, skipped)?,
        }
    }

    let key = RouteKey {
        table: TableId(table),
        destination: prefix(family, destination, dst_len, "RTA_DST")?,
        source: match src_len {
            0 => None,
            _ => match prefix(family, source, src_len, "RTA_SRC")? {
                IpNet::V6(source) => Some(source),
                IpNet::V4(_) => return Err(DecodeError::Invalid(SOURCE_NEEDS_IPV6)),
            },
        },
    };
    if delete {
        return Ok(Some(Message::DeleteRoute(key)));
    }

    let flags = u32::from_ne_bytes(flags);
    let target = match (kind, id, multipath) {
        (UNICAST, Some(id), _) => Target::Nexthop(NexthopId(id)),
        (UNICAST, None, Some(paths)) => Target::Paths(decode_multipath(paths, dialect, skipped)?),
        (UNICAST, None, None) => match single.finish(flags as u8, skipped) {
            Err(DecodeError::Missing(_)) if dialect.replies => Target::Paths(Vec::new()),
            path => Target::Paths(vec![path?.weighted(1)]),
        },
        _ => {
            let discards = [Discard::Blackhole, Discard::Unreachable, Discard::Prohibit];
            match discards.into_iter().find(|&discard| discard as u8 == kind) {
                Some(discard) => Target::Discard(discard),
                None => return Ok(None),
            }
        }
    };
    Ok(Some(Message::NewRoute(Route {
        key,
        target,
        protocol: Protocol(protocol),
        metric,
        preferred_source,
        mtu,
        offload: [Offload::Failed, Offload::Done]
            .into_iter()
            .find(|&offload| flags & offload as u32 != 0),
    })))
}

const SOURCE_NEEDS_IPV6: &str = "only an IPv6 route can be source-specific";

pub(crate) fn encode_delete(out: &mut Vec<u8>, key: &RouteKey) -> Written {
    encode_key(out, key, Protocol(0), 0, 0)
}

fn encode_key(out: &mut Vec<u8>, key: &RouteKey, by: Protocol, kind: u8, flags: u32) -> Written {
    if key.source.is_some() && key.family() == Family::Ipv4 {
        return Err(EncodeError::Invalid(SOURCE_NEEDS_IPV6));
    }
    let short_table = u8::try_from(key.table.0);
    let source_len = key.source.map_or(0, |source| source.prefix_len());
    out.extend([key.family().to_wire(), key.destination.prefix_len()]);
    out.extend([source_len, 0, short_table.unwrap_or(0), by.0, 0, kind]);
    out.extend(flags.to_ne_bytes());
    put_address(out, RTA_DST, key.destination.addr())?;
    if let Some(source) = key.source {
        put_address(out, RTA_SRC, source.addr().into())?;
    }
    if short_table.is_err() {
        put_u32(out, RTA_TABLE, key.table.0)?;
    }
    Ok(())
}

pub(crate) fn encode(out: &mut Vec<u8>, route: &Route, dialect: Dialect) -> Written {
    let (key, protocol) = (&route.key, route.protocol);
    let flags = route.offload.map_or(0, |offload| offload as u32);
    match &route.target {
        Target::Discard(discard) => encode_key(out, key, protocol, *discard as u8, flags)?,
        Target::Nexthop(id) => {
            encode_key(out, key, protocol, UNICAST, flags)?;
            put_u32(out, RTA_NH_ID, id.0)?;
        }
        Target::Paths(paths) => match paths.as_slice() {
            [] if dialect.replies => encode_key(out, key, protocol, UNICAST, flags)?,
            [] => return Err(EncodeError::Invalid("a unicast route needs a path")),
            [WeightedPath { path, weight: 1 }] => {
                encode_key(out, key, protocol, UNICAST, flags | u32::from(path.flags()))?;
                put_u32(out, RTA_OIF, path.interface.0)?;
                encode_path(out, path, Some(key.family()))?;
            }
            paths => {
                encode_key(out, key, protocol, UNICAST, flags)?;
                encode_multipath(out, paths, Some(key.family()), dialect)?;
            }
        },
    }
    if let Some(metric) = route.metric {
        put_u32(out, RTA_PRIORITY, metric)?;
    }
    if let Some(source) = route.preferred_source {
        put_address(out, RTA_PREFSRC, source)?;
    }
    if let Some(mtu) = route.mtu {
        put_with(out, RTA_METRICS | NESTED, |out| put_u32(out, RTAX_MTU, mtu))?;
    }
    Ok(())
}

pub(crate) fn encode_multipath(
    out: &mut Vec<u8>,
    paths: &[WeightedPath],
    family: Option<Family>,
    dialect: Dialect,
) -> Written {
    put_with(out, RTA_MULTIPATH, |out| {
        paths.iter().try_for_each(|WeightedPath { path, weight }| {
            put_record(out, |out| {
                out.extend([path.flags(), dialect.inline_weights.encode(*weight)?]);
                out.extend(path.interface.0.to_ne_bytes());
                encode_path(out, path, family)
            })
        })
    })
}

/// A label route has no family.
pub(crate) fn encode_path(out: &mut Vec<u8>, path: &Path, family: Option<Family>) -> Written {
    match path.gateway {
        Some(gateway) if Some(Family::of(gateway)) == family => {
            put_address(out, RTA_GATEWAY, gateway)?
        }
        Some(gateway) => put_with(out, RTA_VIA, |out| {
            out.extend(u16::from(Family::of(gateway).to_wire()).to_ne_bytes());
            match gateway {
                IpAddr::V4(gateway) => out.extend(gateway.octets()),
                IpAddr::V6(gateway) => out.extend(gateway.octets()),
            }
            Ok(())
        })?,
        None => {}
    }
    match &path.encap {
        Some(Encap::Mpls { labels, ttl: None }) if family.is_none() => {
            put(out, RTA_NEWDST, &label_stack(labels)?)
        }
        Some(encap) => encap.encode(out, RTA_ENCAP_TYPE, RTA_ENCAP),
        None => Ok(()),
    }
}
