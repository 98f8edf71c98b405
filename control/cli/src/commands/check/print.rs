//! The outcome, written as it is laid out, since every route of a full table may differ.

use holdfast_api::{PathInfo, record};
use holdfast_fpm::RouteKey;

use super::dataplane::Difference;
use super::forwarding::{Forwarding, Hop};
use super::settle::Outcome;
use crate::error::Result;
use crate::output::{Output, Record, path};
use crate::syntax::names;

pub fn text(output: &mut Output, against: &str, outcome: &Outcome) -> Result {
    for (key, difference) in &outcome.differences {
        output.item(|record| print_difference(record, against, key, difference))?;
    }
    let (compared, differing) = (outcome.compared, outcome.differences.len());
    output.item(|record| {
        record.text(format_args!(
            "{compared} routes compared with the {against}: "
        ));
        match differing {
            0 => record.text("no differences"),
            _ => record.text(format_args!("{differing} different")),
        }
        if outcome.changing > 0 {
            record.text(format_args!(", {} still changing", outcome.changing));
        }
    })
}

pub fn json(output: &mut Output, against: &str, outcome: &Outcome, pretty: bool) -> Result {
    let (compared, changing) = (outcome.compared, outcome.changing);
    let equal = outcome.differences.is_empty();
    let indent = if pretty { "\n    " } else { "" };
    output.verbatim(&format!(
        r#"{{"against":"{against}","equal":{equal},"compared":{compared},"changing":{changing},"differences":["#
    ))?;
    for (position, (key, difference)) in outcome.differences.iter().enumerate() {
        let object = Record::object(|record| print_difference(record, against, key, difference));
        let comma = if position == 0 { "" } else { "," };
        output.verbatim(&format!("{comma}{indent}{object}"))?;
    }
    output.verbatim("]}\n")
}

fn print_difference(record: &mut Record, against: &str, key: &RouteKey, difference: &Difference) {
    record.bare("difference", difference.fault.to_string());
    path::print_key(record, key);
    for (side, route) in [
        ("dataplane", &difference.ours),
        (against, &difference.theirs),
    ] {
        if let Some(route) = route {
            record.text(format_args!("\n    {side:9} "));
            record.nested(side, |record| print_side(record, key, route));
        }
    }
}

fn print_side(record: &mut Record, key: &RouteKey, route: &Forwarding) {
    if let Some(discard) = route.discard {
        return record.bare("type", names::variant(discard));
    }
    if route.is_dead() {
        record.text("linkdown ");
    }
    record.list("nexthops", &route.hops, |record, hop: &Hop| {
        let info = record!(PathInfo {
            gateway: hop.gateway,
            dev: Some(hop.dev.clone()),
            encap: hop.encap.clone(),
        });
        if route.hops.len() > 1 {
            record.text("nexthop ");
        }
        path::print(record, &info, Some(key.family()));
        if route.hops.len() > 1 {
            record.field("weight", hop.weight);
        }
    });
}
