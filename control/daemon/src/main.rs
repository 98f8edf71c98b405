//! `holdfast-rib`: the I/O around the RIB.
//!
//! One thread owns the RIB and runs every task, each of which does a short slice of work and then
//! yields. Only the requests that program Linux leave it, since one of them can take seconds.
#![forbid(unsafe_code)]

mod advertise;
mod arguments;
mod configure;
mod control;
mod daemon;
mod fpm;
mod linux;
mod metrics;
mod report;
mod shared_rib;
mod snmp;
mod socket_file;
mod vty;
mod zapi;

use std::process::ExitCode;

use holdfast_service::text::escape_lines;

use arguments::Arguments;

fn main() -> ExitCode {
    let arguments: Arguments = holdfast_service::parse_arguments();
    holdfast_service::log::init();
    holdfast_service::fatal::end_on_panic();
    let result = configure::load(arguments.config.as_deref()).and_then(|config| {
        if arguments.batch {
            println!("the configuration is valid");
            return Ok(());
        }
        daemon::run(arguments, config)
    });
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("holdfast-rib: {}", escape_lines(&format!("{error:#}")));
            ExitCode::FAILURE
        }
    }
}
