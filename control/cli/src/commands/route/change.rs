//! The words of `route add`, `change`, `replace` and `delete`. The RIB validates them.

use holdfast_fpm::{Discard, Protocol, TableId};
use holdfast_rib_api::{PathSpec, Request, RouteSpec};
use ipnet::IpNet;

use crate::error::{Error, Result};
use crate::syntax::{Words, abbreviates, encap, help, is_any, is_default, names, number};

/// What `ip route` takes and the dataplane has no use for.
const UNSUPPORTED: &str = "advmss anycast as brd broadcast congctl cwnd dsfield expires \
    fastopen_no_cookie features hoplimit initcwnd initrwnd local multicast nat pref quickack realm \
    realms reordering rto_min rtt rttvar ssthresh throw tos ttl-propagate vrf window xresolve";
/// The most that a route's own path can carry in netlink.
const MAX_WEIGHT: u16 = 256;
/// What `ip` gives a route that names no protocol.
const BOOT: Protocol = Protocol(3);

/// The request that `verb` stands for, if it is one of ours.
pub fn request_for(verb: &str) -> Option<fn(RouteSpec) -> Request> {
    Some(match verb {
        _ if abbreviates(verb, "add") => |spec| Request::AddRoute(or_boot(spec)),
        _ if abbreviates(verb, "change") || verb == "chg" => {
            |spec| Request::ChangeRoute(or_boot(spec))
        }
        _ if abbreviates(verb, "replace") => |spec| Request::ReplaceRoute(or_boot(spec)),
        _ if abbreviates(verb, "delete") => Request::DeleteRoute,
        _ => return None,
    })
}

fn or_boot(mut spec: RouteSpec) -> RouteSpec {
    spec.protocol.get_or_insert(BOOT);
    spec
}

pub fn parse(mut words: Words) -> Result<RouteSpec> {
    let mut spec = RouteSpec::default();
    let (mut destination, mut path, mut link_scope) = (None, PathSpec::default(), false);
    while let Some(word) = words.next() {
        if path_word(word, &mut words, &mut path)? {
            continue;
        }
        match word {
            "nexthop" => spec.paths = multipath(&mut words)?,
            "nhid" => spec.nhid = Some(words.nexthop_id()?).filter(|id| id.0 != 0),
            "src" => spec.src = Some(words.address()?),
            "from" => match words.prefix()? {
                source if source.prefix_len() == 0 => {}
                IpNet::V6(source) => spec.from = Some(source),
                IpNet::V4(_) => return Err(Error::refused("Only IPv6 routes have a source")),
            },
            "mtu" if words.take_if("lock") => return Err(Error::unsupported("mtu lock")),
            "mtu" => {
                let mtu = words.parsed("\"mtu\" value is invalid", number)?;
                spec.mtu = Some(mtu).filter(|&mtu| mtu != 0);
            }
            "scope" => match words.value()? {
                "global" | "universe" => link_scope = false,
                "link" => link_scope = true,
                other => return Err(Error::unsupported(&format!("scope {other}"))),
            },
            "to" => {}
            // This cannot be a keyword, so a batch of many routes skips the comparisons below.
            _ if destination.is_none() && word.starts_with(|it: char| it.is_ascii_digit()) => {
                destination = Some(Some(words.read_untruncated_prefix(word)?));
            }
            _ if UNSUPPORTED.split(' ').any(|known| known == word) => {
                return Err(Error::unsupported(word));
            }
            _ if is_any(word, &["metric", "priority", "preference"]) => {
                spec.metric = Some(words.parsed("\"metric\" value is invalid", number)?);
            }
            _ if abbreviates(word, "protocol") => {
                let why = "\"protocol\" value is invalid";
                spec.protocol = Some(words.parsed(why, names::protocol_id)?);
            }
            _ if abbreviates(word, "table") => {
                spec.table = Some(words.table()?).filter(|&table| table != TableId(0));
            }
            _ if destination.is_some() => {
                return Err(Error::Usage(format!(
                    "Error: either \"to\" is duplicate, or \"{word}\" is a garbage."
                )));
            }
            _ if abbreviates(word, "unreachable") => spec.discard = Some(Discard::Unreachable),
            _ if abbreviates(word, "blackhole") => spec.discard = Some(Discard::Blackhole),
            _ if abbreviates(word, "prohibit") => spec.discard = Some(Discard::Prohibit),
            _ if abbreviates(word, "unicast") => spec.discard = None,
            // Its family may show only in a later word.
            _ if is_default(word) => destination = Some(None),
            _ => destination = Some(Some(words.read_untruncated_prefix(word)?)),
        }
    }
    spec.to = match destination.ok_or_else(|| Error::Usage(help::ROUTE.into()))? {
        None => Some(words.read_prefix("default")?),
        prefix => prefix,
    };
    if path != PathSpec::default() {
        if !spec.paths.is_empty() {
            return Err(Error::refused("Give either one path or \"nexthop\" paths"));
        }
        spec.paths.push(path);
    }
    if link_scope && spec.paths.iter().any(|path| path.via.is_some()) {
        return Err(Error::refused("A route of link scope has no gateway"));
    }
    Ok(spec)
}

/// Takes `word` and its value if they describe a path.
fn path_word(word: &str, words: &mut Words, path: &mut PathSpec) -> Result<bool> {
    match word {
        "via" if path.via.is_some() => {
            return Err(Error::wrong(
                word,
                "give each further gateway a \"nexthop\"",
            ));
        }
        "via" => path.via = Some(words.gateway()?),
        "dev" | "oif" => path.dev = Some(words.value()?.into()),
        "onlink" => path.onlink = true,
        "encap" => path.encap = Some(encap::parse(words)?),
        _ => return Ok(false),
    }
    Ok(true)
}

/// Everything after the first `nexthop`.
fn multipath(words: &mut Words) -> Result<Vec<PathSpec>> {
    let (mut paths, mut path) = (Vec::new(), PathSpec::default());
    let mut next = Some(words.value()?);
    while let Some(word) = next {
        match word {
            "nexthop" => paths.push(std::mem::take(&mut path)),
            "weight" => {
                let weight = |word: &str| number(word).filter(|it| (1..=MAX_WEIGHT).contains(it));
                path.weight = Some(words.parsed("\"weight\" is invalid", weight)?);
            }
            "realm" | "realms" | "as" => return Err(Error::unsupported(word)),
            _ if path_word(word, words, &mut path)? => {}
            _ => {
                return Err(Error::Usage(format!(
                    "Error: \"nexthop\" or end of line is expected instead of \"{word}\""
                )));
            }
        }
        next = match word {
            "nexthop" => Some(words.value()?),
            _ => words.next(),
        };
    }
    paths.push(path);
    Ok(paths)
}
