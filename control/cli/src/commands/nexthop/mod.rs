//! `holdfast nexthop`.

mod bucket;
mod change;
mod drain;
mod object;
mod pin;
mod selector;
mod table;

use holdfast_rib_api::Request;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::syntax::{Words, abbreviates, is_show};
pub use object::print_members;

pub fn run(mut words: Words, context: Context) -> Result {
    match words.next().unwrap_or("show") {
        verb if abbreviates(verb, "add") => change::write(Request::AddNexthop, words, context),
        verb if abbreviates(verb, "replace") => {
            change::write(Request::ReplaceNexthop, words, context)
        }
        verb if abbreviates(verb, "delete") => change::delete(words, context),
        verb if abbreviates(verb, "flush") => change::flush(words, context),
        verb => ask_dataplane(verb, words, context),
    }
}

fn ask_dataplane(verb: &str, mut words: Words, context: Context) -> Result {
    context.rib.deliver(context.daemon);
    match verb {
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
        verb if abbreviates(verb, "drain") => drain::run(words, context),
        verb if abbreviates(verb, "undrain") => drain::undrain(words, context),
        verb if abbreviates(verb, "pin") => match words.next().unwrap_or("show") {
            verb if is_show(verb) => pin::show(words, context),
            verb => Err(Error::unknown_verb(verb, "nexthop")),
        },
        verb => Err(Error::unknown_verb(verb, "nexthop")),
    }
}
