//! Forwarding on one core while the other applies 100,000 route updates a second.
//!
//! Each round loads fresh tables and takes the quiet rate first, so that wear left by the updates
//! cannot lower it. Every millisecond the writer decodes, applies and commits what is due. Only
//! forwarded packets count, and afterwards the tables must agree with the naive router.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use foldhash::HashSet;
use holdfast_fpm::Family;

use crate::bench::Bench;
use crate::machine::{on_both, on_cpu};
use crate::report::{Row, Target};
use crate::subject::tables::Tables;
use crate::subject::worker::{Effort, Frames};
use crate::workload::{network, seeded, updates};

const UPDATES_A_SECOND: usize = 100_000;
const BATCH_PERIOD: Duration = Duration::from_millis(1);
const BATCH: usize = UPDATES_A_SECOND / 1000;
const UPKEEP_PERIOD: Duration = Duration::from_millis(100);

pub fn measure(bench: &Bench) -> Result<Vec<Row>> {
    let count = BATCH * bench.window().as_millis() as usize;
    let script = updates::script(
        &bench.table,
        count,
        &mut seeded(bench.options.seed, "updates"),
    );
    let encode =
        |batch: &[updates::Update]| network::encode(batch.iter().map(|it| it.message())).bytes;
    let batches: Vec<_> = script.chunks(BATCH).map(encode).collect();
    // Stricter than untouched: a change of paths is no reason to lose a packet either.
    let withdrawn: HashSet<_> = script
        .iter()
        .filter(|it| it.group.is_none())
        .map(|it| it.prefix)
        .collect();
    let mut afterwards = bench.naive().clone();
    script
        .iter()
        .for_each(|update| afterwards.update(update.prefix, update.group));

    let mut frames = Frames::new(bench.flows(Family::Ipv4))?;
    let (mut quiet, mut busy, mut applied) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..bench.rounds() {
        let mut tables = Tables::load(bench)?;
        let mut worker = tables.worker(bench)?;
        let effort = on_cpu(bench.cores.forwarder, || {
            Ok(worker.run(&mut frames, bench.window(), |_| ()))
        })?;
        quiet.push(effort.mpps());

        let (done, mut lost) = (AtomicBool::new(false), HashSet::default());
        let forward = || {
            let mut total = Effort::default();
            loop {
                frames.restore();
                let effort = worker.pass(&mut frames);
                lost.extend(frames.lost().map(|flow| flow.destination));
                // The pass that outlasts the updates would flatter the rate.
                if done.load(Relaxed) {
                    return Ok(total);
                }
                total.add(effort);
            }
        };
        let write = || {
            let time = apply_on_schedule(&mut tables, &batches);
            done.store(true, Relaxed);
            time
        };
        let (effort, time) = on_both(bench.cores, forward, write)?;
        ensure!(effort.forwarded > 0, "the window is shorter than one pass");
        busy.push(effort.mpps());
        applied.push(count as f64 / time.as_secs_f64() / 1e3);

        for destination in lost {
            let (prefix, _) = bench
                .naive()
                .route(destination)
                .context("a flow without a route")?;
            ensure!(
                withdrawn.contains(&prefix),
                "lost a packet to {prefix}, never withdrawn"
            );
        }
        frames.restore();
        worker.pass(&mut frames);
        frames.check(&afterwards).context("after the updates")?;
    }
    Ok(vec![
        Row::new("forwarding under updates, IPv4", "Mpps", &busy)
            .against("quiet", &quiet)
            .target(Target::RatioAtLeast(0.9))
            .notes(["no packet was lost to a prefix that stayed announced".into()]),
        // The last batch is due at the window's end, so the full rate can only be approached.
        Row::new("updates applied meanwhile", "k/s", &applied)
            .target(Target::AtLeast(0.99 * UPDATES_A_SECOND as f64 / 1e3)),
    ])
}

/// The time until the last batch is committed. A writer that falls behind commits less often.
fn apply_on_schedule(tables: &mut Tables, batches: &[Vec<u8>]) -> Result<Duration> {
    let started = Instant::now();
    let (mut applied, mut last_upkeep) = (0, started);
    while applied < batches.len() {
        let next_due = started + BATCH_PERIOD * (applied as u32 + 1);
        std::thread::sleep(next_due.saturating_duration_since(Instant::now()));
        let due = batches
            .len()
            .min((started.elapsed().as_nanos() / BATCH_PERIOD.as_nanos()) as usize);
        tables.feed(&batches[applied..due].concat())?;
        applied = due;
        if last_upkeep.elapsed() >= UPKEEP_PERIOD {
            last_upkeep = Instant::now();
            tables.fib.upkeep();
        }
    }
    Ok(started.elapsed())
}
