//! `holdfast route`.

mod change;
mod get;
mod labels;
mod print;
mod show;

use holdfast_rib_api::Request;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::syntax::{Words, abbreviates, is_any, is_show};

const UNSUPPORTED: [&str; 6] = ["prepend", "append", "flush", "test", "save", "restore"];

/// The request of a whole command, if that is a well-formed change of a route.
pub fn as_change(mut words: Words) -> Option<Request> {
    words.next().filter(|object| abbreviates(object, "route"))?;
    let request = change::request_for(words.next()?)?;
    change::parse(words).ok().map(request)
}
pub use print::print_mtu;

pub fn run(mut words: Words, context: Context) -> Result {
    if context.options.mpls {
        return labels::run(words, context);
    }
    let verb = words.next().unwrap_or("show");
    if let Some(request) = change::request_for(verb) {
        return context.change(&request(change::parse(words)?));
    }
    context.rib.deliver(context.daemon);
    match verb {
        verb if is_show(verb) => show::show(words, context),
        verb if abbreviates(verb, "get") => get::get(words, context),
        verb if abbreviates(verb, "summary") => show::summary(words, context),
        verb if is_any(verb, &UNSUPPORTED) => Err(Error::unsupported(&format!("route {verb}"))),
        verb => Err(Error::unknown_verb(verb, "route")),
    }
}
