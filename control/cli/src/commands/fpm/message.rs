//! A message in the words of `ip`, with nothing added that the sender did not say.

use holdfast_api::{PathInfo, record};
use holdfast_fpm::{Family, Message, Nexthop, NexthopKind, Path, Route, Target, WeightedPath};

use crate::commands::{nexthop, route, rule};
use crate::output::{Record, path};
use crate::syntax::names;

pub fn print(record: &mut Record, message: &Message) {
    match message {
        Message::NewRoute(route) => print_route(record, route),
        Message::DeleteRoute(key) => {
            record.bare("kind", "delete_route");
            path::print_key(record, key);
        }
        Message::NewNexthop(nexthop) => print_nexthop(record, nexthop),
        Message::DeleteNexthop(id) => {
            record.bare("kind", "delete_nexthop");
            record.field("id", id);
        }
        Message::EndOfCopy => record.bare("kind", "end_of_copy"),
        Message::NewLabelRoute(route) => {
            record.bare("kind", "new_label_route");
            record.field("label", route.label);
            record.labelled("proto", "protocol", names::protocol(route.protocol));
            print_paths(record, &route.paths, None);
        }
        Message::DeleteLabelRoute(label) => {
            record.bare("kind", "delete_label_route");
            record.field("label", label);
        }
        Message::NewRule(rule) | Message::DeleteRule(rule) => {
            let is_new = matches!(message, Message::NewRule(_));
            record.bare("kind", if is_new { "new_rule" } else { "delete_rule" });
            record.bare("family", names::family(rule.family));
            rule::print(record, rule, false);
        }
        _ => record.bare("kind", "unknown"),
    }
}

fn print_route(record: &mut Record, route: &Route) {
    record.bare("kind", "new_route");
    if let Target::Discard(discard) = route.target {
        record.bare("type", names::variant(discard));
    }
    path::print_key(record, &route.key);
    let (family, mut several) = (Some(route.key.family()), &[][..]);
    match &route.target {
        Target::Nexthop(id) => record.field("nhid", id),
        Target::Paths(paths) => match paths.as_slice() {
            [WeightedPath { path, weight: 1 }] => print_path(record, path, family),
            paths => several = paths,
        },
        _ => {}
    }
    record.labelled("proto", "protocol", names::protocol(route.protocol));
    record.optional_labelled("src", "prefsrc", route.preferred_source);
    record.optional("metric", route.metric);
    route::print_mtu(record, route.mtu);
    record.optional("offload", route.offload.map(names::variant));
    if !several.is_empty() {
        print_paths(record, several, family);
    }
}

fn print_paths(record: &mut Record, paths: &[WeightedPath], family: Option<Family>) {
    record.list("nexthops", paths, |record, it| {
        record.text("\n\tnexthop ");
        print_path(record, &it.path, family);
        record.field("weight", it.weight);
    });
}

/// The file may be another machine's, so interfaces keep their numbers.
fn print_path(record: &mut Record, path: &Path, family: Option<Family>) {
    let info = record!(PathInfo {
        gateway: path.gateway,
        onlink: path.onlink,
        encap: path.encap.clone(),
    });
    path::print(record, &info, family);
    if path.interface.0 != 0 {
        record.field("ifindex", path.interface);
    }
    path::print_flags(record, Some(&info), false);
}

fn print_nexthop(record: &mut Record, nexthop: &Nexthop) {
    record.bare("kind", "new_nexthop");
    record.field("id", nexthop.id);
    match &nexthop.kind {
        NexthopKind::Path(path) => print_path(record, path, None),
        NexthopKind::Blackhole => record.marker("blackhole"),
        NexthopKind::Group(group) => {
            nexthop::print_members(record, &group.members);
            if let Some(settings) = group.resilience {
                record.field("type", "resilient");
                record.nested("resilient_args", |record| {
                    record.optional("buckets", settings.buckets);
                    for (key, timer) in [
                        ("idle_timer", settings.idle_timer),
                        ("unbalanced_timer", settings.unbalanced_timer),
                    ] {
                        timer.inspect(|timer| record.seconds(key, timer.as_secs_f64()));
                    }
                });
            }
        }
    }
    record.labelled("proto", "protocol", names::protocol(nexthop.protocol));
    if nexthop.fdb {
        record.marker("fdb");
    }
}
