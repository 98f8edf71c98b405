//! `nexthop pin show`.

use holdfast_api::{PinFilter, PinInfo, Request, record};
use holdfast_fpm::TableId;

use super::selector::parse_member;
use crate::context::Context;
use crate::error::Result;
use crate::output::{Record, path};
use crate::syntax::{Words, names};

pub fn show(words: Words, mut context: Context) -> Result {
    let family = words.family;
    let member = parse_member(words, &["route", "via"], |_, _| Ok(()))?;
    let filter = record!(PinFilter {
        family,
        route: member.route,
        via: member.gateway,
    });
    context.list(Request::Pins(filter), |_| true, print_pin)
}

/// It begins with the words that `route get` takes for the flow.
fn print_pin(record: &mut Record, pin: &PinInfo) {
    if let Some(destination) = pin.destination {
        record.bare("dst", destination);
    }
    record.optional("from", pin.source);
    record.optional("ipproto", pin.ip_protocol.map(names::ip_protocol_name));
    record.optional("sport", pin.source_port);
    record.optional("dport", pin.destination_port);
    let table = pin
        .route
        .map(|it| it.table)
        .filter(|&it| it != TableId::MAIN);
    record.optional("table", table.map(names::table));
    path::print(record, &pin.path, None);
    record.optional("prefix", pin.route.map(|it| it.destination));
    record.field("bucket", pin.bucket);
    record.field("state", &pin.state);
    record.seconds("idle_time", pin.idle_time);
}
