//! Both tables into a fresh RIB, until a fresh `holdfastd` has them: `holdfast-rib` against zebra.
//!
//! Each RIB has the 32 groups beforehand, and gets ready-made messages that name them, on its Unix
//! socket. Stock zebra cannot leave Linux alone, so both program it. The addresses are only keys in
//! an idle namespace. Nothing is pinned.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use holdfast_api::{NexthopFilter, Reply, Request, record};
use holdfast_tests::{DEADLINE, Holdfastd, Netns, Process, wait_until};
use ipnet::IpNet;

use crate::bench::Bench;
use crate::peers::linux;
use crate::peers::zebra::{self, Zebra};
use crate::report::{Row, Target};
use crate::subject::daemon::{self, check_lookups};
use crate::subject::rib::{self, Rib};
use crate::workload::FAMILIES;
use crate::workload::network::GROUPS;

const CHECKED_LOOKUPS: usize = 500;
const CHUNK: usize = 4096;
/// How far the input runs ahead of `holdfastd`. Zebra reads all that it is offered, and its peak
/// would otherwise be that of its input queue.
const WINDOW: usize = 16 * CHUNK;
const POLL: Duration = Duration::from_millis(2);

/// Rates are in thousands of routes a second.
struct Outcome {
    to_dataplane: f64,
    to_both: f64,
    megabytes: f64,
}

pub fn measure(bench: &Bench) -> Result<Vec<Row>> {
    let input = encode(bench, rib::put_route);
    let alone = (0..bench.slow_rounds()).map(|_| ours(bench, &input, "--no-kernel"));
    let alone = alone.collect::<Result<Vec<_>>>()?;
    let (mut our_rounds, mut their_rounds) = (Vec::new(), Vec::new());
    for _ in 0..bench.slow_rounds() {
        our_rounds.push(ours(bench, &input, "")?);
        their_rounds.extend(bench.peer(|| theirs(bench))?);
    }
    let row = |title, unit, figure: fn(&Outcome) -> f64| {
        let [ours, theirs] =
            [&our_rounds, &their_rounds].map(|it| Vec::from_iter(it.iter().map(figure)));
        Row::new(title, unit, &ours).against(zebra::NAME, &theirs)
    };
    let order = "both program Linux: zebra before it sends a route on, holdfast-rib independently";
    Ok(vec![
        row("RIB to holdfastd", "k/s", |it| it.to_dataplane)
            .target(Target::RatioAtLeast(10.0))
            .notes([order.into()]),
        row("RIB to holdfastd and Linux", "k/s", |it| it.to_both),
        row("RIB peak memory", "MB", |it| it.megabytes).target(Target::RatioAtMost(0.5)),
        Row::new(
            "RIB to holdfastd, --no-kernel",
            "k/s",
            &Vec::from_iter(alone.iter().map(|it| it.to_dataplane)),
        ),
    ])
}

fn ours(bench: &Bench, input: &[Vec<u8>], flags: &str) -> Result<Outcome> {
    let (router, dataplane) = surroundings();
    let mut rib = Rib::start(&router, &dataplane, flags)?;
    let outcome = load(bench, &dataplane, &rib.input, input).and_then(|(started, loaded)| {
        rib.wait_for_linux()?;
        let both = started.elapsed();
        Ok(outcome(bench, loaded, both, rib.daemon.process()))
    });
    // A refused route would explain a failed load, so this error comes first.
    rib.finish()?;
    let outcome = outcome?;
    check(bench, &router, &dataplane)?;
    Ok(outcome)
}

fn theirs(bench: &Bench) -> Result<Outcome> {
    let input = encode(bench, zebra::put_route);
    let (router, dataplane) = surroundings();
    let zebra = Zebra::start(&router, &dataplane)?;
    let (_, loaded) = load(bench, &dataplane, &zebra.input, &input).context(zebra::NAME)?;
    let outcome = outcome(bench, loaded, loaded, zebra.frr.zebra());
    drop(zebra);
    check(bench, &router, &dataplane)?;
    Ok(outcome)
}

fn surroundings() -> (Netns, Holdfastd) {
    let router = daemon::idle_router();
    // Spares Linux from spelling out each route's paths in notifications.
    router.sysctl("net.ipv4.nexthop_compat_mode", "0");
    let dataplane = Holdfastd::builder().netns(&router).start();
    (router, dataplane)
}

/// The table in pieces of [`CHUNK`] routes.
fn encode(bench: &Bench, put_route: fn(&mut Vec<u8>, (IpNet, usize))) -> Vec<Vec<u8>> {
    let mut chunks = vec![Vec::new(); bench.table.size().div_ceil(CHUNK)];
    for (index, route) in bench.table.routes().enumerate() {
        put_route(&mut chunks[index / CHUNK], route);
    }
    chunks
}

/// When the first byte was written, and how long `holdfastd` then took to have every route.
fn load(
    bench: &Bench,
    dataplane: &Holdfastd,
    mut rib: &UnixStream,
    chunks: &[Vec<u8>],
) -> Result<(Instant, Duration)> {
    wait_until("holdfastd has the groups", || {
        let groups = dataplane.nexthops(record!(NexthopFilter { groups: true }));
        let whole = groups.iter().filter(|it| !it.held && it.group.len() > 1);
        whole.count() >= FAMILIES.len() * GROUPS
    });
    let mut client = dataplane.client();
    let mut count = || match &client.collect(&Request::Status)?[..] {
        [Reply::Status(status)] => Ok((status.routes.ipv4 + status.routes.ipv6) as usize),
        replies => bail!("holdfastd answered {replies:?}"),
    };
    let (before, mut arrived) = (count()?, 0);
    let mut wait_for_routes = |due: usize| {
        let since = Instant::now();
        while arrived < due {
            ensure!(since.elapsed() < DEADLINE, "stuck at {arrived} routes");
            std::thread::sleep(POLL);
            arrived = count()?.saturating_sub(before);
        }
        Ok(())
    };
    rib.set_write_timeout(Some(DEADLINE))?;
    let started = Instant::now();
    for (index, chunk) in chunks.iter().enumerate() {
        wait_for_routes((index * CHUNK).saturating_sub(WINDOW))?;
        rib.write_all(chunk).context("writing to the RIB")?;
    }
    wait_for_routes(bench.table.size())?;
    Ok((started, started.elapsed()))
}

fn outcome(bench: &Bench, to_dataplane: Duration, to_both: Duration, rib: &Process) -> Outcome {
    let rate = |time: Duration| bench.table.size() as f64 / time.as_secs_f64() / 1e3;
    Outcome {
        to_dataplane: rate(to_dataplane),
        to_both: rate(to_both),
        megabytes: rib.peak_memory() as f64 / 1e6,
    }
}

/// Checks a sample of lookups once the RIB has gone, and empties Linux.
fn check(bench: &Bench, router: &Netns, dataplane: &Holdfastd) -> Result<()> {
    for family in FAMILIES {
        check_lookups(dataplane, bench, &bench.flows(family)[..CHECKED_LOOKUPS])?;
    }
    linux::unload(router);
    Ok(())
}
