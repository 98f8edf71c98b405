//! `nexthop table show` and `nexthop rebalance`, which `ip` does not have.

use holdfast_api::{BucketTableInfo, HandoverPhase, Origin, Rebalanced, Request};

use super::selector::Selector;
use crate::context::Context;
use crate::error::Result;
use crate::output::{Record, handover};
use crate::syntax::{Words, names};

pub fn show(words: Words, mut context: Context) -> Result {
    let request = Request::BucketTables(Selector::parse(words, &["id", "route"])?.tables());
    let print = |record: &mut Record, table: &_| print_table(record, table, "    ");
    context.list(request, |_| true, print)
}

pub fn rebalance(words: Words, context: Context) -> Result {
    let request = Request::Rebalance(Selector::parse(words, &["id", "route"])?.tables());
    let done: Rebalanced = context.daemon.one(request)?;
    context.output.object(|record| {
        record.field("tables", done.tables);
        record.field("moved_buckets", done.moved_buckets);
    })
}

/// `indent` starts each line after the first.
pub fn print_table(record: &mut Record, table: &BucketTableInfo, indent: &str) {
    record.field("table", table.table);
    record.optional("id", table.id);
    record.field("routes", table.routes);
    let negation = if table.balanced { "" } else { "un" };
    record.text(format_args!("{negation}balanced "));
    record.json("balanced", table.balanced);
    record.seconds("unbalanced_time", table.unbalanced_time);
    record.field("fingerprint", table.fingerprint);
    if table.progress.phase != HandoverPhase::Done || record.is_json() {
        record.nested("progress", |record| {
            handover::print_table(record, &table.progress)
        });
    }

    // Each setting has a line, which ends with where its value comes from.
    let mut setting = |name: &str, print: &dyn Fn(&mut Record, &str)| {
        record.text(format_args!("\n{indent}"));
        print(record, name);
        if let Some(origin) = table.origins.get(name) {
            record.text(format_args!("({})", origin_name(origin)));
        }
    };
    setting("mode", &|record, name| record.field(name, &table.mode));
    setting("buckets", &|record, name| record.field(name, table.buckets));
    for (name, timer) in [
        ("idle_timer", table.idle_timer),
        ("unbalanced_timer", table.unbalanced_timer),
    ] {
        setting(name, &|record, name| record.seconds(name, timer));
    }
    setting("hash_fields", &|record, name| {
        record.text(format_args!("{name} {} ", table.hash_fields.join(",")));
        record.json(name, &table.hash_fields);
    });
    setting("hash_seed", &|record, name| {
        record.field(name, table.hash_seed)
    });
    setting("handover", &|record, name| {
        record.field(name, &table.handover)
    });
    setting("drain_timer", &|record, name| {
        record.seconds(name, table.drain_timer)
    });
    record.nested("origins", |record| {
        for (name, origin) in &table.origins {
            record.json(name, origin_name(origin));
        }
    });

    record.list("members", &table.members, |record, member| {
        record.text(format_args!("\n{indent}member "));
        handover::print_member(record, member);
    });
}

fn origin_name(origin: &Origin) -> String {
    match origin {
        Origin::Prefix(prefix) => format!("prefix {prefix}"),
        other => names::variant(other),
    }
}
