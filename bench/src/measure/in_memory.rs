//! The lookup alone and the whole pipeline, in cycles a packet, against `rte_fib`'s bare lookup.
//!
//! The lookup is timed as `dpdk-test-fib` times its own: burst by burst between two ordered reads
//! of the counter, over the same addresses as many times.

use std::hint::black_box;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Result, ensure};
use holdfast_fib::{LeafId, TableIndex};
use holdfast_forward::Pipeline;
use holdfast_fpm::Family;

use crate::bench::Bench;
use crate::hugepages::Hugepages;
use crate::machine::{cycles, on_cpu};
use crate::options::Name;
use crate::peers::test_fib::{self, PASSES, TestFib};
use crate::report::{Row, Target};
use crate::subject::tables::Tables;
use crate::subject::worker::{Frames, SAMPLE_STEP};
use crate::workload::{FAMILIES, Flow, family_name, network};

/// That of `dpdk-test-fib`.
const BURST: usize = 64;

pub fn measure(bench: &Bench) -> Result<Vec<Row>> {
    let _hugepages = bench.peer(Hugepages::reserve)?;
    let mut tables = Tables::load(bench)?;
    let mut rows = Vec::new();
    for family in FAMILIES {
        rows.extend(measure_family(bench, &mut tables, family)?);
    }
    let megabytes = tables.fib.totals().bytes as f64 / 1e6;
    rows.push(Row::new("tables that workers read", "MB", &[megabytes]));
    Ok(rows)
}

fn measure_family(bench: &Bench, tables: &mut Tables, family: Family) -> Result<Vec<Row>> {
    let (cpu, flows) = (bench.cores.forwarder, bench.flows(family));
    let peer = bench.peer(|| TestFib::prepare(bench, family))?;
    let mut worker = tables.worker(bench)?;
    let addresses = bench
        .options
        .wants(Name::Lookup)
        .then(|| Addresses::of(flows));
    let frames = bench
        .options
        .wants(Name::Pipeline)
        .then(|| Frames::new(flows));
    let mut frames = frames.transpose()?;

    let (mut theirs, mut lookup, mut pipeline) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..bench.rounds() {
        theirs.extend(peer.as_ref().map(TestFib::cycles_a_lookup).transpose()?);
        if let Some(addresses) = &addresses {
            let (cost, leaves) = on_cpu(cpu, || Ok(addresses.look_up(&mut worker.pipeline)))?;
            check_lookups(bench, tables, family, &leaves)?;
            lookup.push(cost);
        }
        if let Some(frames) = &mut frames {
            let effort = on_cpu(cpu, || Ok(worker.run(frames, bench.window() / 4, |_| ())))?;
            frames.check(bench.naive())?;
            pipeline.push(effort.cycles_a_packet());
        }
    }

    let targets = match family {
        Family::Ipv4 => [Target::SpeedUp(1.5), Target::RatioAtMost(2.0)],
        Family::Ipv6 => [Target::SpeedUp(2.0), Target::RatioAtMost(1.0)],
    };
    let mut note = peer.map(|it| it.note);
    let measured = [("lookup", lookup), ("pipeline", pipeline)]
        .into_iter()
        .zip(targets);
    let rows = measured
        .filter(|((_, ours), _)| !ours.is_empty())
        .map(|((what, ours), target)| {
            Row::new(format!("{what}, {}", family_name(family)), "cycles", &ours)
                .against(test_fib::NAME, &theirs)
                .target(target)
                .notes(note.take())
        });
    Ok(rows.collect())
}

/// Repeated in memory as the peer's are, so that both stream as many bytes. One list is empty.
#[derive(Default)]
struct Addresses {
    ipv4: Vec<Ipv4Addr>,
    ipv6: Vec<Ipv6Addr>,
}

impl Addresses {
    fn of(flows: &[Flow]) -> Self {
        let mut addresses = Self::default();
        for flow in flows {
            match flow.destination {
                IpAddr::V4(address) => addresses.ipv4.push(address),
                IpAddr::V6(address) => addresses.ipv6.push(address),
            }
        }
        Self {
            ipv4: addresses.ipv4.repeat(PASSES),
            ipv6: addresses.ipv6.repeat(PASSES),
        }
    }

    fn look_up(&self, pipeline: &mut Pipeline) -> (f64, Vec<LeafId>) {
        match self.ipv4.is_empty() {
            false => time_bursts(&self.ipv4, |burst, leaves| {
                pipeline.lookup(TableIndex::MAIN, burst, leaves)
            }),
            true => time_bursts(&self.ipv6, |burst, leaves| {
                pipeline.lookup(TableIndex::MAIN, burst, leaves)
            }),
        }
    }
}

/// The cycles a lookup, and the results of one more pass that is not timed.
#[inline(never)]
fn time_bursts<A>(
    addresses: &[A],
    mut look_up: impl FnMut(&[A], &mut [LeafId]),
) -> (f64, Vec<LeafId>) {
    let (mut leaves, mut spent) = ([LeafId::NONE; BURST], 0);
    for burst in addresses.chunks(BURST) {
        let start = cycles();
        look_up(burst, &mut leaves[..burst.len()]);
        black_box(&mut leaves);
        spent += cycles() - start;
    }
    let mut results = vec![LeafId::NONE; addresses.len() / PASSES];
    look_up(&addresses[..results.len()], &mut results);
    (spent as f64 / addresses.len() as f64, results)
}

fn check_lookups(bench: &Bench, tables: &Tables, family: Family, leaves: &[LeafId]) -> Result<()> {
    for (flow, &leaf) in bench.flows(family).iter().zip(leaves).step_by(SAMPLE_STEP) {
        let route = bench.naive().route(flow.destination);
        let expected = route.map(|(_, group)| network::group_id(family, group));
        let found = (leaf != LeafId::NONE)
            .then(|| tables.fib.table_of(leaf).id())
            .flatten();
        ensure!(
            found == expected,
            "{} gave {found:?} and not {expected:?}",
            flow.destination
        );
    }
    Ok(())
}
