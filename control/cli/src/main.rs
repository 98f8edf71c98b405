//! `holdfast`: the command line of the dataplane and the RIB, in the manner of iproute2's `ip`.
//!
//! Where `ip` has a command, the grammar, text, JSON keys, errors and exit codes are its own, so
//! that scripts and habits carry over. Each object has a module that parses its words, asks the
//! daemon, and prints each reply as one [`record::Record`].
#![forbid(unsafe_code)]

mod batch;
mod check;
mod daemon;
mod dpdk;
mod drops;
mod encap;
mod error;
mod fpm;
mod help;
mod link;
mod monitor;
mod names;
mod neighbour;
mod nexthop;
mod options;
mod output;
mod packets;
mod path;
mod pipeline;
mod record;
mod rib;
mod route;
mod rule;
mod status;
mod top;
mod words;

use std::process::ExitCode;

use daemon::Daemon;
use error::{Error, Result};
use options::{Action, Options};
use output::Output;
use rib::Rib;
use words::{Words, abbreviates};

/// What one command works with.
struct Context<'a> {
    options: &'a Options,
    daemon: &'a mut Daemon,
    rib: &'a mut Rib,
    output: &'a mut Output,
}

impl Context<'_> {
    /// Has the RIB make a change that prints nothing.
    fn change(self, request: &holdfast_rib_api::Request) -> Result {
        self.rib.change(request, self.daemon)?;
        self.output.nothing_more()
    }
}

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            error.report();
            ExitCode::from(error.exit_code())
        }
    }
}

fn run() -> Result {
    let arguments = std::env::args_os().skip(1).map(|argument| {
        let text = argument.into_string();
        text.map_err(|raw| Error::wrong(&raw.to_string_lossy(), "it is not UTF-8"))
    });
    let arguments = arguments.collect::<Result<Vec<_>>>()?;
    let mut words = Words::new(&arguments, None);
    let mut options = Options::default();
    let action = options.parse(&mut words)?;
    let mut daemon = Daemon::new(&options.run_dir);
    let mut rib = Rib::new(&options.run_dir);
    let result = if let Action::Batch(file) = action {
        words.finish()?;
        batch::run(file, &options, &mut daemon, &mut rib)
    } else {
        let mut output = Output::new(&options);
        let context = Context {
            options: &options,
            daemon: &mut daemon,
            rib: &mut rib,
            output: &mut output,
        };
        let result = execute(action, words, context);
        output.finish(result)
    };
    rib.deliver(&mut daemon);
    result
}

fn execute(action: Action, mut words: Words, context: Context) -> Result {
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
        _ if is("dpdk") => (dpdk::run, dpdk::HELP),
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
