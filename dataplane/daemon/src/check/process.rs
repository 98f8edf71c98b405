//! The capabilities and limits that a daemon would inherit from whoever runs the check.

use holdfast_fib::Fib;
use holdfast_ports::Preflight;
use holdfast_service::privileges::Capability;
use nix::sys::resource::{Resource, getrlimit};

use super::Report;
use crate::config::Config;
use crate::cpus::allowed_cpus;

/// Listeners, netlink, the state file and the event loop.
const OWN_DESCRIPTORS: u64 = 24;
/// The most clients of the control socket and of the metrics.
const CLIENT_DESCRIPTORS: u64 = 256;

#[derive(Clone, Copy)]
pub struct Capabilities(u64);

impl Capabilities {
    pub fn own() -> Self {
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let set = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
        let set = set.and_then(|set| u64::from_str_radix(set.trim(), 16).ok());
        Self(set.unwrap_or(0))
    }

    fn has(self, capability: Capability) -> bool {
        self.0 >> capability as u32 & 1 != 0
    }

    /// `CAP_IPC_LOCK` is not among them, as a high limit does as well.
    pub fn missing_for_ports(self) -> Vec<&'static str> {
        use Capability::{Bpf, NetAdmin, NetRaw, Perfmon, SysAdmin};
        let needed = [
            ("CAP_NET_ADMIN", self.has(NetAdmin)),
            ("CAP_NET_RAW", self.has(NetRaw)),
            ("CAP_BPF", self.has(Bpf) || self.has(SysAdmin)),
            ("CAP_PERFMON", self.has(Perfmon) || self.has(SysAdmin)),
        ];
        needed.iter().filter(|it| !it.1).map(|it| it.0).collect()
    }
}

pub fn check(
    config: &Config,
    preflight: &Preflight,
    capabilities: Capabilities,
    report: &mut Report,
) {
    let missing = capabilities.missing_for_ports().join(", ");
    if !config.ports.is_empty() && !missing.is_empty() {
        report.warning(format_args!(
            "ports need {missing}, which this process lacks; start the daemon as root or grant \
             them, and check that way too"
        ));
    }
    if config.ports.iter().any(|it| it.needs_sys_admin()) && !capabilities.has(Capability::SysAdmin)
    {
        report.warning("a DPDK NIC or net_af_xdp may need CAP_SYS_ADMIN; grant it");
    }

    let limit = |resource| getrlimit(resource).map_or(u64::MAX, |(soft, _)| soft);
    let (lockable, locked) = (limit(Resource::RLIMIT_MEMLOCK), preflight.locked_bytes);
    if lockable < locked && !capabilities.has(Capability::IpcLock) {
        report.for_this_user(format_args!(
            "the ports lock {} MiB, and the limit is {}; grant CAP_IPC_LOCK, or raise 'ulimit -l' \
             (LimitMEMLOCK= in systemd)",
            locked.div_ceil(1 << 20),
            lockable >> 20
        ));
    }
    // This only reserves addresses, so it takes no memory from a running daemon.
    if Fib::new(&config.policy).is_err() {
        report.for_this_user(
            "cannot reserve 3 GB of address space for the tables; raise 'ulimit -v' (LimitAS= in \
             systemd)",
        );
    }
    let allowed = limit(Resource::RLIMIT_NOFILE);
    let needed = OWN_DESCRIPTORS + config.cpus.len() as u64 + preflight.descriptors;
    let ample = needed + CLIENT_DESCRIPTORS;
    let problem = format!(
        "the daemon needs about {needed} descriptors, and up to {ample} with clients, but the \
         limit is {allowed}; raise 'ulimit -n' (LimitNOFILE= in systemd)"
    );
    if allowed < needed {
        report.for_this_user(problem);
    } else if allowed < ample {
        report.warning(problem);
    }

    let cpus = allowed_cpus().unwrap_or_default();
    if !config.cpus.is_empty() && config.cpus.len() == cpus.len() {
        report.warning(
            "the workers take every CPU, so the routing daemons compete with them; leave one out \
             of workers",
        );
    }
}
