//! The settings in force: the command line over the file over the defaults.

mod file;
mod limits;
mod values;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use clap::Parser;
use holdfast_fib::{Limits, Policy};
use holdfast_forward::Simd;
use holdfast_fpm::{DEFAULT_PORT, Dialect, TableId};
use holdfast_ports::{PortKind, PortOptions, PortSpec};
use ipnet::IpNet;

use crate::slow_path::Rates;
use crate::workers::allowed_cpus;
pub use file::File;
use values::{CpuList, Parsed};

const METRICS_PORT: u16 = 9620;
const ICMP_RATE: u32 = 1000;
const ICMP_RATE_PER_HOST: u32 = 250;
const STALL_LIMIT: Duration = Duration::from_secs(10);
const SWEEP_QUIET: Duration = Duration::from_secs(120);
const SWEEP_LIMIT: Duration = Duration::from_secs(900);

/// The Holdfast dataplane: takes routes over FPM and forwards packets on AF_XDP or DPDK.
#[derive(Parser)]
#[command(version)]
pub struct Arguments {
    /// A TOML file of settings; flags override it
    #[arg(long, value_name = "FILE.toml")]
    config: Option<PathBuf>,
    /// A port, as [xdp:]IFNAME or dpdk:NAME=DEVARGS; without any, only the tables are kept
    #[arg(long = "port", value_name = "PORT")]
    ports: Vec<PortSpec>,
    /// Arguments for DPDK's EAL, as one word
    #[arg(long, value_name = "ARGS", allow_hyphen_values = true)]
    eal: Option<String>,
    /// The CPUs that forward, such as 2,4-7 [default: the last one]
    #[arg(long, value_name = "CPULIST")]
    workers: Option<CpuList>,
    /// Never let a worker sleep
    #[arg(long)]
    busy_poll: bool,
    /// The pipeline's vector instructions: auto, avx512, avx2 or portable
    #[arg(long, value_name = "KIND")]
    simd: Option<Simd>,
    /// Where the RIB connects [default: 127.0.0.1:2620]
    #[arg(long, value_name = "ADDR:PORT")]
    fpm_listen: Option<SocketAddr>,
    /// Where /metrics is served [default: 127.0.0.1:9620]
    #[arg(long, value_name = "ADDR:PORT")]
    metrics_listen: Option<SocketAddr>,
    /// Where the control socket and the state file go [default: /run/holdfast]
    #[arg(long, value_name = "DIR")]
    run_dir: Option<PathBuf>,
    /// Check the settings and that the interfaces exist, then exit
    #[arg(long)]
    pub check: bool,
}

pub struct Config {
    pub ports: Vec<PortSpec>,
    pub port_options: PortOptions,
    /// One for each worker, and none without ports.
    pub cpus: Vec<usize>,
    pub real_time: bool,
    pub simd: Simd,
    pub fpm_listen: SocketAddr,
    pub metrics_listen: SocketAddr,
    pub run_dir: PathBuf,
    pub keep_state: bool,
    pub while_down: WhileDown,
    /// A thread that makes no progress for this long ends the daemon. Zero is no limit.
    pub stall_limit: Duration,
    pub fpm: FpmConfig,
    pub icmp: Rates,
    pub limits: Limits,
    /// By interface name.
    pub tables: BTreeMap<String, TableId>,
    pub policy: Policy,
}

/// What becomes of transit traffic on the ports between one daemon and the next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum WhileDown {
    #[default]
    Linux,
    Drop,
}

pub struct FpmConfig {
    pub dialect: Dialect,
    /// Stale routes go once a new connection has been quiet for this long...
    pub sweep_quiet: Duration,
    /// ...or has lasted this long.
    pub sweep_limit: Duration,
    /// `None` allows whoever can reach the listener.
    pub allowed_peers: Option<Vec<IpNet>>,
    /// Of connections that have sent nothing valid yet.
    pub max_connections: usize,
    pub offload_replies: bool,
}

impl FpmConfig {
    pub fn allows(&self, peer: IpAddr) -> bool {
        let is_listed =
            |peers: &Vec<IpNet>| peers.iter().any(|it| it.contains(&peer.to_canonical()));
        self.allowed_peers.as_ref().is_none_or(is_listed)
    }
}

impl Config {
    pub fn load(arguments: Arguments) -> Result<Self> {
        let file = match &arguments.config {
            Some(path) => File::read(path)?,
            None => File::default(),
        };
        let mut ports = arguments.ports;
        if ports.is_empty() {
            ports.extend(file.ports.into_iter().map(Parsed::take));
        }
        let mut cpus = worker_cpus(arguments.workers.or(file.workers.map(Parsed::take)))?;
        cpus.retain(|_| !ports.is_empty());

        let eal = arguments.eal.or(file.eal).unwrap_or_default();
        let defaults = PortOptions::default();
        let port_options = PortOptions {
            eal_args: shlex::split(&eal).context("the EAL arguments have an unclosed quote")?,
            workers: cpus.len(),
            busy_poll: arguments.busy_poll || file.busy_poll,
            xdp_mode: file.xdp_mode.map_or(defaults.xdp_mode, Parsed::take),
            max_mtu: file.max_mtu.unwrap_or(defaults.max_mtu),
        };

        // A real-time worker must sleep when idle, and leave the routing daemons a CPU when not.
        let may_be_real_time = !port_options.busy_poll
            && ports.iter().all(|port| port.kind() == PortKind::Xdp)
            && cpus.len() < allowed_cpus()?.len();

        let mut dialect = Dialect::default();
        dialect.inline_weights = file.fpm.inline_weights;
        dialect.timer_unit = file.fpm.timer_unit;
        let seed = getrandom::u32().map_err(|error| anyhow!("cannot draw a hash seed: {error}"))?;
        let loopback = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        let simd = arguments.simd.or(file.simd.map(Parsed::take));
        let run_dir = arguments.run_dir.or(file.run_dir);
        Ok(Self {
            ports,
            port_options,
            cpus,
            real_time: may_be_real_time && file.real_time.unwrap_or(true),
            simd: simd.unwrap_or_else(Simd::best),
            fpm_listen: (arguments.fpm_listen.or(file.fpm_listen))
                .unwrap_or(loopback(DEFAULT_PORT)),
            metrics_listen: (arguments.metrics_listen.or(file.metrics_listen))
                .unwrap_or(loopback(METRICS_PORT)),
            run_dir: run_dir.unwrap_or_else(|| holdfast_api::DEFAULT_RUN_DIR.into()),
            keep_state: file.keep_state.unwrap_or(true),
            while_down: file.while_down,
            stall_limit: file.stall_limit.map_or(STALL_LIMIT, |it| it.0),
            fpm: FpmConfig {
                dialect,
                sweep_quiet: file.fpm.sweep_quiet.map_or(SWEEP_QUIET, |it| it.0),
                sweep_limit: file.fpm.sweep_limit.map_or(SWEEP_LIMIT, |it| it.0),
                allowed_peers: (file.fpm.allowed_peers)
                    .map(|peers| peers.into_iter().map(|it| it.take().0).collect()),
                max_connections: file.limits.fpm_connections(),
                offload_replies: file.fpm.offload_replies,
            },
            limits: file.limits.of_tables(),
            icmp: Rates {
                total: file.icmp.rate.unwrap_or(ICMP_RATE),
                per_host: file.icmp.rate_per_host.unwrap_or(ICMP_RATE_PER_HOST),
            },
            tables: (file.tables.into_iter())
                .map(|(name, table)| (name, TableId(table.get())))
                .collect(),
            policy: file.policy.into_policy(seed),
        })
    }

    pub fn hash_seed(&self) -> u32 {
        (self.policy.global.hash_seed).unwrap_or(self.policy.default_seed)
    }

    /// The checks that need no privilege and change nothing.
    pub fn check_host(&self) -> Result<()> {
        for port in &self.ports {
            let name = port.name();
            match port.kind() {
                PortKind::Xdp => ensure!(
                    nix::net::if_::if_nametoindex(name).is_ok(),
                    "port {name}: there is no such interface; `ip link` lists them"
                ),
                PortKind::Dpdk => ensure!(
                    cfg!(feature = "dpdk"),
                    "port {name}: this build has no DPDK; build with `--features dpdk`"
                ),
            }
        }
        Ok(())
    }
}

/// The first CPU tends to take the interrupts, so a lone worker takes the last.
fn worker_cpus(listed: Option<CpuList>) -> Result<Vec<usize>> {
    let allowed = allowed_cpus()?;
    let Some(CpuList(cpus)) = listed else {
        return Ok(allowed.last().copied().into_iter().collect());
    };
    if let Some(cpu) = cpus.iter().find(|cpu| !allowed.contains(cpu)) {
        anyhow::bail!("a worker cannot run on CPU {cpu}; choose among {allowed:?}");
    }
    Ok(cpus)
}
