//! The parts of a route and its paths, which routes, next hops and buckets print alike.

use std::net::IpAddr;

use holdfast_api::hardware::Mark;
use holdfast_api::{PathInfo, PathState};
use holdfast_fpm::{Behaviour, Encap, Endpoint, Family, MicroSid, RouteKey, TableId};
use itertools::Itertools;

use super::record::Record;
use crate::syntax::names;

const SEG6_LOCAL_VRFTABLE: u16 = 9;

/// Encapsulation, gateway and device. `family` is the route's, if a route is being printed.
pub fn print(record: &mut Record, path: &PathInfo, family: Option<Family>) {
    print_encap(record, path);
    print_gateway(record, path, family);
    record.optional("dev", path.dev.as_ref());
}

pub fn print_key(record: &mut Record, key: &RouteKey) {
    record.bare("dst", key.destination);
    record.optional("from", key.source);
    if key.table != TableId::MAIN {
        record.field("table", names::table(key.table));
    }
}

pub fn print_gateway(record: &mut Record, path: &PathInfo, family: Option<Family>) {
    let foreign = |gateway: IpAddr| family.is_some_and(|family| family != Family::of(gateway));
    match path.gateway {
        Some(gateway) if foreign(gateway) => record.nested("via", |via| {
            via.labelled("via", "family", names::family(Family::of(gateway)));
            via.bare("host", gateway.to_string());
        }),
        Some(gateway) => record.labelled("via", "gateway", gateway),
        None => {}
    }
}

/// In JSON an object of its own: laid flat, as by `ip` 6.1, its `dst` would hide the route's.
pub fn print_encap(record: &mut Record, path: &PathInfo) {
    let Some(encap) = &path.encap else { return };
    record.nested("encap", |record| {
        let mut kind = |name: &str| record.labelled(" encap", "encap_type", name);
        match encap {
            Encap::Mpls { labels, ttl } => {
                kind("mpls");
                record.labelled("", "dst", labels.iter().join("/"));
                record.optional("ttl", *ttl);
            }
            Encap::Seg6 { mode, segments } => {
                kind("seg6");
                let modes = ["inline", "encap", "l2encap", "encap.red", "l2encap.red"];
                record.field("mode", *modes.get(*mode as usize).unwrap_or(&"unknown"));
                let (count, list) = (segments.len(), segments.iter().join(" "));
                record.text(format_args!("segs {count} [ {list} ] "));
                record.json("segs", segments);
            }
            Encap::Seg6Local { action, .. } => {
                kind("seg6local");
                record.field("action", seg6_action(*action));
                print_endpoint(record, encap, path);
            }
            Encap::Vxlan { vni } => {
                kind("vxlan");
                record.field("vni", *vni);
            }
            Encap::Other { kind: number, .. } => kind(&number.to_string()),
            _ => kind("unknown"),
        }
    });
}

/// What follows an endpoint's action.
fn print_endpoint(record: &mut Record, encap: &Encap, path: &PathInfo) {
    let (Some(endpoint), Encap::Seg6Local { parameters, .. }) = (Endpoint::of(encap), encap) else {
        return;
    };
    match endpoint.behaviour {
        Behaviour::EndX(neighbour, interface) => {
            record.field("nh6", neighbour);
            if let Some(index) = interface {
                let name = path.dev.clone().filter(|_| index == path.ifindex);
                record.field("oif", name.unwrap_or_else(|| format!("if{index}")));
            }
        }
        Behaviour::EndDt4(table) | Behaviour::EndDt6(table) | Behaviour::EndDt46(table) => {
            let is_vrf = parameters.iter().any(|it| it.0 == SEG6_LOCAL_VRFTABLE);
            let key = if is_vrf { "vrftable" } else { "table" };
            record.field(key, names::table(table));
        }
        _ => {}
    }
    let flavors = words_for([
        (endpoint.pops_header, "psp"),
        (endpoint.micro_sid.is_some(), "next-csid"),
    ]);
    if !flavors.is_empty() {
        record.text(format_args!("flavors {} ", flavors.join(",")));
        record.json("flavors", flavors);
    }
    if let Some(MicroSid { block, function }) = endpoint.micro_sid {
        record.field("lblen", block);
        record.field("nflen", function);
    }
}

/// The words whose condition holds.
fn words_for<const N: usize>(flags: [(bool, &str); N]) -> Vec<&str> {
    let set = flags.into_iter().filter(|flag| flag.0);
    set.map(|flag| flag.1).collect()
}

/// Linux's `SEG6_LOCAL_ACTION_*`, which count from 1.
fn seg6_action(action: u32) -> String {
    const NAMES: &str = "End End.X End.T End.DX2 End.DX6 End.DX4 End.DT6 End.DT4 End.B6 \
        End.B6.Encaps End.BM End.S End.AS End.AM End.BPF End.DT46";
    let name = (action as usize)
        .checked_sub(1)
        .and_then(|at| NAMES.split(' ').nth(at));
    name.map_or_else(|| action.to_string(), Into::into)
}

/// The flags that `ip` knows, then our own account of a path that carries nothing.
pub fn print_flags(record: &mut Record, path: Option<&PathInfo>, details: bool) {
    print_marked_flags(record, path, None, details);
}

/// A route's flags, with `ip`'s word for the hardware agent's mark.
pub fn print_marked_flags(
    record: &mut Record,
    path: Option<&PathInfo>,
    mark: Option<Mark>,
    details: bool,
) {
    let state = path.map_or(PathState::Up, |path| path.state);
    let flags = [
        (state == PathState::NoInterface, "dead"),
        (path.is_some_and(|path| path.onlink), "onlink"),
        (state == PathState::LinkDown, "linkdown"),
        (mark == Some(Mark::Offloaded), "rt_offload"),
        (mark == Some(Mark::Trapped), "rt_trap"),
        (mark == Some(Mark::Failed), "rt_offload_failed"),
    ];
    record.words("flags", &words_for(flags));
    if state != PathState::Up && (details || record.is_json()) {
        record.field("path_state", names::variant(state));
    }
}

#[cfg(test)]
mod tests {
    use holdfast_api::record;
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn labels_print_before_the_gateway() {
        let path = record!(PathInfo {
            gateway: "192.0.2.2".parse().ok(),
            encap: Some(Encap::Mpls {
                labels: vec![200, 300],
                ttl: Some(9)
            }),
        });
        let [mut text, mut json] = [false, true].map(Record::new);
        print(&mut text, &path, None);
        print(&mut json, &path, None);
        let (Record::Text(text), Record::Json(json)) = (text, json) else {
            unreachable!()
        };
        assert_eq!(text, " encap mpls  200/300 ttl 9 via 192.0.2.2 ");
        let encap = json!({"encap_type": "mpls", "dst": "200/300", "ttl": 9});
        assert_eq!(
            Value::from(json),
            json!({"encap": encap, "gateway": "192.0.2.2"})
        );
    }
}
