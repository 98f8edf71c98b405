//! The measurements. In each round of each, Holdfast and its peers take one turn.

mod bgp;
mod churn;
mod dpdk;
mod failover;
mod handover;
mod in_memory;
mod latency;
mod load;
mod many_tables;
mod rib;
mod scaling;
mod traffic;
mod workers;
mod xdp;

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::bench::Bench;
use crate::options::{Name, Options};
use crate::report::Row;

type Measure = fn(&Bench) -> Result<Vec<Row>>;
type Measurement = Box<dyn Fn(&Bench) -> Result<Vec<Row>>>;

pub fn chosen(options: &Options) -> Vec<(String, Measurement)> {
    let all: [(&[Name], &str, Measure); 13] = [
        (
            &[Name::Lookup, Name::Pipeline],
            "lookup and pipeline",
            in_memory::measure,
        ),
        (&[Name::Workers], "workers", workers::measure),
        (&[Name::Churn], "churn", churn::measure),
        (&[Name::Failover], "failover", failover::measure),
        (&[Name::Handover], "handover", handover::measure),
        (&[Name::Tables], "tables", many_tables::measure),
        (&[Name::Dpdk], "dpdk", dpdk::measure),
        (&[Name::Xdp], "xdp", xdp::measure),
        (&[Name::Latency], "latency", latency::measure),
        (&[Name::Scaling], "scaling", scaling::measure),
        (&[Name::Load], "load", load::measure),
        (&[Name::Rib], "rib", rib::measure),
        (&[Name::Bgp], "bgp", bgp::measure),
    ];
    let wanted = all
        .into_iter()
        .filter(|(names, ..)| names.iter().any(|&it| options.wants(it)));
    let wanted = wanted.map(|(_, name, measure)| (name.into(), Box::new(measure) as Measurement));
    wanted.chain(traffic::measurements(options)).collect()
}

/// The rate of each packet counter over `window`, in millions a second, after a warm-up.
fn mpps<const N: usize>(window: Duration, read: impl Fn() -> Result<[u64; N]>) -> Result<[f64; N]> {
    std::thread::sleep(window / 4);
    // A slow answer leaves it unknown when the counters were read, so the quickest of a few counts.
    let reading = || {
        let tries = (0..5).map(|_| {
            let asked = Instant::now();
            read().map(|counts| (asked.elapsed(), asked, counts))
        });
        let quickest = tries.collect::<Result<Vec<_>>>()?.into_iter().min();
        let (delay, asked, counts) = quickest.expect("there were tries");
        anyhow::Ok((asked + delay / 2, counts))
    };
    let (start, before) = reading()?;
    std::thread::sleep(window);
    let (end, after) = reading()?;
    ensure!(
        (0..N).all(|it| after[it] > before[it]),
        "no packets moved: {before:?}, then {after:?}"
    );
    Ok(std::array::from_fn(|it| {
        (after[it] - before[it]) as f64 / (end - start).as_secs_f64() / 1e6
    }))
}
