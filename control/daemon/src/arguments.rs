//! The command line, with zebra's spellings where zebra has the option.

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::{Parser, value_parser};
use holdfast_zapi::Dialect;

use crate::snmp::Master;

/// Selects routes, and feeds them to FPM servers and to Linux
#[derive(Debug, Parser)]
#[command(name = "holdfast-rib", version, about, long_about = None)]
pub struct Arguments {
    /// An frr.conf; SIGHUP reads it again
    #[arg(short = 'f', long, alias = "config_file", value_name = "FILE")]
    pub config: Option<PathBuf>,

    /// Where the control socket goes
    #[arg(long, value_name = "DIR", default_value = holdfast_rib_api::DEFAULT_RUN_DIR)]
    pub run_dir: PathBuf,

    /// Where /metrics, /healthz and /readyz are served
    #[arg(long, value_name = "ADDRESS:PORT", default_value = "127.0.0.1:9621")]
    pub metrics_listen: SocketAddr,

    /// Where the `agentx` command finds snmpd: a path, or tcp:ADDRESS:PORT
    #[arg(long, value_name = "SOCKET", default_value = "/var/agentx/master")]
    pub agentx_socket: Master,

    /// Check the configuration and exit
    #[arg(short, long, alias = "check", requires = "config")]
    pub batch: bool,

    /// Keep an earlier run's routes for this many seconds, in Linux and in the dataplanes
    #[arg(short = 'K', long, alias = "graceful_restart", value_name = "TIME")]
    #[arg(default_value_t = 0, default_missing_value = "0", num_args = 0..=1)]
    pub graceful_restart: u32,

    /// Leave the routes in Linux on exit
    #[arg(short, long)]
    pub retain: bool,

    /// The most paths that a route may have
    #[arg(short, long, value_name = "N", default_value_t = 512)]
    #[arg(value_parser = value_parser!(u16).range(1..=512))]
    pub ecmp: u16,

    /// Where routing daemons connect [default: /run/frr/zserv.api, if that works]
    #[arg(short = 'z', long, value_name = "PATH")]
    pub socket: Option<PathBuf>,

    /// Serve no routing daemons
    #[arg(long, conflicts_with = "socket")]
    pub no_zapi: bool,

    /// What clients of ZAPI version 6 speak, frr8 or frr10 [default: detected for each]
    #[arg(long, value_name = "DIALECT", value_parser = dialect)]
    pub zapi_dialect: Option<Dialect>,

    /// The most paths in a message to a routing daemon; no more than FRR was built for
    #[arg(long, value_name = "N", default_value_t = 256)]
    #[arg(value_parser = value_parser!(u16).range(1..=512))]
    pub zapi_max_paths: u16,

    /// With notify_on_offload, a route counts as installed only once an FPM server says so
    #[arg(long, value_name = "MODE", value_parser = ["notify_on_offload", "notify_on_ack"])]
    #[arg(default_missing_value = "notify_on_ack", num_args = 0..=1)]
    pub asic_offload: Option<String>,

    /// Where vtysh looks for zebra.vty [default: /run/frr, if that works]
    #[arg(long = "vty_socket", alias = "vty-socket", value_name = "DIR")]
    pub vty_socket: Option<PathBuf>,

    /// The receive buffer for Linux's events, in bytes [default: 8388608]
    #[arg(short = 's', long, value_name = "SIZE")]
    #[arg(value_parser = value_parser!(u32).range(4096..=1 << 30))]
    pub nl_bufsize: Option<u32>,

    /// Follow Linux but change nothing in it, which needs no privilege
    #[arg(long)]
    pub no_kernel: bool,
}

fn dialect(name: &str) -> Result<Dialect, &'static str> {
    match name {
        "frr8" => Ok(Dialect::Frr8),
        "frr10" => Ok(Dialect::Frr10),
        _ => Err("expected frr8 or frr10"),
    }
}
