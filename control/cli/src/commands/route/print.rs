//! A route as `ip route show` prints it.

use holdfast_api::{RouteInfo, RouteKind};
use holdfast_fpm::{Family, Protocol, TableId};
use ipnet::IpNet;
use serde_json::json;

use crate::output::{Record, path};
use crate::syntax::names;

/// What `ip route add` gives a route unless told, and so what `ip` does not print.
const BOOT: Protocol = Protocol(3);

/// The fields that the selector has fixed, which `ip` leaves out.
#[derive(Clone, Copy, Debug, Default)]
pub struct Omit {
    pub table: bool,
    pub protocol: bool,
    pub dev: bool,
    pub gateway: bool,
}

pub fn print_route(record: &mut Record, route: &RouteInfo, omit: Omit, details: bool) {
    let Some(key) = route.key else { return };
    let family = key.family();
    if route.kind != RouteKind::Unicast || details {
        record.bare("type", names::variant(route.kind));
    }
    record.bare("dst", destination(key.destination));
    if let Some(source) = key.source {
        record.field("from", destination(source.into()));
    }
    if let Some(id) = route.nhid {
        record.field("nhid", id.0);
    }
    let (only_path, several_paths) = match route.paths.as_slice() {
        [only] => (Some(only), [].as_slice()),
        several => (None, several),
    };
    if let Some(path) = only_path {
        path::print_encap(record, path);
        if !omit.gateway {
            path::print_gateway(record, path, Some(family));
        }
        if !omit.dev {
            path::print_dev(record, path);
        }
    } else if discards(route.kind) && (family == Family::Ipv6 || route.nhid.is_some()) {
        record.field("dev", "lo");
    }
    if !omit.table && (key.table != TableId::MAIN || details) {
        record.field("table", names::table(key.table));
    }
    if !omit.protocol && (route.protocol != BOOT || details) {
        record.labelled("proto", "protocol", names::protocol(route.protocol));
    }
    match scope(route, family) {
        "global" if !details => {}
        scope => record.field("scope", scope),
    }
    if let Some(source) = route.preferred_source
        && !(route.connected && family == Family::Ipv6)
    {
        record.labelled("src", "prefsrc", source.to_string());
    }
    if let Some(metric) = metric(route, family) {
        record.field("metric", metric);
    }
    path::print_marked_flags(record, only_path, route.mark, details);
    for (word, is_so) in [("held", route.held), ("stale", route.stale)] {
        if is_so {
            record.text(format_args!("{word} "));
            record.json(word, true);
        }
    }
    print_mtu(record, route);
    if family == Family::Ipv6 {
        print_preference(record);
    }
    if !several_paths.is_empty() {
        record.list("nexthops", several_paths, |record, path| {
            record.text("\n\tnexthop ");
            path::print(record, path, Some(family));
            record.field("weight", path.weight);
            path::print_flags(record, Some(path), details);
        });
    }
}

pub fn print_mtu(record: &mut Record, route: &RouteInfo) {
    if let Some(mtu) = route.mtu {
        record.text(format_args!("mtu {mtu} "));
        record.json("metrics", json!([{"mtu": mtu}]));
    }
}

/// Only router advertisements give another, and zebra sends none.
pub fn print_preference(record: &mut Record) {
    record.text("pref medium");
    record.json("pref", "medium");
}

/// Linux gives every IPv6 route a metric.
pub fn metric(route: &RouteInfo, family: Family) -> Option<u32> {
    let given = route.metric.filter(|&metric| metric != 0);
    match (family, route.kind) {
        (Family::Ipv4, _) => given,
        (_, RouteKind::Local | RouteKind::Anycast) => given.or(Some(0)),
        _ if route.connected => given.or(Some(256)),
        _ => given.or(Some(1024)),
    }
}

fn discards(kind: RouteKind) -> bool {
    matches!(
        kind,
        RouteKind::Blackhole | RouteKind::Unreachable | RouteKind::Prohibit
    )
}

fn scope(route: &RouteInfo, family: Family) -> &'static str {
    match (family, route.kind) {
        (Family::Ipv6, _) => "global",
        (_, RouteKind::Local) => "host",
        (_, RouteKind::Broadcast) => "link",
        _ if route.connected => "link",
        _ => "global",
    }
}

fn destination(prefix: IpNet) -> String {
    match prefix.prefix_len() {
        0 => "default".into(),
        length if length == prefix.max_prefix_len() => prefix.addr().to_string(),
        _ => prefix.to_string(),
    }
}
