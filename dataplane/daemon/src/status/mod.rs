//! The daemon's totals, for the control socket and the metrics alike.

mod drops;
mod handover;

use std::rc::Rc;

use holdfast_api::{Counters, DropInfo, LinkInfo, RouteSummary, Status, record};
use holdfast_fib::Fib;
use holdfast_forward::Verdict;
use holdfast_fpm::{IfIndex, TableId};

use crate::clock::Clock;
use crate::config::Config;
use crate::fpm::FpmTotals;
use crate::kernel::SharedMirror;
use crate::ports::{Port, PortSet};
use crate::probing::Prober;
use crate::reload::Reloads;
use crate::slow_path::SlowPath;
use crate::workers::Workers;
use crate::writer::{Tables, Writer};

fn counters<'a>(named: impl IntoIterator<Item = (&'a str, u64)>) -> Counters {
    let named = named.into_iter();
    named.map(|(name, count)| (name.into(), count)).collect()
}

pub fn summary(fib: &Fib, table: Option<TableId>) -> RouteSummary {
    let counts = fib.route_counts(table);
    record!(RouteSummary {
        ipv4: counts.ipv4,
        ipv6: counts.ipv6,
        held: counts.held,
        stale: counts.stale,
    })
}

/// Gathers the totals from where each is counted.
pub struct Reporter {
    pub config: Rc<Config>,
    pub clock: Clock,
    pub writer: Writer,
    pub workers: Rc<Workers>,
    pub slow_path: SlowPath,
    pub prober: Rc<Prober>,
    pub ports: Rc<PortSet>,
    pub mirror: SharedMirror,
    pub fpm: FpmTotals,
    pub reloads: Rc<Reloads>,
}

impl Reporter {
    /// The ports, with the state of their interfaces and their counters.
    pub fn links(&self) -> Vec<LinkInfo> {
        let links = self.mirror.links();
        let describe = |Port { info, ifindex }| {
            let ifindex = ifindex.unwrap_or(IfIndex(0));
            let (link, counters) = (links.get(ifindex), self.ports.counters(info.id));
            let name = link.map_or(info.name, |link| link.name.clone());
            let link = link.cloned().unwrap_or_default();
            record!(LinkInfo {
                ifindex,
                name,
                kind: info.kind.to_string(),
                mode: info.mode,
                queues: info.queues as u32,
                flags: link.flags.bits(),
                operstate: link.operstate,
                mtu: link.mtu,
                mac: link.mac,
                rx_packets: counters.rx_packets,
                rx_bytes: counters.rx_bytes,
                rx_dropped: counters.rx_dropped + counters.to_kernel_dropped,
                tx_packets: counters.tx_packets,
                tx_bytes: counters.tx_bytes,
                tx_dropped: counters.tx_dropped,
            })
        };
        self.ports.in_use().into_iter().map(describe).collect()
    }

    pub async fn drops(&self) -> Vec<DropInfo> {
        let outcomes = self.slow_path.counters().await;
        drops::list(&self.workers, &outcomes, &self.links())
    }

    pub async fn status(&self) -> Status {
        // Read first, so that all the rest is at least as new as the last reload that is counted.
        let (reloads, limits) = (self.reloads.counters(), self.reloads.limits());
        let slow_path = self.slow_path.counters().await;
        let mut status = self.writer.ask(|tables| of_the_tables(tables)).await;
        (status.reloads, status.slow_path) = (reloads, slow_path);
        status.limits = counters([
            ("routes", limits.routes),
            ("nexthops", limits.nexthops),
            ("groups", limits.groups),
            ("group_members", limits.group_members),
            ("bucket_memory", limits.bucket_memory),
            ("pins", self.config.pins.into()),
        ]);
        self.prober.report(&mut status);
        status.uptime = self.clock.now().0.as_millis() as f64 / 1000.0;
        status.fpm_listen = Some(self.config.fpm_listen);
        status.fpm_peer = self.fpm.peer();
        status.metrics_listen = Some(self.config.metrics_listen);
        status.ports = Vec::from_iter(self.ports.in_use().into_iter().map(|it| it.info.name));
        status.simd = self.config.simd.to_string();
        status.workers.clone_from(&self.config.cpus);
        status.worker_busy = Vec::from_iter(self.workers.busy_times().map(|it| it.as_secs_f64()));
        let verdicts = Verdict::ALL.iter();
        status.verdicts = counters(verdicts.map(|&it| (it.name(), self.workers.packets(it))));
        status
    }
}

/// The part of the status that the writer can tell.
fn of_the_tables(tables: &Tables) -> Status {
    let (fib, hardware, state) = (&tables.fib, &tables.hardware, tables.state);
    let totals = fib.totals();
    record!(Status {
        version: env!("CARGO_PKG_VERSION").into(),
        pid: std::process::id(),
        hash_seed: fib.hash_seed(),
        routes: summary(fib, None),
        label_routes: fib.label_count(),
        policy_rules: fib.policy_rules().count() as u64,
        srv6_source: fib.tunnel_source(),
        hardware_agent: hardware.has_agent(),
        monitors: hardware.monitors() as u64,
        hardware: hardware.counts(),
        nexthops: totals.nexthops,
        bucket_tables: totals.bucket_tables,
        unbalanced_tables: totals.unbalanced_tables,
        table_cap_hits: totals.table_cap_hits,
        awaiting_room: totals.awaiting_room,
        handover: handover::totals(fib),
        bucket_migrations: counters([
            ("member_lost", totals.migrations.member_lost),
            ("idle", totals.migrations.idle),
            ("unbalanced_timer", totals.migrations.unbalanced_timer),
            ("operator", totals.migrations.operator),
            ("handover", totals.migrations.handover),
            ("consistent", totals.migrations.consistent),
        ]),
        table_bytes: totals.bytes,
        restored_routes: state.restored_routes,
        state_file: counters([
            ("saved_changes", state.saves),
            ("saved_copy", state.copies),
            ("save_failed", state.failures),
            ("rejected", state.rejected),
        ]),
        refused_clients: holdfast_service::clients::refused(),
        lost_log_lines: holdfast_service::log::lost_lines(),
    })
}
