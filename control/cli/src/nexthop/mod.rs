//! `holdfast nexthop`.

mod bucket;
mod object;
mod selector;
mod table;

use crate::Context;
use crate::error::{Error, Result};
use crate::words::{Words, abbreviates, is_any, is_show};

const CHANGES: [&str; 4] = ["add", "replace", "delete", "flush"];

pub fn run(mut words: Words, context: Context) -> Result {
    match words.next().unwrap_or("show") {
        verb if is_any(verb, &CHANGES) => Err(Error::only_from_rib("nexthop", verb)),
        verb if is_show(verb) => object::show(words, context),
        verb if abbreviates(verb, "get") => object::get(words, context),
        verb if abbreviates(verb, "rebalance") => table::rebalance(words, context),
        verb if abbreviates(verb, "bucket") => match words.next().unwrap_or("show") {
            verb if is_show(verb) => bucket::show(words, context),
            verb if abbreviates(verb, "get") => bucket::get(words, context),
            verb => Err(Error::unknown_verb(verb, "nexthop")),
        },
        verb if abbreviates(verb, "table") => match words.next().unwrap_or("show") {
            verb if is_show(verb) => table::show(words, context),
            verb => Err(Error::unknown_verb(verb, "nexthop")),
        },
        verb => Err(Error::unknown_verb(verb, "nexthop")),
    }
}
