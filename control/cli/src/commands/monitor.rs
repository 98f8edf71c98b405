//! `holdfast monitor`: the stream that hardware agents get, and the events of handover.

use std::sync::mpsc::{self, SyncSender};
use std::thread;
use std::time::SystemTime;

use holdfast_api::hardware::{Event, Monitor, Numbered, Subscription};
use holdfast_api::{HandoverEvent, Request};
use holdfast_fpm::RouteKey;
use itertools::Itertools;
use serde_json::{Value, json};

use crate::client::{Dataplane, unexpected};
use crate::context::Context;
use crate::error::{Result, complain};
use crate::output::{Output, Record, handover};
use crate::syntax::Words;

/// Beyond this the daemon is no longer read, and keeps the backlog itself.
const QUEUE: usize = 256;

#[allow(clippy::large_enum_variant, reason = "the queue is short")]
enum Item {
    Table(Numbered),
    Handover(HandoverEvent),
}

pub fn run(mut words: Words, context: Context) -> Result {
    let once = words.take_if("snapshot");
    let only_handover = !once && words.take_if("handover");
    words.finish()?;
    let Context {
        options,
        daemon,
        rib,
        output,
    } = context;
    rib.deliver(daemon);
    if only_handover {
        let show = |event| output.event(|record| print_handover(record, &event));
        return daemon.each(Request::HandoverEvents, show);
    }
    let mut monitor = Monitor::connect(&options.run_dir, Subscription::default())?;
    loop {
        let event = monitor.next_event()?;
        output.event(|record| print(record, &event))?;
        match event.event {
            Event::Synced if once => return Ok(()),
            // Scripts count on a `seq` in every line of JSON.
            Event::Synced if !options.json => {
                return follow_both(monitor, Dataplane::new(&options.run_dir), output);
            }
            _ => {}
        }
    }
}

fn follow_both(mut monitor: Monitor, mut daemon: Dataplane, output: &mut Output) -> Result {
    let (sender, items): (SyncSender<Result<Item>>, _) = mpsc::sync_channel(QUEUE);
    let other = sender.clone();
    thread::spawn(move || {
        let mut next = || monitor.next_event().map(Item::Table).map_err(Into::into);
        while sender.send(next()).is_ok() {}
    });
    thread::spawn(move || {
        let pass_on = |event| (other.send(Ok(Item::Handover(event)))).map_err(|_| unexpected());
        // A refusal, as from an older daemon, leaves the tables to follow.
        match daemon.each(Request::HandoverEvents, pass_on) {
            Err(error) if error.failure().is_some() => {
                complain("Warning: holdfastd gives no events of handover.")
            }
            Err(error) => drop(other.send(Err(error))),
            Ok(()) => {}
        }
    });
    items.into_iter().try_for_each(|item| match item? {
        Item::Table(event) => output.event(|record| print(record, &event)),
        Item::Handover(event) => output.event(|record| print_handover(record, &event)),
    })
}

fn print_handover(record: &mut Record, event: &HandoverEvent) {
    record.time_of_day(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
    let of_table = |record: &mut Record, kind: &str, table: u64, route: Option<RouteKey>| {
        record.bare("event", kind);
        record.field("table", table);
        record.optional("route", route.map(|it| it.destination));
    };
    match event {
        HandoverEvent::Drain(drain) => {
            record.bare("event", "drain");
            handover::print_drain(record, drain);
        }
        HandoverEvent::Undrain(order) => {
            record.bare("event", "undrain");
            handover::print_order(record, order);
        }
        HandoverEvent::Member(change) => {
            of_table(record, "member", change.table, change.route);
            handover::print_member(record, &change.member);
        }
        HandoverEvent::Handover(change) => {
            of_table(record, "handover", change.table, change.route);
            handover::print_table(record, &change.handover);
        }
        _ => record.bare("event", "unknown"),
    }
}

/// The text has the protocol's own words, so that one page describes both.
fn print(record: &mut Record, event: &Numbered) {
    let Value::Object(fields) = json!(event) else {
        return;
    };
    let kind = text("", &fields["event"]);
    record.text(format_args!("{} {kind} ", event.seq));
    for (key, value) in fields {
        match key.as_str() {
            "seq" | "event" => {}
            _ if record.is_json() || value.is_null() => {}
            "to" => record.text(format_args!("{} ", text(&key, &value))),
            _ => record.text(format_args!("{key} {} ", text(&key, &value))),
        }
        record.json(&key, value);
    }
}

fn text(key: &str, value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(bytes) if key == "mac" => {
            let bytes = bytes.iter().filter_map(Value::as_u64);
            bytes.map(|byte| format!("{byte:02x}")).join(":")
        }
        Value::Array(items) if items.is_empty() => "none".into(),
        Value::Array(items) if key == "buckets" => {
            let mut runs = items.chunk_by(Value::eq).map(|run| match run.len() {
                1 => run[0].to_string(),
                length => format!("{}x{length}", run[0]),
            });
            runs.join(",")
        }
        Value::Array(items) => items.iter().map(|item| text("", item)).join(","),
        Value::Object(fields) => {
            let set = fields.iter().filter(|(_, value)| !value.is_null());
            let mut words = set.map(|(key, value)| match key.as_str() {
                "prefix" => text(key, value),
                _ => format!("{key} {}", text(key, value)),
            });
            words.join(" ")
        }
        other => other.to_string(),
    }
}
