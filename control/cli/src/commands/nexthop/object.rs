//! `nexthop show` and `nexthop get`.

use holdfast_api::{NexthopFilter, NexthopInfo, Request, record};
use holdfast_fpm::{Family, GroupMember, NexthopId, Protocol};
use itertools::Itertools;

use super::selector::{Selector, find};
use super::table::print_table;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::output::{Record, path};
use crate::syntax::{Options, Words, help, names};

pub fn show(words: Words, mut context: Context) -> Result {
    let allowed = ["id", "dev", "vrf", "master", "groups", "fdb", "protocol"];
    let selector = Selector::parse(words, &allowed)?;
    if let Some(id) = selector.id {
        return show_one(id, context);
    }
    let filter = record!(NexthopFilter {
        family: selector.family,
        dev: selector.dev.clone(),
        master: selector.master.clone(),
        vrf: selector.vrf.clone(),
        groups: selector.groups,
        fdb: selector.fdb,
    });
    let (protocols, options) = (&selector.protocols, context.options);
    let is_wanted = |it: &NexthopInfo| protocols.is_empty() || protocols.contains(&it.protocol);
    let listed = context.list(Request::Nexthops(filter), is_wanted, |record, nexthop| {
        print_nexthop(record, nexthop, options);
    });
    listed.map_err(|error| selector.naming_device(error, context.daemon))
}

pub fn get(words: Words, context: Context) -> Result {
    let id = Selector::parse(words, &["id"])?.id;
    show_one(id.ok_or(Error::Usage(help::NEXTHOP.into()))?, context)
}

fn show_one(id: NexthopId, context: Context) -> Result {
    let nexthop = find(id, context.daemon)?.ok_or(Error::errno("No such file or directory"))?;
    (context.output).item(|record| print_nexthop(record, &nexthop, context.options))
}

fn print_nexthop(record: &mut Record, nexthop: &NexthopInfo, options: &Options) {
    record.field("id", nexthop.id);
    if !nexthop.group.is_empty() {
        print_members(record, &nexthop.group);
    }
    if let Some(settings) = &nexthop.resilient {
        record.field("type", "resilient");
        record.nested("resilient_args", |record| {
            record.field("buckets", settings.buckets);
            record.seconds("idle_timer", settings.idle_timer);
            record.seconds("unbalanced_timer", settings.unbalanced_timer);
            record.seconds("unbalanced_time", settings.unbalanced_time);
        });
    }
    if let Some(path) = &nexthop.path {
        path::print(record, path, None);
    }
    match scope(nexthop) {
        "global" if !options.details => {}
        scope => record.field("scope", scope),
    }
    if nexthop.blackhole {
        record.marker("blackhole");
    }
    if nexthop.protocol != Protocol(0) || options.details {
        record.labelled("proto", "protocol", names::protocol(nexthop.protocol));
    }
    // An fdb next hop has no interface, which does not make it down.
    let routed_path = nexthop.path.as_ref().filter(|_| !nexthop.fdb);
    path::print_flags(record, routed_path, options.details);
    record.flag("held", nexthop.held);
    if nexthop.fdb {
        record.text("fdb");
        record.json("fdb", ());
    }
    if !nexthop.tables.is_empty() && (record.is_json() || options.details || options.statistics) {
        record.list("bucket_tables", &nexthop.tables, |record, table| {
            record.text("\n    ");
            print_table(record, table, "        ");
        });
    }
}

pub fn print_members(record: &mut Record, members: &[GroupMember]) {
    let mut spelled = members.iter().map(|member| match member.weight {
        1 => member.id.to_string(),
        weight => format!("{},{weight}", member.id),
    });
    record.text(format_args!("group {} ", spelled.join("/")));
    record.list("group", members, |record, member| {
        record.json("id", member.id);
        if member.weight != 1 {
            record.json("weight", member.weight);
        }
    });
}

/// As Linux derives it.
fn scope(nexthop: &NexthopInfo) -> &'static str {
    match &nexthop.path {
        None => "global",
        Some(path) if path.gateway.is_none() && nexthop.family == Some(Family::Ipv4) => "host",
        Some(_) => "link",
    }
}
