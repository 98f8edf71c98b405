//! The daemon's totals, for the control socket and the metrics alike.

use holdfast_api::{Counters, FpmStats, RouteSummary, Status, record};
use holdfast_fib::Fib;
use holdfast_forward::Verdict;
use holdfast_fpm::TableId;

use crate::daemon::Daemon;
use crate::writer::Tables;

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

pub async fn status(daemon: &Daemon) -> Status {
    let job = daemon.writer.ask(|it| {
        (
            it.fib.totals(),
            summary(&it.fib, None),
            it.state,
            it.fib.hash_seed(),
        )
    });
    let (totals, routes, state, hash_seed) = job.await;
    let steering = daemon.writer.ask(|it| {
        let rules = it.fib.policy_rules().count() as u64;
        (it.fib.label_count(), rules, it.fib.tunnel_source())
    });
    let (label_routes, policy_rules, srv6_source) = steering.await;
    let stream = daemon.writer.ask(|it| {
        let it = &it.hardware;
        (it.has_agent(), it.monitors() as u64, it.counts())
    });
    let (hardware_agent, monitors, hardware) = stream.await;
    let (config, migrations) = (&daemon.config, totals.migrations);
    let verdicts = Verdict::ALL.iter();
    record!(Status {
        version: env!("CARGO_PKG_VERSION").into(),
        pid: std::process::id(),
        uptime: daemon.clock.now().0.as_millis() as f64 / 1000.0,
        fpm_listen: Some(config.fpm_listen),
        fpm_peer: daemon.fpm_stats.borrow().peer,
        metrics_listen: Some(config.metrics_listen),
        ports: daemon
            .ports
            .info()
            .iter()
            .map(|it| it.name.clone())
            .collect(),
        workers: config.cpus.clone(),
        worker_busy: Vec::from_iter(daemon.workers.busy_times().map(|it| it.as_secs_f64())),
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
        verdicts: counters(verdicts.map(|&it| (it.name(), daemon.workers.packets(it)))),
        slow_path: crate::slow_path::counters(daemon),
        restored_routes: state.restored_routes,
        state_file: counters([
            ("saved_changes", state.saves),
            ("saved_copy", state.copies),
            ("save_failed", state.failures),
            ("rejected", state.rejected),
        ]),
        refused_clients: holdfast_service::clients::refused(),
        reloads: daemon.reloads.counters(),
        lost_log_lines: holdfast_service::log::lost_lines(),
        limits: counters([
            ("routes", daemon.reloads.limits().routes),
            ("nexthops", daemon.reloads.limits().nexthops),
            ("groups", daemon.reloads.limits().groups),
            ("group_members", daemon.reloads.limits().group_members),
            ("bucket_memory", daemon.reloads.limits().bucket_memory),
        ]),
    })
}

/// The totals since the start, whatever has been cleared.
pub async fn fpm(daemon: &Daemon) -> FpmStats {
    with_fpm(daemon, |_, stats| stats).await
}

/// Runs `then` on the writer, before those totals change.
pub async fn with_fpm<T: Send + 'static>(
    daemon: &Daemon,
    then: impl FnOnce(&mut Tables, FpmStats) -> T + Send + 'static,
) -> T {
    // Taken first, so that every message counted in it is in the tables by the time of the job.
    let mut stats = daemon.fpm_stats.borrow().clone();
    let job = daemon.writer.ask(move |tables| {
        let routes = tables.fib.route_counts(None);
        stats.frames = tables.applied_frames;
        stats.refused = counters(tables.refused.clone());
        stats.held_routes = routes.held;
        stats.held_groups = tables.fib.held_groups();
        stats.stale_routes = routes.stale;
        stats.swept_routes = tables.swept_routes;
        if let Some(replies) = tables.replies.upgrade() {
            stats.waiting_replies = replies.len() as u64;
            *stats.replies.entry("dropped".into()).or_default() += replies.dropped();
        }
        tables.intake.describe(tables.sweeping, &mut stats);
        then(tables, stats)
    });
    job.await
}
