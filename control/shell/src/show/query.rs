//! The grammar of `show`.

use std::net::IpAddr;

use holdfast_fpm::{Family, Label, NexthopId, TableId};
use holdfast_rib_core::{DEFAULT_VRF, Source};
use ipnet::IpNet;

use super::listing::{Filter, Listing, Tables};
use super::route::{Lookup, Target};
use super::summary::Summary;
use super::{Show, ZapiClient};
use crate::error::Parsed;
use crate::running::Writer;
use crate::words::Words;

#[derive(Debug)]
pub(super) enum Query {
    Routes(Box<Listing>),
    Route(Lookup),
    Summary(Box<Summary>),
    Running(Box<Writer>),
    Tracking(Family, Option<IpAddr>),
    Groups(Option<NexthopId>),
    Interfaces {
        name: Option<String>,
        brief: bool,
    },
    PrefixLists(Family, Option<String>),
    RouteMaps(Option<String>),
    ProtocolMaps(Family),
    RouterId(Family),
    PbrMaps(Option<String>),
    PbrInterfaces(Option<String>),
    PbrGroups(Option<String>),
    Labels(Option<Label>),
    Locators(Option<String>),
    Vrfs,
    Clients {
        clients: Vec<ZapiClient>,
        summary: bool,
    },
    FpmStats,
    FpmCounters,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Vrfs {
    Unnamed,
    One(String),
    All,
}

impl Vrfs {
    pub fn among(&self, all: &[(String, TableId)]) -> Parsed<Vec<(String, TableId)>> {
        let name = match self {
            Self::All => return Ok(all.to_vec()),
            Self::Unnamed => DEFAULT_VRF,
            Self::One(name) => name,
        };
        match all.iter().find(|vrf| vrf.0 == name) {
            Some(vrf) => Ok(vec![vrf.clone()]),
            None => Err(format!("VRF {name} not found").into()),
        }
    }
}

const SUBJECTS: &[&str] = &[
    "ip",
    "ipv6",
    "interface",
    "nexthop-group",
    "route-map",
    "router-id",
    "running-config",
    "vrf",
    "zebra",
    "fpm",
    "pbr",
    "mpls",
    "segment-routing",
];

pub(super) fn parse(words: &mut Words) -> Parsed<Show> {
    // `json` and `vrf NAME` mean the same in every show, so they are taken out first.
    let mut all: Vec<_> = std::iter::from_fn(|| words.next()).collect();
    let json = all.pop_if(|word| word.len() > 1 && "json".starts_with(*word));
    let mut vrfs = Vrfs::Unnamed;
    if let Some(at) = (1..all.len()).find(|&at| all[at] == "vrf") {
        vrfs = match all.get(at + 1) {
            Some(&"all") => Vrfs::All,
            Some(&name) => Vrfs::One(name.into()),
            None => return Err("expected a VRF's name or `all` at the end".into()),
        };
        all.drain(at..at + 2);
    }
    let line = all.join(" ");
    let mut words = Words::new(&line);
    let query = subject(&mut words)?;
    words.end()?;
    let json = json.is_some();
    Ok(Show { query, vrfs, json })
}

fn subject(words: &mut Words) -> Parsed<Query> {
    Ok(match words.keyword(SUBJECTS)? {
        "ip" => of_family(Family::Ipv4, words)?,
        "ipv6" => of_family(Family::Ipv6, words)?,
        "interface" => {
            let brief = words.take("brief") || words.take("br") || words.take("bri");
            let name = words.next().map(Into::into);
            let brief = brief || words.take_from(1, "brief");
            Query::Interfaces { name, brief }
        }
        "nexthop-group" => {
            words.expect("rib")?;
            let id = words.peek().map(|_| words.number("an id", 1..=u32::MAX));
            Query::Groups(id.transpose()?.map(NexthopId))
        }
        "route-map" => Query::RouteMaps(words.next().map(Into::into)),
        "router-id" => Query::RouterId(Family::Ipv4),
        "running-config" => Query::Running(Box::default()),
        "pbr" => match words.keyword(&["map", "interface", "nexthop-groups"])? {
            "map" => Query::PbrMaps(name_in_detail(words)),
            "interface" => Query::PbrInterfaces(words.next().map(Into::into)),
            _ => Query::PbrGroups(words.next().map(Into::into)),
        },
        "mpls" => {
            words.expect("table")?;
            let label = words
                .peek()
                .map(|_| words.number("a label", 0..=(1 << 20) - 1));
            Query::Labels(label.transpose()?.map(Label))
        }
        "segment-routing" => {
            words.expect("srv6")?;
            words.expect("locator")?;
            Query::Locators(name_in_detail(words))
        }
        "vrf" => Query::Vrfs,
        "zebra" => match words.keyword(&["fpm", "client"])? {
            "fpm" => words.expect("stats").map(|()| Query::FpmStats)?,
            _ => Query::Clients {
                clients: Vec::new(),
                summary: words.take_from(1, "summary"),
            },
        },
        _ => words.expect("counters").map(|()| Query::FpmCounters)?,
    })
}

/// `[NAME] [detail]`. There is no more to tell in detail.
fn name_in_detail(words: &mut Words) -> Option<String> {
    let name = words.next().filter(|&word| word != "detail");
    words.take_from(1, "detail");
    name.map(Into::into)
}

fn of_family(family: Family, words: &mut Words) -> Parsed<Query> {
    let subjects = [
        "route",
        "nht",
        "rpf",
        "prefix-list",
        "protocol",
        "router-id",
    ];
    // `show ip ro` could be `router-id`, but nobody means that.
    let subject = match words.take_from(2, "route") {
        true => "route",
        false => words.keyword(&subjects)?,
    };
    let mut address = || words.peek().map(|_| words.address(family)).transpose();
    Ok(match subject {
        "route" => routes(family, words)?,
        "nht" => Query::Tracking(family, address()?),
        "rpf" => match address()? {
            Some(source) => Query::Route(Lookup {
                target: Target::Rpf(source),
                table: None,
                group_ids: false,
            }),
            None => {
                let listing = Listing::new(family, true, Tables::OfVrf, Filter::default());
                Query::Routes(listing.into())
            }
        },
        "prefix-list" => Query::PrefixLists(family, words.next().map(Into::into)),
        "protocol" => Query::ProtocolMaps(family),
        _ => Query::RouterId(family),
    })
}

fn routes(family: Family, words: &mut Words) -> Parsed<Query> {
    let mut options = vec!["table", "tables", "tag", "summary", "nexthop-group"];
    // `table` names a table here, not the protocol.
    let sources = Source::ALL.iter().map(|it| it.name());
    options.extend(sources.filter(|&it| it != "table"));
    let (mut tables, mut filter) = (Tables::OfVrf, Filter::default());
    let (mut target, mut summary) = (None, false);
    while let Some(word) = words.peek() {
        if word.contains(['.', ':']) && target.is_none() {
            target = read_target(family, &mut filter.within, words)?;
            continue;
        }
        let option = match words.take_from(3, "table") {
            true => "table",
            false => words.keyword(&options)?,
        };
        match option {
            "tables" => tables = Tables::All,
            "table" if words.take_from(1, "all") => tables = Tables::All,
            "table" => tables = Tables::One(TableId(words.number("a table", 1..=u32::MAX)?)),
            "tag" => filter.tag = Some(words.number("a tag", 0..=u32::MAX)?),
            "summary" => summary = true,
            "nexthop-group" => filter.group_ids = true,
            source => filter.source = Source::named(source),
        }
    }
    let filtered = filter.source.is_some() || filter.tag.is_some() || filter.within.is_some();
    Ok(match (target, summary) {
        (None, false) => Query::Routes(Listing::new(family, false, tables, filter).into()),
        (None, true) if !filtered => Query::Summary(Summary::new(family, tables).into()),
        (Some(target), false) if !filtered && tables != Tables::All => Query::Route(Lookup {
            target,
            table: match tables {
                Tables::One(table) => Some(table),
                _ => None,
            },
            group_ids: filter.group_ids,
        }),
        _ => return Err("these options do not go together".into()),
    })
}

fn read_target(
    family: Family,
    within: &mut Option<IpNet>,
    words: &mut Words,
) -> Parsed<Option<Target>> {
    if words.peek().is_some_and(|word| !word.contains('/')) {
        return Ok(Some(Target::Address(words.address(family)?)));
    }
    let prefix = words.prefix(family)?.trunc();
    if words.take_from(1, "longer-prefixes") {
        *within = Some(prefix);
        return Ok(None);
    }
    Ok(Some(Target::Prefix(prefix)))
}
