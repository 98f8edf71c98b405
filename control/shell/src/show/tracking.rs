//! `show ip nht`.

use std::fmt::Write;
use std::net::IpAddr;

use holdfast_fpm::Family;
use holdfast_rib_core::Tracked;
use itertools::Itertools;
use serde_json::{Map, Value, json};

use super::hop_lines::{HopLine, hop_lines};
use super::query::Vrfs;
use super::{View, flag, print_json};
use crate::error::Parsed;
use crate::words::family_name;

pub(super) fn show(view: &View, family: Family, only: Option<IpAddr>, out: &mut String) -> Parsed {
    let mut tracked = view.rib.tracked();
    tracked.retain(|it| Family::of(it.address) == family && only.is_none_or(|a| a == it.address));
    let mut by_vrf = Map::new();
    for (vrf, table) in &view.chosen {
        let entries = tracked.iter().filter(|it| it.table == *table);
        if view.json {
            let entries = entries.map(|it| (it.address.to_string(), json(view, it)));
            let family = family_name(family).to_lowercase();
            by_vrf.insert(vrf.clone(), json!({family: entries.collect::<Value>()}));
            continue;
        }
        if *view.vrfs == Vrfs::All {
            writeln!(out, "\nVRF {vrf}:")?;
        }
        for entry in entries {
            write(view, entry, out)?;
        }
    }
    match view.json {
        true => print_json(by_vrf.into(), out),
        false => Ok(()),
    }
}

/// The protocol of the route that resolves the address, and that route's paths.
fn resolution<'a>(entry: &Tracked<'a>) -> Option<(&'static str, Vec<HopLine<'a>>)> {
    let route = entry.over?.selected()?;
    let mut hop_lines = hop_lines(&route.group);
    hop_lines.retain(|line| line.forwards);
    Some((route.origin.source.name(), hop_lines))
}

fn write(view: &View, entry: &Tracked, out: &mut String) -> Parsed {
    writeln!(out, "{}", entry.address)?;
    let (protocol, hop_lines) = resolution(entry).unzip();
    match protocol {
        Some(protocol) => writeln!(out, " resolved via {protocol}")?,
        None => writeln!(out, " unresolved")?,
    }
    for line in hop_lines.into_iter().flatten() {
        out.push(' ');
        match line.discard {
            Some(_) => out.push_str("is directly connected, Null0"),
            None => line.write_target(view, false, out)?,
        }
        out.push('\n');
    }
    let clients = entry.sources.iter().map(|source| source.name()).join(" ");
    Ok(writeln!(out, " Client list: {clients}")?)
}

fn json(view: &View, entry: &Tracked) -> Value {
    let (protocol, hop_lines) = resolution(entry).unzip();
    let clients = entry
        .sources
        .iter()
        .map(|it| json!({"protocol": it.name()}));
    let hop_lines = hop_lines.into_iter().flatten();
    json!({
        "clientList": clients.collect::<Value>(),
        "nexthops": hop_lines.map(|line| line.json(view, entry.table, true)).collect::<Value>(),
        "resolvedProtocol": protocol,
        "prefix": entry.over.map(|over| over.prefix.key.destination),
        "unresolved": flag(protocol.is_none()),
    })
}
