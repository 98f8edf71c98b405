//! Two workers against one, on frames in memory.
//!
//! Both take the same flows, so they stamp the same buckets. Their passes start together, and a
//! pair lasts until the later one ends, so that two workers taking turns would gain nothing.
//! Two workers that share no tables show how much of any shortfall is the machine's.

use std::sync::Barrier;
use std::time::Instant;

use anyhow::Result;
use holdfast_fpm::Family;

use crate::bench::Bench;
use crate::machine::{on_both, on_cpu};
use crate::report::{Row, Target};
use crate::subject::tables::Tables;
use crate::subject::worker::{Effort, Frames, Worker};

/// About a window's worth. Both workers must make the same number.
const PASSES_A_SECOND: f64 = 30.0;

struct Pass {
    start: Instant,
    effort: Effort,
}

pub fn measure(bench: &Bench) -> Result<Vec<Row>> {
    let mut tables = Tables::load(bench)?;
    let mut apart = Tables::load(bench)?;
    let member = |tables: &mut Tables| {
        anyhow::Ok((
            tables.worker(bench)?,
            Frames::new(bench.flows(Family::Ipv4))?,
        ))
    };
    let (mut first, mut second) = (member(&mut tables)?, member(&mut tables)?);
    let mut stranger = member(&mut apart)?;
    let count = (bench.window().as_secs_f64() * PASSES_A_SECOND).ceil() as usize;

    let (mut one, mut two, mut unshared) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..bench.rounds() {
        let alone = on_cpu(bench.cores.forwarder, || {
            Ok(passes(&mut first, count, &Barrier::new(1)))
        })?;
        one.push(joint_mpps(&[alone]));
        for (partner, rates) in [(&mut second, &mut two), (&mut stranger, &mut unshared)] {
            let barrier = Barrier::new(2);
            let together = on_both(
                bench.cores,
                || Ok(passes(&mut first, count, &barrier)),
                || Ok(passes(partner, count, &barrier)),
            )?;
            rates.push(joint_mpps(&[together.0, together.1]));
        }
        first.1.check(bench.naive())?;
        second.1.check(bench.naive())?;
    }
    let row = Row::new("two workers, IPv4", "Mpps", &two);
    Ok(vec![
        row.clone()
            .against("one worker", &one)
            .target(Target::RatioAtLeast(1.85)),
        row.against("two sharing nothing", &unshared),
    ])
}

/// Leaves out a first pass, which warms the caches.
fn passes((worker, frames): &mut (Worker, Frames), count: usize, barrier: &Barrier) -> Vec<Pass> {
    let mut pass = || {
        frames.restore();
        barrier.wait();
        let (start, effort) = (Instant::now(), worker.pass(frames));
        // Restoring would otherwise compete with the end of the other's pass.
        barrier.wait();
        Pass { start, effort }
    };
    pass();
    (0..count).map(|_| pass()).collect()
}

fn joint_mpps(workers: &[Vec<Pass>]) -> f64 {
    let mut total = Effort::default();
    for index in 0..workers[0].len() {
        let passes = || workers.iter().map(|passes| &passes[index]);
        let start = passes().map(|it| it.start).min().expect("a worker");
        let end = passes()
            .map(|it| it.start + it.effort.time)
            .max()
            .expect("a worker");
        total.forwarded += passes().map(|it| it.effort.forwarded).sum::<u64>();
        total.time += end - start;
    }
    total.mpps()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn only_passes_that_overlap_add_up() {
        let (origin, time) = (Instant::now(), Duration::from_secs(1));
        let effort = Effort {
            forwarded: 1_000_000,
            cycles: 0,
            time,
        };
        let from = |start| vec![Pass { start, effort }];
        assert_eq!(joint_mpps(&[from(origin), from(origin)]), 2.0);
        assert_eq!(joint_mpps(&[from(origin), from(origin + time)]), 1.0);
    }
}
