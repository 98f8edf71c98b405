//! Drains, members and handovers, which several commands print alike.

use holdfast_api::{BucketHandover, DrainInfo, DrainOrder, MemberInfo, PathInfo, TableHandover};
use holdfast_service::text::escape;

use super::path;
use super::record::Record;
use crate::syntax::names;

pub fn print_order(record: &mut Record, order: &DrainOrder) {
    record.optional_labelled("via", "gateway", order.gateway);
    record.optional("dev", order.dev.as_ref());
    record.optional("route", order.route);
}

pub fn print_drain(record: &mut Record, drain: &DrainInfo) {
    print_order(record, &drain.order);
    record.field("state", names::variant(drain.state));
    record.field("tables", drain.tables);
    record.labelled("held", "held_buckets", drain.held_buckets);
    record.labelled("learning", "learning_buckets", drain.learning_buckets);
    record.field("pins", drain.pins);
    for (key, tables) in [
        ("without_handover", drain.without_handover),
        ("last_member_in", drain.last_member_in),
    ] {
        if tables > 0 || record.is_json() {
            record.field(key, tables);
        }
    }
    record.optional(
        "last_member_of",
        drain.last_member_of.map(|it| it.destination),
    );
}

pub fn print_member(record: &mut Record, member: &MemberInfo) {
    record.optional("nhid", member.nhid);
    path::print(record, &member.path, None);
    record.field("weight", member.path.weight);
    record.field("state", names::variant(member.path.state));
    record.labelled("wanted", "wanted_buckets", member.wanted_buckets);
    record.labelled("held", "held_buckets", member.held_buckets);
    record.labelled("busy", "busy_buckets", member.busy_buckets);
    record.field("packets", member.packets);
    record.labelled("learning", "learning_buckets", member.learning_buckets);
    record.field("pins", member.pins);
    record.bare("member_state", &member.state);
    if let Some(name) = &member.name {
        record.text(format_args!("name {} ", escape(name)));
        record.json("name", name);
    }
}

/// A path that is named by its part in a handover.
pub fn print_path(record: &mut Record, key: &str, of: &PathInfo) {
    record.text(format_args!("{key} "));
    record.nested(key, |record| path::print(record, of, None));
}

pub fn print_bucket(record: &mut Record, handover: &BucketHandover) {
    record.labelled("handover", "phase", names::variant(handover.phase));
    if let Some(previous) = &handover.previous {
        print_path(record, "previous", previous);
    }
    if let Some(left) = handover.learning_time {
        record.seconds("learning_time", left);
    }
    record.field("pins", handover.pins);
}

pub fn print_table(record: &mut Record, handover: &TableHandover) {
    record.field("phase", names::variant(handover.phase));
    record.field("learning_buckets", handover.learning_buckets);
    record.field("stalled_buckets", handover.stalled_buckets);
    record.field("pins", handover.pins);
}
