//! Both tables into a fresh `holdfastd` over FPM, and into a fresh namespace by `ip -batch`.
//!
//! Both inputs are made beforehand, and neither side is pinned. The daemon's time ends when it has
//! committed the last frame; its counts and a sample of its lookups are then checked.

use anyhow::{Result, ensure};

use crate::bench::Bench;
use crate::peers::linux;
use crate::report::{Row, Target};
use crate::subject::daemon::{self, Daemon, EGRESS};
use crate::workload::FAMILIES;

const CHECKED_LOOKUPS: usize = 500;

pub fn measure(bench: &Bench) -> Result<Vec<Row>> {
    let batch = bench
        .peer(|| bench.write_lines("ip-batch", bench.table.routes().map(linux::route_line)))?;
    let (mut ours, mut theirs, mut memory) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..bench.slow_rounds() {
        let router = daemon::idle_router();
        let stream = daemon::full_table(bench, router.ifindex(EGRESS));
        let mut daemon = Daemon::without_ports(&router)?;
        daemon.wait_for_gateways();
        ours.push(daemon.load(&stream)?.as_secs_f64());
        let routes = daemon.holdfastd.status().routes;
        ensure!(
            routes.ipv4 + routes.ipv6 >= bench.table.size() as u64,
            "holdfastd has only {routes:?}"
        );
        for family in FAMILIES {
            daemon.check_lookups(bench, &bench.flows(family)[..CHECKED_LOOKUPS])?;
        }
        memory.push(daemon.peak_megabytes()?);
        daemon.stop();

        if let Some(batch) = &batch {
            theirs.push(linux::load(&router, batch)?.as_secs_f64());
            linux::unload(&router);
        }
    }
    Ok(vec![
        Row::new("load both tables", "s", &ours)
            .against("ip -batch", &theirs)
            .target(Target::SpeedUp(15.0)),
        Row::new("peak memory, no ports", "MB", &memory).target(Target::AtMost(150.0)),
    ])
}
