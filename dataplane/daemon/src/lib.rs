//! `holdfastd`: the wiring around the tables, the pipeline and the ports.
//!
//! Three kinds of thread run. The workers forward. The writer owns the tables. The main thread
//! does all control I/O, and sends the writer jobs.

mod config;
mod control;
mod daemon;
mod filters;
mod fpm;
mod kernel;
mod metrics;
mod slow_path;
mod state;
mod workers;
mod writer;

use std::process::ExitCode;

use clap::Parser;

use config::{Arguments, Config};

pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    holdfast_service::log::init();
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
            eprintln!("holdfastd: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Reads the bytes of a configuration file, and says what is wrong with them.
pub fn check_configuration(bytes: &[u8]) -> anyhow::Result<()> {
    config::File::parse(bytes).map(drop)
}
