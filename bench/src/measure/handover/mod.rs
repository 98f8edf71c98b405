//! The pipeline with every bucket learning and a pin for each of a million flows, against the same
//! tables with no handover under way.
//!
//! Every group gets four other gateways, and the drain timer keeps the old ones for their flows. So
//! all frames must still go where they went before, which only their pins can do.

mod flood;

use anyhow::{Context, Result, ensure};
use holdfast_fib::{Handover, Policy};
use holdfast_fpm::Family;

use crate::bench::Bench;
use crate::machine::{field, on_cpu};
use crate::report::{Row, Target};
use crate::subject::tables::{EGRESS, Tables};
use crate::subject::worker::{Frames, Worker};
use crate::workload::network::{self, BUCKETS, GATEWAYS, GROUP_WIDTH, GROUPS};
use crate::workload::{FAMILIES, FLOWS_IN_MEMORY, family_name};

/// Longer than any run.
const TIMER: std::time::Duration = std::time::Duration::from_secs(100_000);
/// Many short turns, since the machine's speed drifts.
const TURNS_A_ROUND: usize = 4;

pub fn measure(bench: &Bench) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    for family in FAMILIES {
        rows.extend(measure_family(bench, family)?);
    }
    rows.extend(flood::measure(bench)?);
    Ok(rows)
}

fn load(bench: &Bench) -> Result<(Tables, Worker)> {
    let mut policy = Policy::default();
    (policy.global.handover, policy.global.drain_timer) = (Some(Handover::All), Some(TIMER));
    let routes = bench.table.routes().map(network::route_message);
    let mut tables = Tables::with(&policy, network::nexthop_messages(EGRESS).chain(routes))?;
    let worker = tables.worker(bench)?;
    Ok((tables, worker))
}

fn measure_family(bench: &Bench, family: Family) -> Result<[Row; 2]> {
    let mut frames = Frames::new(bench.flows(family))?;
    let mut contestants = [load(bench)?, load(bench)?];
    let bytes = pin_every_flow(&mut contestants[0], &mut frames, family)?;

    let mut samples = [Vec::new(), Vec::new()];
    for _ in 0..bench.rounds() * TURNS_A_ROUND {
        for ((tables, worker), samples) in contestants.iter_mut().zip(&mut samples) {
            // As in the daemon, the census has the workers mark some pins again.
            let run = || Ok(worker.run(&mut frames, bench.window() / 10, |_| tables.upkeep()));
            samples.push(on_cpu(bench.cores.forwarder, run)?.mpps());
            frames.check(bench.naive())?;
        }
    }
    let title = format!("a million pins, {}", family_name(family));
    let row = Row::new(title, "Mpps", &samples[0]).against("no handover", &samples[1]);
    let memory = Row::new(format!("a pin, {}", family_name(family)), "bytes", &[bytes]);
    Ok([
        row.target(Target::RatioAtLeast(0.6)),
        memory.target(Target::AtMost(64.0)),
    ])
}

fn move_every_group(tables: &mut Tables, family: Family) -> Result<()> {
    let groups = (0..GROUPS).map(|group| {
        let others = network::members(group).map(|it| (it + GROUP_WIDTH) % GATEWAYS);
        network::group_message(family, group, &others, BUCKETS)
    });
    tables.feed(&network::encode(groups).bytes)
}

fn resident_bytes() -> Result<f64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line = field(&status, "RssAnon");
    let kibibytes = line.context("/proc has no RssAnon")?.trim_end_matches("kB");
    Ok(kibibytes.trim().parse::<f64>()? * 1024.0)
}

/// Returns by how many bytes for each pin the process has grown.
fn pin_every_flow(
    (tables, worker): &mut (Tables, Worker),
    frames: &mut Frames,
    family: Family,
) -> Result<f64> {
    let mut pass = || {
        frames.restore();
        worker.pass(frames);
    };
    pass();
    move_every_group(tables, family)?;
    let before = resident_bytes()?;
    // Each upkeep provides the memory for some more.
    for _ in 0..20 {
        pass();
        tables.upkeep();
    }
    let totals = tables.fib.handover_totals();
    // Host routes have tables of their own, besides these.
    let buckets = GROUPS as u64 * u64::from(BUCKETS);
    ensure!(
        totals.learning_buckets >= buckets && totals.pins as usize > FLOWS_IN_MEMORY * 999 / 1000,
        "not every bucket learns, or not every flow is pinned: {totals:?}"
    );
    Ok((resident_bytes()? - before) / totals.pins as f64)
}
