//! `holdfastd`: the wiring around the tables, the pipeline and the ports.
//!
//! Three kinds of thread run. The workers forward. The writer owns the tables. The main thread
//! does all control I/O, and sends the writer jobs. A watchdog ends the process if one of
//! them stalls.

mod check;
mod config;
mod control;
mod daemon;
mod filters;
mod flows;
mod fpm;
mod gap;
mod hardware;
mod kernel;
mod metrics;
mod observe;
mod reload;
mod slow_path;
mod state;
mod watchdog;
mod workers;
mod writer;

use std::process::ExitCode;

use clap::Parser;
use holdfast_service::text::escape_lines;

use config::{Arguments, Source};

pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    holdfast_service::log::init();
    holdfast_service::fatal::end_on_panic();
    let check_only = arguments.check;
    let result = Source::new(arguments).and_then(|source| match check_only {
        true => Ok(check::run(&source)),
        false => daemon::run(source).map(|()| ExitCode::SUCCESS),
    });
    match result {
        Ok(code) => code,
        Err(error) => {
            eprintln!("holdfastd: {}", escape_lines(&format!("{error:#}")));
            ExitCode::FAILURE
        }
    }
}

/// Reads the bytes of a configuration file, and says what is wrong with them.
pub fn check_configuration(bytes: &[u8]) -> anyhow::Result<()> {
    config::File::parse(bytes).map(drop)
}
