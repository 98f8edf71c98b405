//! `show pbr`, in pbrd's layout.

use std::fmt::Write;

use holdfast_rib_core::{ConfiguredHop, PbrAction, PbrClause, PbrTarget};
use serde_json::{Value, json};

use super::{View, flag, print_json};
use crate::error::Parsed;
use crate::running::{hop_options, hop_target, line, protocol_name};

fn yes(is_so: bool) -> &'static str {
    if is_so { "yes" } else { "no" }
}

/// The entries that have the name, if one is given.
pub(super) fn chosen<'a, T>(
    all: impl IntoIterator<Item = (&'a String, T)>,
    name: Option<&str>,
    what: &str,
) -> Parsed<Vec<(&'a String, T)>> {
    let is_chosen = |it: &(&String, T)| name.is_none_or(|name| name == it.0);
    let chosen: Vec<_> = all.into_iter().filter(is_chosen).collect();
    match name {
        Some(name) if chosen.is_empty() => Err(format!("{what} {name} not found").into()),
        _ => Ok(chosen),
    }
}

fn hop_text(hop: &ConfiguredHop) -> Parsed<String> {
    let mut text = String::from("nexthop");
    hop_target(hop, &mut text)?;
    hop_options(hop, &mut text)?;
    Ok(text)
}

fn is_valid(view: &View, name: &str) -> bool {
    view.rib.config().pbr.maps.get(name).is_some_and(|map| {
        let mut clauses = map.iter();
        clauses.all(|(&sequence, it)| view.rib.pbr_error(name, sequence, it).is_none())
    })
}

fn finish(view: &View, text: &str, objects: Vec<Value>, out: &mut String) -> Parsed {
    match view.json {
        true => print_json(objects.into(), out),
        false => Ok(out.write_str(text)?),
    }
}

pub(super) fn maps(view: &View, name: Option<&str>, out: &mut String) -> Parsed {
    let (mut text, mut objects) = (String::new(), Vec::new());
    for (name, map) in chosen(&view.rib.config().pbr.maps, name, "pbr-map")? {
        let valid = is_valid(view, name);
        writeln!(text, "  pbr-map {name} valid: {}", yes(valid))?;
        let policies = (map.iter()).map(|(&seq, it)| clause(view, name, seq, it, &mut text));
        let policies = policies.collect::<Parsed<Vec<_>>>()?;
        objects.push(json!({ "name": name, "valid": valid, "policies": policies }));
    }
    finish(view, &text, objects, out)
}

fn clause(
    view: &View,
    map: &str,
    sequence: u16,
    it: &PbrClause,
    out: &mut String,
) -> Parsed<Value> {
    let rib = view.rib;
    let fault = rib.pbr_error(map, sequence, it);
    let reason = fault.map_or("Valid".into(), |fault| fault.to_string());
    let mut policies = rib.config().pbr.policies.iter();
    let is_applied = policies.any(|(name, of)| of == map && rib.interface_named(name).is_some());
    let (installed, rule) = (is_applied && fault.is_none(), PbrClause::priority(sequence));
    let protocol = it.ip_protocol.map(protocol_name);
    writeln!(out, "    Seq: {sequence} rule: {rule}")?;
    writeln!(
        out,
        "        Installed: {} Reason: {reason}",
        yes(installed)
    )?;
    line(out, "        IP Protocol Match:", protocol.as_ref())?;
    line(out, "        SRC IP Match:", it.source)?;
    line(out, "        DST IP Match:", it.destination)?;
    line(out, "        SRC Port Match:", it.source_port)?;
    line(out, "        DST Port Match:", it.destination_port)?;
    line(out, "        DSCP Match:", it.dscp)?;
    let (mut vrf, mut table) = (None, None);
    match &it.action {
        Some(PbrAction::Vrf(name)) => vrf = Some(name),
        Some(PbrAction::Table(number)) => table = Some(number),
        Some(PbrAction::VrfUnchanged) => {
            writeln!(out, "        VRF Unchanged (use interface vrf)")?
        }
        Some(PbrAction::Group(name)) => writeln!(out, "        Nexthop-Group: {name}")?,
        Some(PbrAction::Nexthop(hop)) => writeln!(out, "        {}", hop_text(hop)?)?,
        Some(PbrAction::Blackhole) => writeln!(out, "        nexthop blackhole")?,
        None => writeln!(out, "        Nexthop-Group: Unknown Installed: no")?,
    }
    line(out, "        VRF Lookup:", vrf)?;
    line(out, "        Table Lookup:", table)?;
    let mut group = None;
    if let Some(target) = PbrTarget::of(map, sequence, it) {
        let id = rib.pbr_table(&target).map_or(0, |table| table.0);
        let resolves = rib.pbr_resolves(&target);
        writeln!(out, "          Installed: {} Tableid: {id}", yes(resolves))?;
        let name = match target {
            PbrTarget::Group(name) => name,
            PbrTarget::Clause(..) => format!("{map}{sequence}"),
        };
        group = Some(json!({ "tableId": id, "name": name, "installed": resolves }));
    }
    Ok(json!({
        "sequenceNumber": sequence,
        "ruleNumber": rule,
        "vrfUnchanged": it.action == Some(PbrAction::VrfUnchanged),
        "installed": installed,
        "installedReason": reason,
        "nexthopGroup": group,
        "vrfName": vrf,
        "tableId": table,
        "blackhole": flag(it.action == Some(PbrAction::Blackhole)),
        "matchSrc": it.source,
        "matchDst": it.destination,
        "matchIpProtocol": protocol,
        "matchSrcPort": it.source_port,
        "matchDstPort": it.destination_port,
        "matchDscp": it.dscp,
    }))
}

pub(super) fn interfaces(view: &View, name: Option<&str>, out: &mut String) -> Parsed {
    let (mut text, mut objects) = (String::new(), Vec::new());
    let pbr = &view.rib.config().pbr;
    for (name, map) in chosen(&pbr.policies, name, "pbr-policy on")? {
        let index = view.rib.interface_named(name).map_or(0, |index| index.0);
        let valid = pbr.maps.contains_key(map);
        let remark = if valid { "" } else { " (map doesn't exist)" };
        writeln!(text, "  {name}({index}) with pbr-policy {map}{remark}")?;
        objects.push(json!({ "name": name, "index": index, "policy": map, "valid": valid }));
    }
    finish(view, &text, objects, out)
}

pub(super) fn groups(view: &View, name: Option<&str>, out: &mut String) -> Parsed {
    let (rib, mut text, mut objects) = (view.rib, String::new(), Vec::new());
    for (name, group) in chosen(&rib.config().nexthop_groups, name, "nexthop-group")? {
        let target = PbrTarget::Group(name.clone());
        let id = rib.pbr_table(&target).map_or(0, |table| table.0);
        let resolved = rib.groups().find(|it| it.name == Some(name.as_str()));
        let states = resolved.iter().flat_map(|it| &it.hops).map(|it| it.active);
        let (valid, installed) = (states.clone().any(|it| it), rib.pbr_resolves(&target));
        let [v, i] = [valid, installed].map(u8::from);
        writeln!(
            text,
            "Nexthop-Group: {name} Table: {id} Valid: {v} Installed: {i}"
        )?;
        let mut hops = Vec::new();
        for (hop, active) in group.hops.iter().zip(states) {
            writeln!(text, "\tValid: {} {}", u8::from(active), hop_text(hop)?)?;
            hops.push(json!({
                "nexthop": hop.gateway,
                "interfaceName": hop.interface,
                "targetVrf": hop.vrf,
                "valid": active,
            }));
        }
        objects.push(json!({
            "id": id, "name": name, "valid": valid, "installed": installed, "nexthops": hops,
        }));
    }
    finish(view, &text, objects, out)
}
