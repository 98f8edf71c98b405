//! `--check`: every problem with the settings and the host, each with its remedy. It changes nothing.

mod process;
mod run_dir;

use std::fmt::Display;
use std::net::SocketAddr;
use std::process::ExitCode;

use holdfast_ports::{PortError, Preflight};
use holdfast_service::text::escape;
use nix::net::if_::if_nametoindex;
use socket2::{Domain, Socket, Type};

use crate::config::{Config, Source};
use run_dir::RunningDaemon;

struct Report {
    errors: usize,
    /// Whether a daemon with ports could be started as this process was.
    is_privileged: bool,
}

impl Report {
    fn error(&mut self, problem: impl Display) {
        self.errors += 1;
        eprintln!("error: {}", escape(&problem.to_string()));
    }

    fn warning(&self, problem: impl Display) {
        eprintln!("warning: {}", escape(&problem.to_string()));
    }

    /// For a problem with this user's rights or limits. It is only a warning for an unprivileged
    /// user, since someone else will start the daemon.
    fn for_this_user(&mut self, problem: impl Display) {
        match self.is_privileged {
            true => self.error(problem),
            false => self.warning(problem),
        }
    }
}

pub fn run(source: &Source) -> ExitCode {
    let mut report = Report {
        errors: 0,
        is_privileged: process::missing_for_ports().is_empty(),
    };
    let (config, mistakes) = Config::load_leniently(source);
    mistakes.iter().for_each(|mistake| report.error(mistake));
    if let Some(config) = config {
        let running = run_dir::check(&config.run_dir, &mut report);
        let mut preflight = Preflight::of(&config.ports, &config.port_options, config.spare_ports);
        check_ports(&mut preflight, &running, &mut report);
        process::check(&config, &preflight, &mut report);
        check_names(&config, &report);
        if matches!(running, RunningDaemon::None) {
            check_listener("fpm-listen", config.fpm_listen, &report);
            check_listener("metrics-listen", config.metrics_listen, &report);
        }
    }
    match report.errors {
        0 => {
            println!("the configuration is valid");
            return ExitCode::SUCCESS;
        }
        1 => eprintln!("holdfastd: 1 error"),
        count => eprintln!("holdfastd: {count} errors"),
    }
    ExitCode::FAILURE
}

fn check_ports(preflight: &mut Preflight, running: &RunningDaemon, report: &mut Report) {
    for error in preflight.errors.drain(..) {
        match &error {
            PortError::Busy { port, .. } if running.has_port(port) => {}
            // The program may be that daemon's own.
            PortError::Busy { .. } if matches!(running, RunningDaemon::Unknown) => {
                report.warning(error)
            }
            // A running daemon waits for it, so a reload can go ahead.
            PortError::NoInterface(port) if running.has_port(port) => report.warning(error),
            // The missing capabilities are named once, for all ports.
            PortError::Permission { .. } if !report.is_privileged => {}
            _ => report.error(error),
        }
    }
    preflight.warnings.iter().for_each(|it| report.warning(it));
}

fn check_names(config: &Config, report: &Report) {
    for name in config.tables.keys() {
        let is_port = config.ports.iter().any(|port| port.name() == name);
        if !is_port && if_nametoindex(name.as_str()).is_err() {
            report.warning(format_args!(
                "[tables] names {name}, which is no interface now; 'ip link' lists them"
            ));
        }
    }
}

/// The socket never listens, and allows reuse, so it is in nobody's way.
fn check_listener(key: &str, address: SocketAddr, report: &Report) {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None);
    let bound = socket.and_then(|socket| {
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())
    });
    if let Err(error) = bound {
        report.warning(format_args!(
            "cannot listen on {address} now: {error}; set {key} to a free port of a local address"
        ));
    }
}
