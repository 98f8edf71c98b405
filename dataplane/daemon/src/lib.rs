//! `holdfastd`: the wiring around the tables, the pipeline and the ports.
//!
//! The workers forward, and punt what they cannot finish to the slow path's thread. The writer
//! owns the tables. The main thread does all control I/O, and sends the writer jobs. A watchdog
//! ends the process if one of them stalls. `daemon` starts them, and gives each its handles.

mod bypass;
mod check;
mod clock;
mod config;
mod control;
mod cpus;
mod daemon;
mod fpm;
mod fpm_state;
mod handover_log;
mod hardware;
mod kernel;
mod metrics;
mod ports;
mod probing;
mod reload;
mod restart_guard;
mod rte_flow;
mod slow_path;
mod state;
mod status;
mod sys;
mod watchdog;
mod workers;
mod writer;

use std::process::ExitCode;

use holdfast_service::text::escape_lines;

use config::{Arguments, Source};

pub fn main() -> ExitCode {
    let arguments: Arguments = holdfast_service::parse_arguments();
    holdfast_service::log::init();
    holdfast_service::fatal::end_on_panic();
    let check_only = arguments.check;
    let result = Source::new(arguments).and_then(|source| match check_only {
        true => Ok(check::run(&source)),
        false => daemon::run(&source).map(|()| ExitCode::SUCCESS),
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
    config::parse(bytes).map(drop)
}
