//! `holdfast route`.

mod get;
mod print;
mod show;

use crate::Context;
use crate::error::{Error, Result};
use crate::words::{Words, abbreviates, is_any, is_show};

const CHANGES: [&str; 7] = [
    "add", "change", "replace", "prepend", "append", "delete", "flush",
];

pub fn run(mut words: Words, context: Context) -> Result {
    match words.next().unwrap_or("show") {
        verb if is_show(verb) => show::show(words, context),
        verb if abbreviates(verb, "get") => get::get(words, context),
        verb if abbreviates(verb, "summary") => show::summary(words, context),
        verb if is_any(verb, &CHANGES) => Err(Error::only_from_rib("route", verb)),
        verb => Err(Error::unknown_verb(verb, "route")),
    }
}
