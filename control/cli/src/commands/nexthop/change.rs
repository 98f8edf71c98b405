//! `nexthop add`, `replace`, `delete` and `flush`. The RIB validates them.

use std::time::Duration;

use holdfast_fpm::{Family, GroupMember, NexthopId, Protocol, Resilience};
use holdfast_rib_api::{NexthopSelector, NexthopSpec, Reply, Request, record};

use super::selector::Selector;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::syntax::{Words, abbreviates, encap, names, number};

/// Netlink carries a timer as 32 bits of hundredths.
const MAX_TIMER_SECONDS: u64 = u32::MAX as u64 / 100;
/// What `ip` gives a next hop that names no protocol.
const UNSPECIFIED: Protocol = Protocol(0);

pub fn write(request: fn(NexthopSpec) -> Request, words: Words, context: Context) -> Result {
    context.change(&request(parse(words)?))
}

pub fn delete(words: Words, context: Context) -> Result {
    let id = Selector::parse(words, &["id"])?.id;
    let id = id.ok_or_else(|| Error::refused("Nexthop id is missing"))?;
    context.change(&Request::DeleteNexthop(id))
}

pub fn flush(words: Words, context: Context) -> Result {
    let allowed = ["id", "dev", "vrf", "master", "groups", "fdb", "protocol"];
    let selector = Selector::parse(words, &allowed)?;
    // The RIB's selector takes one protocol, and a name can stand for several.
    let mut protocols: Vec<_> = selector.protocols.iter().copied().map(Some).collect();
    if protocols.is_empty() {
        protocols.push(None);
    }
    let mut flushed = 0;
    for protocol in protocols {
        let request = Request::FlushNexthops(record!(NexthopSelector {
            id: selector.id,
            family: selector.family,
            protocol,
            dev: selector.dev.clone(),
            master: selector.master.clone(),
            vrf: selector.vrf.clone(),
            groups: selector.groups,
            fdb: selector.fdb,
        }));
        if let Some(Reply::Flushed(count)) = context.rib.change(&request, context.daemon)? {
            flushed += count;
        }
    }
    context.output.object(|record| {
        match flushed {
            0 => record.text("Nothing to flush"),
            count => record.text(format_args!("Flushed {count} nexthops")),
        }
        record.json("flushed", flushed);
    })
}

fn parse(mut words: Words) -> Result<NexthopSpec> {
    let mut spec = record!(NexthopSpec {
        protocol: Some(UNSPECIFIED)
    });
    while let Some(word) = words.next() {
        match word {
            // As in Linux, 0 asks for a free id.
            "id" => spec.id = Some(words.nexthop_id()?).filter(|id| id.0 != 0),
            "dev" => spec.path.dev = Some(words.value()?.into()),
            "via" => {
                let gateway = words.gateway()?;
                if words.family != Some(Family::of(gateway)) {
                    let gateway = gateway.to_string();
                    return Err(Error::wrong(&gateway, "address family mismatch"));
                }
                spec.path.via = Some(gateway);
            }
            "onlink" => spec.path.onlink = true,
            "encap" => spec.path.encap = Some(encap::parse(&mut words)?),
            "blackhole" => spec.blackhole = true,
            "fdb" => spec.fdb = true,
            "group" => spec.group = members(words.value()?)?,
            "type" => spec.resilience = group_type(&mut words)?,
            _ if abbreviates(word, "protocol") => {
                spec.protocol =
                    Some(words.parsed("\"protocol\" value is invalid", names::protocol_id)?);
            }
            _ => return Err(Error::wrong(word, "try \"holdfast nexthop help\"")),
        }
    }
    if !spec.group.is_empty() && words.family.is_some() {
        return Err(Error::refused("Invalid family for group"));
    }
    spec.family = words.family;
    Ok(spec)
}

/// `ID[,WEIGHT]/...`
fn members(list: &str) -> Result<Vec<GroupMember>> {
    let member = |entry: &str| {
        let (id, weight) = entry.split_once(',').unwrap_or((entry, "1"));
        let id = number(id).ok_or_else(|| Error::wrong(list, "\"group\" value is invalid"))?;
        let valid = number(weight).filter(|&weight| weight != 0);
        Ok(GroupMember {
            id: NexthopId(id),
            weight: valid.ok_or_else(|| Error::wrong(weight, "\"weight\" is invalid"))?,
        })
    };
    list.split('/').map(member).collect()
}

fn group_type(words: &mut Words) -> Result<Option<Resilience>> {
    match words.value()? {
        "mpath" => return Ok(None),
        "resilient" => {}
        other => return Err(Error::wrong(other, "\"type\" value is invalid")),
    }
    let timer = |word: &str| {
        let seconds = number(word).filter(|&seconds| seconds <= MAX_TIMER_SECONDS);
        seconds.map(Duration::from_secs)
    };
    let mut settings = Resilience::default();
    loop {
        if words.take_if("buckets") {
            settings.buckets = Some(words.parsed("invalid buckets value", number)?);
        } else if words.take_if("idle_timer") {
            settings.idle_timer = Some(words.parsed("invalid idle timer value", timer)?);
        } else if words.take_if("unbalanced_timer") {
            let why = "invalid unbalanced timer value";
            settings.unbalanced_timer = Some(words.parsed(why, timer)?);
        } else {
            return Ok(Some(settings));
        }
    }
}
