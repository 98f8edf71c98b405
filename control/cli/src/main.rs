//! `holdfast`: the command line of the dataplane and the RIB, in the manner of iproute2's `ip`.
//!
//! Where `ip` has a command, the grammar, text, JSON keys, errors and exit codes are its own, so
//! that scripts and habits carry over. Each object has a module that parses its words, asks the
//! daemon, and prints each reply as one [`output::Record`].
#![forbid(unsafe_code)]

mod batch;
mod client;
mod commands;
mod context;
mod error;
mod output;
mod syntax;

use std::process::ExitCode;

use client::{Dataplane, Rib};
use context::Context;
use error::{Error, Result};
use output::Output;
use syntax::{Action, Options, Words};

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
    let mut daemon = Dataplane::new(&options.run_dir);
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
        let result = commands::execute(action, words, context);
        output.finish(result)
    };
    rib.deliver(&mut daemon);
    result
}
