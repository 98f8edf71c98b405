//! `dpdk` ports against `l3fwd` and `testpmd`: `net_pcap` replays 65,536 flows into `net_null`.
//!
//! Every sample is a fresh process on the same core and the same huge pages, and its figure is
//! the rate at which the null port sends. In one more run Holdfast sends into a capture instead,
//! which is checked against the naive router.
//!
//! The table's addresses must never reach a TAP. Frames flow from the daemon's first moment, so
//! a rehearsal with harmless addresses has to show first that it hands none of them to Linux.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use foldhash::HashSet;
use holdfast_fpm::Family;
use holdfast_tests::{Holdfastd, Netns, wait_until};

use super::mpps;
use crate::bench::Bench;
use crate::devices::{NULL_DEVICE, replay_device};
use crate::hugepages::Hugepages;
use crate::peers::l3fwd::{self, L3fwd};
use crate::peers::{best_setting, testpmd};
use crate::report::{Row, Target};
use crate::subject::daemon::{self, Daemon, EGRESS};
use crate::workload::{FAMILIES, FLOWS_THROUGH_A_DRIVER, Flow, family_name, frames, sink_flows};

pub fn measure(bench: &Bench) -> Result<Vec<Row>> {
    let _hugepages = Hugepages::reserve()?;
    let harmless = bench.scratch("harmless.pcap");
    frames::write_pcap(&harmless, &sink_flows(bench.options.seed))?;
    let rehearsal = start_holdfast(bench, &harmless, NULL_DEVICE)?;
    (rehearsal.stop_having_only_routed()).context("in the rehearsal")?;

    let mut rows = Vec::new();
    for family in FAMILIES {
        rows.extend(measure_family(bench, family)?);
    }
    Ok(rows)
}

fn measure_family(bench: &Bench, family: Family) -> Result<Vec<Row>> {
    let flows = &bench.flows(family)[..FLOWS_THROUGH_A_DRIVER];
    let capture = bench.scratch("arriving.pcap");
    frames::write_pcap(&capture, flows)?;
    check_frames(bench, &capture, flows)?;

    let l3fwd = bench.peer(|| L3fwd::prepare(bench, family))?;
    let has_ceiling = family == Family::Ipv4;
    let trial = |burst| testpmd_mpps(bench, &capture, burst);
    let tune = || best_setting("testpmd's burst", &[32, 64, 128, 256], f64::gt, trial);
    let testpmd = if has_ceiling { bench.peer(tune)? } else { None };

    let (mut ours, mut routed, mut ceiling) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..bench.rounds() {
        ours.push(holdfast_mpps(bench, &capture)?);
        if let Some(l3fwd) = &l3fwd {
            routed.push(l3fwd_mpps(bench, l3fwd, &capture)?);
        }
        if let Some((burst, _)) = testpmd {
            ceiling.push(trial(burst)?);
        }
    }
    let row = Row::new(
        format!("dpdk ports, {}", family_name(family)),
        "Mpps",
        &ours,
    );
    let mut rows = vec![
        row.clone()
            .against(l3fwd::NAME, &routed)
            .target(Target::RatioAtLeast(1.2)),
    ];
    if has_ceiling {
        let row = row
            .against(testpmd::NAME, &ceiling)
            .target(Target::RatioAtLeast(0.75));
        rows.push(row.notes(testpmd.map(|(_, note)| note)));
    }
    Ok(rows)
}

/// Returns once the full table is loaded.
fn start_holdfast(bench: &Bench, capture: &Path, output: &str) -> Result<Daemon> {
    let router = Netns::new("router");
    let mut daemon = Daemon::replaying(bench, &router, Holdfastd::builder(), capture, output)?;
    daemon.load(&daemon::full_table(bench, router.ifindex(EGRESS)))?;
    Ok(daemon)
}

fn holdfast_mpps(bench: &Bench, capture: &Path) -> Result<f64> {
    let daemon = start_holdfast(bench, capture, NULL_DEVICE)?;
    let [rate, received] = mpps(bench.window(), || {
        let links = daemon.holdfastd.links();
        Ok([links[1].tx_packets, links[0].rx_packets])
    })?;
    ensure!(
        rate > 0.999 * received,
        "holdfastd sent {rate} of {received} Mpps"
    );
    daemon.stop_having_only_routed().map(|()| rate)
}

fn check_frames(bench: &Bench, capture: &Path, flows: &[Flow]) -> Result<()> {
    let output = bench.scratch("leaving.pcap");
    let daemon = start_holdfast(
        bench,
        capture,
        &format!("net_pcap1,tx_pcap={}", output.display()),
    )?;
    let sent = || daemon.link(EGRESS).map(|link| link.tx_packets as usize);
    // What left earlier met part of the table. The margin covers Linux's own frames.
    let too_early = sent()? + flows.len();
    wait_until("holdfastd forwards every flow", || {
        sent().is_ok_and(|it| it > too_early + 2 * flows.len())
    });
    let egress = daemon.link(EGRESS)?.mac;
    daemon.stop_having_only_routed()?;
    let left = frames::read_pcap(&output, too_early..too_early + flows.len())?;
    std::fs::remove_file(output)?;
    let distinct: HashSet<_> = left.iter().map(|frame| Flow::of(frame)).collect();
    ensure!(
        distinct.len() == flows.len(),
        "only {} of the flows left",
        distinct.len()
    );
    bench.naive().check_forwarded(flows, left, egress)
}

fn l3fwd_mpps(bench: &Bench, l3fwd: &L3fwd, capture: &Path) -> Result<f64> {
    let running = l3fwd.start(&Netns::new(l3fwd::NAME), bench.cores.forwarder, capture)?;
    let [rate] = mpps(bench.window(), || Ok([running.sent(1)?]))?;
    ensure!(
        running.sent(0)? == 0,
        "l3fwd found no route for some packets"
    );
    Ok(rate)
}

fn testpmd_mpps(bench: &Bench, capture: &Path, burst: usize) -> Result<f64> {
    let devices = [&replay_device(capture), NULL_DEVICE];
    let running = testpmd::start(&Netns::new(testpmd::NAME), bench.cores, devices, burst)?;
    let [rate] = mpps(bench.window(), || Ok([running.sent(1)?]))?;
    Ok(rate)
}
