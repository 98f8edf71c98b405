//! `holdfastd`: the wiring around the tables, the pipeline and the ports.
//!
//! Three kinds of thread run. The workers forward. The writer owns the tables. The main thread
//! does all control I/O, and sends the writer jobs. A watchdog ends the process if one of
//! them stalls.

mod config;
mod control;
mod daemon;
mod filters;
mod fpm;
mod gap;
mod kernel;
mod metrics;
mod observe;
mod slow_path;
mod state;
mod watchdog;
mod workers;
mod writer;

use std::process::ExitCode;

use clap::Parser;
use holdfast_service::text::escape_lines;

use config::{Arguments, Config};

pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    holdfast_service::log::init();
    holdfast_service::fatal::end_on_panic();
    let check_only = arguments.check;
    let result = Config::load(arguments).and_then(|config| match check_only {
        true => config
            .check_host()
            .map(|()| println!("the configuration is valid")),
        false => daemon::run(config),
    });
    match result {
        Ok(()) => ExitCode::SUCCESS,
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
