//! `show vrf` and `show ip router-id`.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::net::IpAddr;

use holdfast_fpm::Family;
use holdfast_rib_core::DEFAULT_VRF;
use serde_json::json;

use super::{View, print_json};
use crate::error::Parsed;

pub(super) fn show(view: &View, out: &mut String) -> Parsed {
    let configured = &view.config.routing.vrfs;
    let names: BTreeSet<_> = (view.all.iter().map(|vrf| &vrf.0).chain(configured.keys()))
        .filter(|&name| name != DEFAULT_VRF)
        .collect();
    if view.json {
        let vrfs = names.into_iter().map(|name| {
            let table = view.rib.vrf_table(name);
            let vrf = json!({
                "id": table.map(|_| view.vrf_id(name)),
                "table": table,
                "active": table.is_some(),
                "configured": configured.contains_key(name),
            });
            (name.clone(), vrf)
        });
        return print_json(vrfs.collect(), out);
    }
    for name in names {
        match view.rib.vrf_table(name) {
            Some(table) => write!(out, "vrf {name} id {} table {table}", view.vrf_id(name))?,
            None => write!(out, "vrf {name} inactive")?,
        }
        out.push_str(match configured.contains_key(name) {
            true => " (configured)\n",
            false => "\n",
        });
    }
    Ok(())
}

pub(super) fn router_id(view: &View, family: Family, out: &mut String) -> Parsed {
    let id = |vrf: &str| -> Option<IpAddr> {
        Some(match family {
            Family::Ipv4 => view.rib.router_id(vrf)?.into(),
            Family::Ipv6 => view.config.routing.vrfs.get(vrf)?.ipv6_router_id?.into(),
        })
    };
    let vrfs = view.chosen.iter().map(|(vrf, _)| (vrf, id(vrf)));
    if view.json {
        let answers = vrfs.map(|(vrf, id)| json!({"routerId": id, "vrfName": vrf}));
        return view.print_by_vrf(answers.collect(), out);
    }
    for (vrf, id) in vrfs {
        if let Some(id) = id {
            writeln!(out, "zebra:\n     router-id {id} vrf {vrf}")?;
        }
    }
    Ok(())
}
