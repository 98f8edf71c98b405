//! `holdfast fpm stats` and `holdfast fpm clear`.

use std::fmt::{Display, Write};

use holdfast_api::{Counters, FailureKind, FpmReport, FpmStats, Reply, Request};
use serde_json::{Value, json};

use crate::commands::status;
use crate::context::Context;
use crate::error::Result;
use crate::syntax::{Words, is_any, names};

const LABEL_WIDTH: usize = 24;

pub fn clear(mut words: Words, context: Context) -> Result {
    let is_noun = |word| is_any(word, &["stats", "statistics", "counters"]);
    if words.peek().is_some_and(is_noun) {
        words.next();
    }
    words.finish()?;
    context.daemon.all::<Reply>(Request::FpmClear)?;
    context.output.nothing_more()
}

pub fn show(words: Words, context: Context) -> Result {
    words.finish()?;
    let report = match context.daemon.one::<Box<FpmReport>>(Request::FpmReport) {
        // An older daemon is still running, and has only totals.
        Err(error) if error.failure() == Some(FailureKind::Invalid) => {
            let totals: FpmStats = context.daemon.one(Request::FpmStats)?;
            return status::print_report(&totals, context);
        }
        report => report?,
    };
    let with_zeros = context.options.details || context.options.statistics;
    context.output.object(|record| {
        record.text(as_text(&report, with_zeros));
        if let Value::Object(totals) = json!(report.totals) {
            for (key, value) in totals {
                record.json(&key, value);
            }
        }
        record.json("state", state(&report.totals));
        record.json("cleared", report.cleared);
        record.json("period", report.period);
        let mut recent = json!(report.recent);
        if let Value::Object(recent) = &mut recent {
            recent.retain(|key, _| !["peer", "uptime", "sync"].contains(&key.as_str()));
            recent.insert("period".into(), report.recent_period.into());
        }
        record.json("last_10s", recent);
    })
}

fn state(stats: &FpmStats) -> &'static str {
    match stats.peer {
        Some(_) => "connected",
        None => "listening",
    }
}

fn as_text(report: &FpmReport, with_zeros: bool) -> String {
    let stats = &report.totals;
    let mut page = Page {
        with_zeros,
        ..Page::default()
    };
    let peer = stats.peer.map_or("none".into(), |it| it.to_string());
    page.row("peer", peer);
    page.row("state", state(stats));
    page.row("uptime", stats.uptime.map_or("none".into(), span));
    page.row("sync", names::variant(stats.sync));
    for (name, count) in gauges(stats) {
        page.row(name, count);
    }

    let origin = if report.cleared { "clear" } else { "start" };
    page.heading(&format!("since the {origin}, {} ago", span(report.period)));
    page.counters(stats);

    page.heading("in the last 10 s");
    page.per = Some(report.recent_period.max(1.0));
    page.counters(&report.recent);
    for (name, count) in gauges(&report.recent) {
        if with_zeros || count > 0 {
            page.row(&format!("  {name}"), format_args!("{count} at most"));
        }
    }
    page.text.trim_end().into()
}

fn gauges(stats: &FpmStats) -> [(&'static str, u64); 4] {
    [
        ("held_routes", stats.held_routes),
        ("held_groups", stats.held_groups),
        ("stale_routes", stats.stale_routes),
        ("waiting_replies", stats.waiting_replies),
    ]
}

#[derive(Default)]
struct Page {
    text: String,
    with_zeros: bool,
    /// The seconds over which counts also show as rates.
    per: Option<f64>,
}

impl Page {
    fn heading(&mut self, heading: &str) {
        let _ = writeln!(self.text, "\n{heading}");
    }

    fn row(&mut self, label: &str, value: impl Display) {
        let _ = writeln!(self.text, "{label:LABEL_WIDTH$}  {value}");
    }

    fn count(&mut self, label: &str, count: u64) {
        match self.per.filter(|_| count > 0) {
            Some(per) => {
                let rate = count as f64 / per;
                let digits = usize::from(rate < 10.0);
                self.row(label, format_args!("{count:<12} {rate:.digits$}/s"));
            }
            None => self.row(label, count),
        }
    }

    fn unless_zero(&mut self, label: &str, count: u64) {
        if self.with_zeros || count > 0 {
            self.count(label, count);
        }
    }

    /// The sum, and then its parts.
    fn set(&mut self, label: &str, counts: &Counters, always: bool) {
        match (counts.values().sum(), always) {
            (sum, true) => self.count(label, sum),
            (sum, false) => self.unless_zero(label, sum),
        }
        for (name, &count) in counts {
            self.unless_zero(&format!("    {name}"), count);
        }
    }

    fn counters(&mut self, stats: &FpmStats) {
        self.count("  bytes", stats.bytes);
        self.count("  frames", stats.frames);
        self.set("  messages", &stats.messages, true);
        self.unless_zero("  skipped_messages", stats.skipped_messages);
        self.unless_zero("  skipped_attributes", stats.skipped_attributes);
        self.set("  damaged_frames", &stats.damaged_frames, true);
        self.set("  refused", &stats.refused, true);
        self.unless_zero("  swept_routes", stats.swept_routes);
        self.set("  replies", &stats.replies, false);
        self.unless_zero("  connections", stats.connections);
        self.count("  reconnects", stats.reconnects);
        self.set("  refused_connections", &stats.refused_connections, false);
        self.row("  queue_peak", super::counted(stats.queue_peak, "frame"));
        let latency = &stats.apply_latency;
        let (mean, max) = (1e3 * latency.sum / latency.count as f64, 1e3 * latency.max);
        let latency = match latency.count {
            0 => "none".into(),
            _ => format!("mean {mean:.2} ms, max {max:.2} ms"),
        };
        self.row("  apply_latency", latency);
    }
}

fn span(seconds: f64) -> String {
    let whole = seconds as u64;
    match (whole / 86_400, whole / 3600 % 24, whole / 60 % 60) {
        (0, 0, 0) => format!("{seconds:.1}s"),
        (0, 0, minutes) => format!("{minutes}m{:02}s", whole % 60),
        (0, hours, minutes) => format!("{hours}h{minutes:02}m"),
        (days, hours, minutes) => format!("{days}d{hours:02}h{minutes:02}m"),
    }
}
