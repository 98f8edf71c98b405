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
    record.optional("from", key.source.map(|it| destination(it.into())));
    record.optional("nhid", route.nhid);
    let (only_path, several_paths) = match route.paths.as_slice() {
        [only] => (Some(only), [].as_slice()),
        several => (None, several),
    };
    if let Some(path) = only_path {
        path::print_encap(record, path);
        if !omit.gateway {
            path::print_gateway(record, path, Some(family));
        }
        record.optional("dev", path.dev.as_ref().filter(|_| !omit.dev));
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
    if !(route.connected && family == Family::Ipv6) {
        record.optional_labelled("src", "prefsrc", route.preferred_source);
    }
    record.optional("metric", metric(route, family));
    path::print_marked_flags(record, only_path, route.mark, details);
    record.flag("held", route.held);
    record.flag("stale", route.stale);
    print_mtu(record, route.mtu);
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

pub fn print_mtu(record: &mut Record, mtu: Option<u32>) {
    if let Some(mtu) = mtu {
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
