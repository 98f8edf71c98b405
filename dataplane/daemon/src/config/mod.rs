//! The settings in force: the command line over the file over the defaults.

mod file;
mod hints;
mod parse;
mod restart_only;
mod schema;
mod source;
mod values;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Result, ensure};
use holdfast_fib::{Limits, Policy};
use holdfast_forward::Simd;
use holdfast_fpm::{DEFAULT_PORT, Dialect, TableId};
use holdfast_ports::{PortKind, PortOptions, PortSpec};
use ipnet::IpNet;

use file::File;
pub use file::WhileDown;
pub use parse::parse;
use parse::without_mistakes;
pub use restart_only::RestartOnly;
pub use source::{Arguments, Source};
use values::{CpuList, Parsed};

const METRICS_PORT: u16 = 9620;
const SPARE_PORTS: u8 = 4;
const ICMP_RATE: u32 = 1000;
const ICMP_RATE_PER_HOST: u32 = 250;
const PROBE_RATE: u32 = 1000;
const FPM_CONNECTIONS: usize = 16;
const STALL_LIMIT: Duration = Duration::from_secs(10);
const SWEEP_QUIET: Duration = Duration::from_secs(120);
const SWEEP_LIMIT: Duration = Duration::from_secs(900);

/// As loaded. After a reload the ports, limits, tables and policy in force may be others.
pub struct Config {
    pub ports: Vec<PortSpec>,
    pub port_options: PortOptions,
    /// How many more ports a reload may open.
    pub spare_ports: usize,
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
    /// Probes of gateways a second, in all. Zero is none.
    pub probe_rate: u32,
    pub srv6_source: Option<std::net::Ipv6Addr>,
    pub fpm: Rc<FpmConfig>,
    pub icmp: Rates,
    pub limits: Limits,
    /// The room for pins.
    pub pins: u32,
    /// By interface name.
    pub tables: BTreeMap<String, TableId>,
    pub policy: Policy,
}

/// Events a second. A second's worth may come at once.
#[derive(Clone, Copy, Debug)]
pub struct Rates {
    pub total: u32,
    pub per_host: u32,
}

pub struct FpmConfig {
    pub dialect: Dialect,
    /// Stale routes go once a new connection has been quiet for this long...
    pub sweep_quiet: Duration,
    /// ...or has lasted this long.
    pub sweep_limit: Duration,
    /// `None` allows whoever can reach the listener.
    pub allowed_peers: RefCell<Option<Vec<IpNet>>>,
    /// Of connections that have sent nothing valid yet.
    pub max_connections: usize,
    pub offload_replies: bool,
}

impl FpmConfig {
    pub fn allows(&self, peer: IpAddr) -> bool {
        let is_listed =
            |peers: &Vec<IpNet>| peers.iter().any(|it| it.contains(&peer.to_canonical()));
        self.allowed_peers.borrow().as_ref().is_none_or(is_listed)
    }
}

impl Config {
    pub fn load(source: &Source) -> Result<Self> {
        without_mistakes(Self::load_leniently(source))
    }

    /// The settings with defaults in place of their mistakes, and a line for each of those.
    pub fn load_leniently(source: &Source) -> (Option<Self>, Vec<String>) {
        let (file, mut mistakes) = source.read();
        let config = file.map(|file| Self::merge(source, file, &mut mistakes));
        (config, mistakes)
    }

    fn merge(source: &Source, file: File, mistakes: &mut Vec<String>) -> Self {
        let (arguments, allowed) = (source.arguments.clone(), &source.allowed_cpus);
        let may_gain_ports = source.file().is_some() && !source.overrides_ports();
        let spare_ports = may_gain_ports.then(|| file.spare_ports.unwrap_or(SPARE_PORTS));
        let mut ports = arguments.ports;
        if ports.is_empty() {
            ports.extend(file.ports.into_iter().map(Parsed::take));
        }
        let listed = arguments.workers.or(file.workers.map(Parsed::take));
        let mut cpus = worker_cpus(listed, allowed, mistakes);
        cpus.retain(|_| !ports.is_empty());

        let eal = arguments.eal.or(file.eal).unwrap_or_default();
        let defaults = PortOptions::default();
        let port_options = PortOptions {
            eal_args: shlex::split(&eal).unwrap_or_else(|| {
                mistakes.push("the EAL arguments have an unclosed quote; close it".into());
                Vec::new()
            }),
            workers: cpus.len(),
            busy_poll: arguments.busy_poll || file.busy_poll,
            xdp_mode: file.xdp_mode.map_or(defaults.xdp_mode, Parsed::take),
            max_mtu: file.max_mtu.unwrap_or(defaults.max_mtu),
        };

        // A real-time worker must sleep when idle, and leave the routing daemons a CPU when not.
        let may_be_real_time = !port_options.busy_poll
            && ports.iter().all(|port| port.kind() == PortKind::Xdp)
            && cpus.len() < allowed.len();

        let mut dialect = Dialect::default();
        dialect.inline_weights = file.fpm.inline_weights;
        dialect.timer_unit = file.fpm.timer_unit;
        let seed = getrandom::u32().unwrap_or_else(|error| {
            mistakes.push(format!(
                "cannot draw a hash seed: {error}; allow getrandom(2)"
            ));
            0
        });
        let loopback = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        let simd = arguments.simd.or(file.simd.map(Parsed::take));
        let run_dir = arguments.run_dir.or(file.run_dir);
        Self {
            ports,
            port_options,
            spare_ports: spare_ports.map_or(0, usize::from),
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
            srv6_source: file.srv6_source,
            stall_limit: file.stall_limit.map_or(STALL_LIMIT, |it| it.0),
            probe_rate: file.probe_rate.unwrap_or(PROBE_RATE),
            fpm: Rc::new(FpmConfig {
                dialect,
                sweep_quiet: file.fpm.sweep_quiet.map_or(SWEEP_QUIET, |it| it.0),
                sweep_limit: file.fpm.sweep_limit.map_or(SWEEP_LIMIT, |it| it.0),
                allowed_peers: (file.fpm.allowed_peers)
                    .map(|peers| peers.into_iter().map(|it| it.take().0).collect())
                    .into(),
                max_connections: (file.limits.fpm_connections).map_or(FPM_CONNECTIONS, Into::into),
                offload_replies: file.fpm.offload_replies,
            }),
            limits: file.limits.of_tables(),
            pins: file.limits.pins.map_or(Limits::DEFAULT_PINS, |it| it.0),
            icmp: Rates {
                total: file.icmp.rate.unwrap_or(ICMP_RATE),
                per_host: file.icmp.rate_per_host.unwrap_or(ICMP_RATE_PER_HOST),
            },
            tables: (file.tables.into_iter())
                .map(|(name, table)| (name, TableId(table.get())))
                .collect(),
            policy: file.policy.to_policy(seed),
        }
    }

    pub fn hash_seed(&self) -> u32 {
        (self.policy.global.hash_seed).unwrap_or(self.policy.default_seed)
    }

    /// The plainest faults, before start-up touches anything.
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
fn worker_cpus(
    listed: Option<CpuList>,
    allowed: &[usize],
    mistakes: &mut Vec<String>,
) -> Vec<usize> {
    let Some(CpuList(cpus)) = listed else {
        return allowed.last().copied().into_iter().collect();
    };
    if let Some(cpu) = cpus.iter().find(|cpu| !allowed.contains(cpu)) {
        mistakes.push(format!(
            "a worker cannot run on CPU {cpu}; choose among {allowed:?}"
        ));
        return worker_cpus(None, allowed, mistakes);
    }
    cpus
}
