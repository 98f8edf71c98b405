//! The daemon's totals, for the control socket and the metrics alike.

mod drops;
mod links;

use std::rc::Rc;

use holdfast_api::{Counters, DropInfo, LinkInfo, RouteSummary, Status, record};
use holdfast_fib::Fib;
use holdfast_forward::Verdict;
use holdfast_fpm::TableId;

use crate::clock::Clock;
use crate::config::Config;
use crate::fpm::FpmTotals;
use crate::kernel::SharedMirror;
use crate::ports::PortSet;
use crate::reload::Reloads;
use crate::slow_path::SlowPath;
use crate::workers::Workers;
use crate::writer::Writer;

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
    pub ports: Rc<PortSet>,
    pub mirror: SharedMirror,
    pub fpm: FpmTotals,
    pub reloads: Rc<Reloads>,
}

impl Reporter {
    pub fn links(&self) -> Vec<LinkInfo> {
        links::list(&self.ports, &self.mirror.read())
    }

    pub async fn drops(&self) -> Vec<DropInfo> {
        let outcomes = self.slow_path.counters().await;
        drops::list(&self.workers, &outcomes, &self.links())
    }

    pub async fn status(&self) -> Status {
        // Read first, so that all the rest is at least as new as the last reload that is counted.
        let (reloads, limits) = (self.reloads.counters(), self.reloads.limits());
        let slow_path = self.slow_path.counters().await;
        let job = self.writer.ask(|it| {
            (
                it.fib.totals(),
                summary(&it.fib, None),
                it.state,
                it.fib.hash_seed(),
            )
        });
        let (totals, routes, state, hash_seed) = job.await;
        let mpls_and_pbr = self.writer.ask(|it| {
            let rules = it.fib.policy_rules().count() as u64;
            (it.fib.label_count(), rules, it.fib.tunnel_source())
        });
        let (label_routes, policy_rules, srv6_source) = mpls_and_pbr.await;
        let stream = self.writer.ask(|it| {
            let it = &it.hardware;
            (it.has_agent(), it.monitors() as u64, it.counts())
        });
        let (hardware_agent, monitors, hardware) = stream.await;
        let (config, migrations) = (&self.config, totals.migrations);
        let verdicts = Verdict::ALL.iter();
        record!(Status {
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            uptime: self.clock.now().0.as_millis() as f64 / 1000.0,
            fpm_listen: Some(config.fpm_listen),
            fpm_peer: self.fpm.peer(),
            metrics_listen: Some(config.metrics_listen),
            ports: Vec::from_iter(self.ports.in_use().into_iter().map(|it| it.info.name)),
            workers: config.cpus.clone(),
            worker_busy: Vec::from_iter(self.workers.busy_times().map(|it| it.as_secs_f64())),
            simd: config.simd.to_string(),
            hash_seed,
            routes,
            label_routes,
            policy_rules,
            srv6_source,
            hardware_agent,
            monitors,
            hardware,
            nexthops: totals.nexthops,
            bucket_tables: totals.bucket_tables,
            unbalanced_tables: totals.unbalanced_tables,
            table_cap_hits: totals.table_cap_hits,
            bucket_migrations: counters([
                ("member_lost", migrations.member_lost),
                ("idle", migrations.idle),
                ("unbalanced_timer", migrations.unbalanced_timer),
                ("operator", migrations.operator),
            ]),
            table_bytes: totals.bytes,
            verdicts: counters(verdicts.map(|&it| (it.name(), self.workers.packets(it)))),
            slow_path,
            restored_routes: state.restored_routes,
            state_file: counters([
                ("saved_changes", state.saves),
                ("saved_copy", state.copies),
                ("save_failed", state.failures),
                ("rejected", state.rejected),
            ]),
            refused_clients: holdfast_service::clients::refused(),
            reloads,
            lost_log_lines: holdfast_service::log::lost_lines(),
            limits: counters([
                ("routes", limits.routes),
                ("nexthops", limits.nexthops),
                ("groups", limits.groups),
                ("group_members", limits.group_members),
                ("bucket_memory", limits.bucket_memory),
            ]),
        })
    }
}
