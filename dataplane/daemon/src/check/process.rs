//! The capabilities and limits that a daemon would inherit from whoever runs the check.

use holdfast_fib::Fib;
use holdfast_ports::Preflight;
use nix::sys::resource::{Resource, getrlimit};
use rustix::thread::{CapabilitySet, capabilities};

use super::Report;
use crate::config::Config;
use crate::cpus::allowed_cpus;

/// Listeners, netlink, the state file and the event loop.
const OWN_DESCRIPTORS: u64 = 24;
/// The most clients of the control socket and of the metrics.
const CLIENT_DESCRIPTORS: u64 = 256;

fn has_any(of: CapabilitySet) -> bool {
    capabilities(None).is_ok_and(|own| own.effective.intersects(of))
}

/// `CAP_IPC_LOCK` is not among them, as a high limit does as well.
pub fn missing_for_ports() -> Vec<&'static str> {
    let admin = CapabilitySet::SYS_ADMIN;
    let needed = [
        ("CAP_NET_ADMIN", has_any(CapabilitySet::NET_ADMIN)),
        ("CAP_NET_RAW", has_any(CapabilitySet::NET_RAW)),
        ("CAP_BPF", has_any(CapabilitySet::BPF | admin)),
        ("CAP_PERFMON", has_any(CapabilitySet::PERFMON | admin)),
    ];
    needed.iter().filter(|it| !it.1).map(|it| it.0).collect()
}

pub fn check(config: &Config, preflight: &Preflight, report: &mut Report) {
    let missing = missing_for_ports().join(", ");
    if !config.ports.is_empty() && !missing.is_empty() {
        report.warning(format_args!(
            "ports need {missing}, which this process lacks; start the daemon as root or grant \
             them, and check that way too"
        ));
    }
    if config.ports.iter().any(|it| it.needs_sys_admin()) && !has_any(CapabilitySet::SYS_ADMIN) {
        report.warning("a DPDK NIC or net_af_xdp may need CAP_SYS_ADMIN; grant it");
    }

    let limit = |resource| getrlimit(resource).map_or(u64::MAX, |(soft, _)| soft);
    let (lockable, locked) = (limit(Resource::RLIMIT_MEMLOCK), preflight.locked_bytes);
    if lockable < locked && !has_any(CapabilitySet::IPC_LOCK) {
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
            "cannot reserve 4 GB of address space for the tables; raise 'ulimit -v' (LimitAS= in \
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
