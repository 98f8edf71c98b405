//! `holdfast monitor`: the stream that hardware agents get.

use holdfast_api::hardware::{Monitor, Numbered, Subscription};
use itertools::Itertools;
use serde_json::{Value, json};

use crate::context::Context;
use crate::error::Result;
use crate::output::Record;
use crate::syntax::Words;

pub fn run(mut words: Words, context: Context) -> Result {
    let once = words.take_if("snapshot");
    words.finish()?;
    context.rib.deliver(context.daemon);
    let mut monitor = Monitor::connect(&context.options.run_dir, Subscription::default())?;
    loop {
        let event = monitor.next_event()?;
        context.output.event(|record| print(record, &event))?;
        if once && event.event == holdfast_api::hardware::Event::Synced {
            return Ok(());
        }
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
