//! `holdfast status`: a report that prints every field of its reply.

use holdfast_api::{Request, Status};
use itertools::Itertools;
use serde::Serialize;
use serde_json::{Map, Value};

use crate::context::Context;
use crate::error::{Error, Result};
use crate::syntax::{Words, is_show};

pub fn status(mut words: Words, context: Context) -> Result {
    match words.next().unwrap_or("show") {
        verb if is_show(verb) => words.finish()?,
        verb => return Err(Error::unknown_verb(verb, "status")),
    }
    let status: Status = context.daemon.one(Request::Status)?;
    print_report(&status, context)
}

/// The text has the JSON's keys. It hides the zeros among a set of counters, unless asked.
pub fn print_report(report: &impl Serialize, context: Context) -> Result {
    let Ok(Value::Object(fields)) = serde_json::to_value(report) else {
        return Err(Error::refused("the reply is not a record"));
    };
    let with_zeros = context.options.details || context.options.statistics;
    context.output.object(|record| {
        record.text(as_text(&fields, with_zeros));
        for (key, value) in &fields {
            record.json(key, value);
        }
    })
}

fn as_text(fields: &Map<String, Value>, with_zeros: bool) -> String {
    let mut rows = Vec::new();
    for (key, value) in fields {
        let Value::Object(counters) = value else {
            rows.push((key.clone(), spelled(value)));
            continue;
        };
        let shown = Vec::from_iter(counters.iter().filter(|it| with_zeros || it.1 != 0));
        let summary = if shown.is_empty() { "none" } else { "" };
        rows.push((key.clone(), summary.into()));
        rows.extend(
            shown
                .iter()
                .map(|it| (format!("  {}", it.0), spelled(it.1))),
        );
    }
    let width = rows.iter().map(|(key, _)| key.len()).max().unwrap_or(0);
    let line = |(key, value)| format!("{key:width$}  {value}").trim_end().to_owned();
    rows.into_iter().map(line).join("\n")
}

fn spelled(value: &Value) -> String {
    match value {
        Value::Null => "none".into(),
        Value::String(text) => text.clone(),
        Value::Array(items) if items.is_empty() => "none".into(),
        Value::Array(items) => items.iter().map(spelled).join(" "),
        Value::Number(time) if time.is_f64() => format!("{:.1}s", time.as_f64().unwrap_or(0.0)),
        other => other.to_string(),
    }
}
