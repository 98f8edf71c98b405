//! Next-hop objects and groups, and the body of `RTM_NEWNEXTHOP` and `RTM_DELNEXTHOP`.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::netlink::{Attribute, NESTED, Written, attributes, put, put_address, put_u32, put_with};
use crate::path::{EncapParts, ONLINK};
use crate::{
    DecodeError, Dialect, EncodeError, Family, IfIndex, Message, NexthopId, Path, Protocol, Skipped,
};

/// A next-hop object. It replaces any earlier one with the same id.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Nexthop {
    pub id: NexthopId,
    pub kind: NexthopKind,
    pub protocol: Protocol,
    /// `None` for a group.
    pub family: Option<Family>,
    /// For bridge forwarding entries, never for routes.
    pub fdb: bool,
}

impl Nexthop {
    /// An object of its gateway's family, or of IPv4 if it has no gateway.
    pub fn new(id: NexthopId, kind: NexthopKind) -> Self {
        let family = match &kind {
            NexthopKind::Path(path) => Some(path.gateway.map_or(Family::Ipv4, Family::of)),
            NexthopKind::Blackhole => Some(Family::Ipv4),
            NexthopKind::Group(_) => None,
        };
        Self {
            id,
            kind,
            protocol: Protocol::ZEBRA,
            family,
            fdb: false,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum NexthopKind {
    Path(Path),
    Blackhole,
    Group(Group),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Group {
    pub members: Vec<GroupMember>,
    /// `None` for a plain group.
    pub resilience: Option<Resilience>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupMember {
    pub id: NexthopId,
    /// The weight itself, from 1.
    pub weight: u16,
}

/// The settings that a resilient group's message names. A replace keeps those that it leaves out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Resilience {
    pub buckets: Option<u16>,
    pub idle_timer: Option<Duration>,
    pub unbalanced_timer: Option<Duration>,
}

const HEADER_LEN: usize = 8;
const GROUP_ENTRY_LEN: usize = 8;
const GROUP_TYPE_PLAIN: u16 = 0;
const GROUP_TYPE_RESILIENT: u16 = 1;

const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_GROUP_TYPE: u16 = 3;
const NHA_BLACKHOLE: u16 = 4;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;
const NHA_ENCAP_TYPE: u16 = 7;
const NHA_ENCAP: u16 = 8;
const NHA_FDB: u16 = 11;
const NHA_RES_GROUP: u16 = 12;
const RES_BUCKETS: u16 = 1;
const RES_IDLE_TIMER: u16 = 2;
const RES_UNBALANCED_TIMER: u16 = 3;

pub(crate) fn decode(
    body: &[u8],
    delete: bool,
    dialect: Dialect,
    skipped: &mut Skipped,
) -> Result<Message, DecodeError> {
    let (&[family, _, protocol, _, flags @ ..], rest) = body
        .split_first_chunk::<HEADER_LEN>()
        .ok_or(DecodeError::Truncated("a next hop's header"))?;

    let (mut id, mut members, mut settings) = (0, None, None);
    let (mut blackhole, mut fdb, mut group_type) = (false, false, GROUP_TYPE_PLAIN);
    let mut path = Path::default();
    let mut encap = EncapParts::default();
    for attribute in attributes(rest) {
        let attribute = attribute?;
        match attribute.kind {
            NHA_ID => id = attribute.u32("NHA_ID")?,
            NHA_GROUP => members = Some(decode_members(attribute)?),
            NHA_GROUP_TYPE => group_type = attribute.u16("NHA_GROUP_TYPE")?,
            NHA_BLACKHOLE => blackhole = true,
            NHA_OIF => path.interface = IfIndex(attribute.u32("NHA_OIF")?),
            NHA_GATEWAY => path.gateway = Some(attribute.any_address("NHA_GATEWAY")?),
            NHA_ENCAP_TYPE => encap.kind = Some(attribute.u16("NHA_ENCAP_TYPE")?),
            NHA_ENCAP => encap.payload = Some(attribute.value),
            NHA_FDB => fdb = true,
            NHA_RES_GROUP => settings = Some(decode_resilience(attribute, dialect, skipped)?),
            _ => skipped.attributes += 1,
        }
    }
    if id == 0 {
        return Err(DecodeError::Missing("NHA_ID"));
    }
    let id = NexthopId(id);
    if delete {
        return Ok(Message::DeleteNexthop(id));
    }

    path.encap = encap.decode(skipped)?;
    let has_path = path != Path::default();
    path.onlink = u32::from_ne_bytes(flags) & u32::from(ONLINK) != 0;
    let kind = match (members, blackhole, has_path) {
        (Some(members), false, false) => {
            let resilience = match (group_type, settings) {
                (GROUP_TYPE_PLAIN, None) => None,
                (GROUP_TYPE_RESILIENT, settings) => Some(settings.unwrap_or_default()),
                (GROUP_TYPE_PLAIN, Some(_)) => return Err(DecodeError::Missing("NHA_GROUP_TYPE")),
                _ => return Err(DecodeError::Invalid("NHA_GROUP_TYPE is unknown")),
            };
            NexthopKind::Group(Group {
                members,
                resilience,
            })
        }
        (None, true, _) => NexthopKind::Blackhole,
        (None, false, true) => NexthopKind::Path(path),
        (None, false, false) => return Err(DecodeError::Missing("a next hop's content")),
        (Some(_), ..) => return Err(DecodeError::Invalid("a group also has a path of its own")),
    };
    Ok(Message::NewNexthop(Nexthop {
        id,
        kind,
        protocol: Protocol(protocol),
        family: Family::from_wire(family.into()),
        fdb,
    }))
}

fn decode_members(group: Attribute) -> Result<Vec<GroupMember>, DecodeError> {
    let (entries @ [_, ..], []) = group.value.as_chunks::<GROUP_ENTRY_LEN>() else {
        return Err(group.wrong_length("NHA_GROUP"));
    };
    let member = |&[id @ .., low, high, _, _]: &[u8; GROUP_ENTRY_LEN]| {
        let weight = u16::from_le_bytes([low, high]).checked_add(1);
        Ok(GroupMember {
            id: NexthopId(u32::from_ne_bytes(id)),
            weight: weight.ok_or(DecodeError::Invalid("a weight is above 65,535"))?,
        })
    };
    entries.iter().map(member).collect()
}

fn decode_resilience(
    nest: Attribute,
    dialect: Dialect,
    skipped: &mut Skipped,
) -> Result<Resilience, DecodeError> {
    let mut settings = Resilience::default();
    for attribute in attributes(nest.value) {
        let attribute = attribute?;
        let timer = |name| Ok(Some(dialect.timer_unit.decode(attribute.u32(name)?)));
        match attribute.kind {
            RES_BUCKETS => settings.buckets = Some(attribute.u16("the bucket count")?),
            RES_IDLE_TIMER => settings.idle_timer = timer("the idle timer")?,
            RES_UNBALANCED_TIMER => settings.unbalanced_timer = timer("the unbalanced timer")?,
            _ => skipped.attributes += 1,
        }
    }
    Ok(settings)
}

pub(crate) fn encode_delete(out: &mut Vec<u8>, id: NexthopId) -> Written {
    out.extend([0; HEADER_LEN]);
    put_u32(out, NHA_ID, id.0)
}

pub(crate) fn encode(out: &mut Vec<u8>, nexthop: &Nexthop, dialect: Dialect) -> Written {
    let flags = match &nexthop.kind {
        NexthopKind::Path(path) => path.flags(),
        _ => 0,
    };
    let family = nexthop.family.map_or(0, Family::to_wire);
    out.extend([family, 0, nexthop.protocol.0, 0]);
    out.extend(u32::from(flags).to_ne_bytes());
    put_u32(out, NHA_ID, nexthop.id.0)?;
    if nexthop.fdb {
        put(out, NHA_FDB, &[])?;
    }
    match &nexthop.kind {
        NexthopKind::Blackhole => put(out, NHA_BLACKHOLE, &[]),
        NexthopKind::Group(group) => encode_group(out, group, dialect),
        NexthopKind::Path(path) => {
            if path.interface != IfIndex(0) {
                put_u32(out, NHA_OIF, path.interface.0)?;
            }
            if let Some(gateway) = path.gateway {
                put_address(out, NHA_GATEWAY, gateway)?;
            }
            match &path.encap {
                Some(encap) => encap.encode(out, NHA_ENCAP_TYPE, NHA_ENCAP),
                None => Ok(()),
            }
        }
    }
}

fn encode_group(out: &mut Vec<u8>, group: &Group, dialect: Dialect) -> Written {
    if group.members.is_empty() {
        return Err(EncodeError::Invalid("a group needs a member"));
    }
    put_with(out, NHA_GROUP, |out| {
        for member in &group.members {
            let less_one = member.weight.checked_sub(1).ok_or(EncodeError::Weight(0))?;
            out.extend(member.id.0.to_ne_bytes());
            out.extend(less_one.to_le_bytes());
            out.extend([0, 0]);
        }
        Ok(())
    })?;
    let Some(settings) = group.resilience else {
        return Ok(());
    };
    put_with(out, NHA_RES_GROUP | NESTED, |out| {
        if let Some(buckets) = settings.buckets {
            put(out, RES_BUCKETS, &buckets.to_ne_bytes())?;
        }
        for (kind, timer) in [
            (RES_IDLE_TIMER, settings.idle_timer),
            (RES_UNBALANCED_TIMER, settings.unbalanced_timer),
        ] {
            if let Some(timer) = timer {
                put_u32(out, kind, dialect.timer_unit.encode(timer)?)?;
            }
        }
        Ok(())
    })?;
    put(out, NHA_GROUP_TYPE, &GROUP_TYPE_RESILIENT.to_ne_bytes())
}
