//! `holdfast fpm`: the counters of the RIB's connection, and recordings of it.

mod decode;
mod file;
mod message;
mod record;
mod replay;
mod stats;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::syntax::{Words, is_any};

pub fn run(words: Words, context: Context) -> Result {
    // `-j` may also follow the command.
    let is_json = |word: &String| matches!(word.as_str(), "-j" | "-json" | "--json");
    let (json, rest): (Vec<_>, Vec<_>) = words.map(String::from).partition(is_json);
    if !json.is_empty() {
        context.output.use_json();
    }
    let mut words = Words::new(&rest, None);
    match words.next().unwrap_or("stats") {
        verb if is_any(verb, &["stats", "statistics", "show"]) => stats::show(words, context),
        verb if is_any(verb, &["clear"]) => stats::clear(words, context),
        verb if is_any(verb, &["decode"]) => decode::run(words, context),
        // They do opposite things, so `re` is neither.
        verb @ ("r" | "re") => Err(Error::unknown_verb(verb, "fpm")),
        verb if is_any(verb, &["record"]) => record::run(words, context),
        verb if is_any(verb, &["replay"]) => replay::run(words, context),
        verb => Err(Error::unknown_verb(verb, "fpm")),
    }
}

/// As in `3 frames`.
fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
