//! `holdfast -M route`: the label routes, as `ip` prints them.

use holdfast_api::{LabelRouteInfo, PathInfo, Request};
use holdfast_fpm::{Encap, Family, Label};
use itertools::Itertools;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::output::{Record, path};
use crate::syntax::{Words, is_show, names, number};

pub fn run(mut words: Words, mut context: Context) -> Result {
    if !is_show(words.next().unwrap_or("show")) {
        return Err(Error::refused(
            "label routes can only be shown; holdfast-rib has \"mpls lsp\"",
        ));
    }
    let only = words.peek().map(|_| words.parsed("invalid label", number));
    let only = only.transpose()?.map(Label);
    words.finish()?;
    context.rib.deliver(context.daemon);
    let details = context.options.details;
    let is_wanted = |route: &LabelRouteInfo| only.is_none_or(|only| only == route.label);
    context.list(Request::LabelRoutes, is_wanted, |record, route| {
        print(record, route, details);
    })
}

fn print(record: &mut Record, route: &LabelRouteInfo, details: bool) {
    record.bare("dst", route.label.to_string());
    let only = route.paths.first().filter(|_| route.paths.len() == 1);
    if let Some(path) = only {
        print_path(record, path);
    }
    record.labelled("proto", "protocol", names::protocol(route.protocol));
    path::print_marked_flags(record, only, route.mark, details);
    record.flag("stale", route.stale);
    if only.is_none() {
        record.list("nexthops", &route.paths, |record, path| {
            record.text("\n\tnexthop ");
            print_path(record, path);
            record.field("weight", path.weight);
            path::print_flags(record, Some(path), details);
        });
    }
}

fn print_path(record: &mut Record, path: &PathInfo) {
    match &path.encap {
        Some(Encap::Mpls { labels, .. }) => record.labelled("as to", "to", labels.iter().join("/")),
        _ => path::print_encap(record, path),
    }
    // A gateway is never of a label route's family, so its own is always named.
    let other = match path.gateway.map(Family::of) {
        Some(Family::Ipv4) => Family::Ipv6,
        _ => Family::Ipv4,
    };
    path::print_gateway(record, path, Some(other));
    record.optional("dev", path.dev.as_ref());
}
