//! A module for each object of the command line.

mod check;
mod dpdk;
mod drops;
mod fpm;
mod link;
mod monitor;
mod neighbour;
mod nexthop;
mod packets;
mod rib;
pub mod route;
mod rule;
mod status;
mod top;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::syntax::{Action, Words, abbreviates, help};

pub fn execute(action: Action, mut words: Words, context: Context) -> Result {
    let output = &mut *context.output;
    match action {
        Action::Command => {}
        Action::Help => return output.prose("help", help::OVERVIEW),
        Action::Version => return output.prose("version", help::VERSION),
        Action::Batch(_) => return Err(Error::Usage("Error: batches do not nest.".into())),
    }
    let Some(object) = words.next() else {
        return Err(Error::Usage(help::OVERVIEW.into()));
    };
    let is = |name| abbreviates(object, name);
    // The order settles what a short prefix means, as in `ip`: `n` is a neighbour.
    let (command, help): (fn(Words, Context) -> Result, _) = match object {
        _ if is("route") => (route::run, help::ROUTE),
        _ if is("rib") => (rib::run, help::RIB),
        _ if is("rule") => (rule::run, help::RULE),
        _ if is("neighbor") || is("neighbour") => (neighbour::run, help::NEIGHBOUR),
        _ if is("nexthop") => (nexthop::run, help::NEXTHOP),
        _ if is("link") => (link::run, help::LINK),
        _ if is("status") => (status::status, help::STATUS),
        _ if is("fpm") => (fpm::run, help::FPM),
        _ if is("check") => (check::run, help::CHECK),
        _ if is("capture") => (packets::capture, help::CAPTURE),
        _ if is("drops") => (drops::run, help::DROPS),
        _ if is("dpdk") => (dpdk::run, help::DPDK),
        _ if is("trace") => (packets::trace, help::TRACE),
        _ if is("top") => (top::run, help::TOP),
        _ if is("monitor") => (monitor::run, help::MONITOR),
        _ if is("help") => {
            let topic = words.next().map(|topic| [topic.into(), "help".into()]);
            return match topic
                .as_ref()
                .filter(|[topic, _]: &&[String; 2]| !abbreviates(topic, "help"))
            {
                Some(topic) => execute(action, Words::new(topic, None), context),
                None => output.prose("help", help::OVERVIEW),
            };
        }
        _ => {
            let message = format!("Object \"{object}\" is unknown, try \"holdfast help\".");
            return Err(Error::Input(message));
        }
    };
    if words.asks_for_help() {
        return output.prose("help", help);
    }
    command(words.with_family(context.options.family), context)
}
