//! `xdp` ports against Linux and against `testpmd` over AF_XDP, veth to veth.
//!
//! The generator floods from one core. The forwarder, and all the kernel's work for it, has the
//! other. The figure is the rate at the sink. A contestant that forwards nearly all that it is
//! offered may be faster than its figure, and the row then says so.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use anyhow::Result;
use holdfast_tests::DEADLINE;

use super::mpps;
use crate::bench::Bench;
use crate::hugepages::Hugepages;
use crate::machine::{join, on_cpu};
use crate::peers::{best_setting, linux, testpmd};
use crate::report::text::number;
use crate::report::{Row, Target};
use crate::stats::Summary;
use crate::subject::daemon::EGRESS;
use crate::wire::Wire;
use crate::workload::naive::NaiveRouter;
use crate::workload::network::{self, EGRESS_MAC};
use crate::workload::{Flow, routes, sink_flows};

const CHECKED_FRAMES: usize = 4096;
/// The share of the offered frames above which the generator may be the limit.
const KEEPING_UP: f64 = 0.95;

/// How an AF_XDP forwarder shares its core with the kernel. Both get to try both.
#[derive(Clone, Copy, PartialEq)]
enum Waiting {
    /// The NAPI thread fills its ring, whenever the scheduler lets that run.
    NapiThread,
    /// It never sleeps, and the link defers NAPI to the socket's own polling.
    BusyPolling,
}

impl fmt::Display for Waiting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::NapiThread {
            "the NAPI thread"
        } else {
            "busy polling"
        })
    }
}

#[derive(Clone, Copy)]
struct Rates {
    offered: f64,
    forwarded: f64,
}

struct Race<'a> {
    bench: &'a Bench,
    flows: Vec<Flow>,
    frames: Vec<Vec<u8>>,
    naive: NaiveRouter,
}

pub fn measure(bench: &Bench) -> Result<Vec<Row>> {
    let flows = sink_flows(bench.options.seed);
    let race = Race {
        bench,
        frames: flows.iter().map(Flow::arriving).collect(),
        flows,
        naive: NaiveRouter::new(routes(&network::sink_prefixes())),
    };
    let _hugepages = bench.peer(Hugepages::reserve)?;
    let tune = |name, run: &dyn Fn(Waiting) -> Result<Rates>| {
        let settings = [Waiting::NapiThread, Waiting::BusyPolling];
        best_setting(name, &settings, f64::gt, |it| Ok(run(it)?.forwarded))
    };
    let (our_waiting, our_note) = tune("Holdfast", &|it| race.holdfast(it))?;
    let testpmd = bench.peer(|| tune(testpmd::NAME, &|it| race.testpmd(it)))?;
    let linux = bench.peer(|| linux_router(bench))?;

    let (mut ours, mut kernel, mut unrouted, mut ceiling) =
        (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    for _ in 0..bench.rounds() {
        ours.push(race.holdfast(our_waiting)?);
        if let Some(wire) = &linux {
            kernel.push(race.run(wire, Some(&race.naive))?);
        }
        if let Some((waiting, _)) = testpmd {
            unrouted.push(race.testpmd(waiting)?);
        }
        ceiling.push(race.generator_ceiling()?);
    }
    if let Some(wire) = linux {
        linux::unload(&wire.router);
    }

    let forwarded = |rates: &[Rates]| rates.iter().map(|it| it.forwarded).collect::<Vec<_>>();
    let row = |peer, theirs: &[Rates], ratio| {
        Row::new("xdp ports, IPv4", "Mpps", &forwarded(&ours))
            .against(peer, &forwarded(theirs))
            .target(Target::RatioAtLeast(ratio))
            .notes(
                [("Holdfast", &*ours), (peer, theirs)]
                    .into_iter()
                    .filter_map(generator_note),
            )
    };
    Ok(vec![
        row(linux::NAME, &kernel, 1.2).notes([our_note]),
        row(testpmd::NAME, &unrouted, 1.0).notes(testpmd.map(|(_, note)| note)),
        Row::new("the generator's own ceiling", "Mpps", &ceiling),
    ])
}

fn generator_note((name, rates): (&str, &[Rates])) -> Option<String> {
    let shares: Vec<_> = rates.iter().map(|it| it.forwarded / it.offered).collect();
    let share = (!shares.is_empty()).then(|| Summary::of(&shares).median)?;
    let percent = number(100.0 * share);
    (share >= KEEPING_UP).then(|| {
        format!("THE GENERATOR IS THE LIMIT for {name}, which forwarded {percent}% of its frames")
    })
}

/// Kept for all rounds, since it takes long to load. IPv6 routes would not change its IPv4 rate.
fn linux_router(bench: &Bench) -> Result<Wire> {
    let (wire, sink) = (Wire::new()?, network::sink_prefixes());
    let lines = routes(&bench.table.ipv4)
        .chain(routes(&sink))
        .map(linux::route_line);
    linux::load(&wire.router, &bench.write_lines("ip-batch", lines)?)?;
    wire.router.set_forwarding(true);
    // The 5-tuple, as Holdfast hashes.
    wire.router
        .sysctl("net.ipv4.fib_multipath_hash_policy", "1");
    Ok(wire)
}

fn wire_for(waiting: Waiting) -> Result<Wire> {
    let wire = Wire::new()?;
    if waiting == Waiting::BusyPolling {
        // The values in DPDK's guide to its AF_XDP driver.
        wire.set_ingress("napi_defer_hard_irqs", 2)?;
        wire.set_ingress("gro_flush_timeout", 200_000)?;
    }
    Ok(wire)
}

impl Race<'_> {
    fn holdfast(&self, waiting: Waiting) -> Result<Rates> {
        let wire = wire_for(waiting)?;
        let daemon = wire.start_holdfast(self.bench, waiting == Waiting::BusyPolling)?;
        let rates = self.run(&wire, Some(&self.naive))?;
        daemon.stop();
        Ok(rates)
    }

    fn testpmd(&self, waiting: Waiting) -> Result<Rates> {
        const BURST: usize = 64;
        let wire = wire_for(waiting)?;
        let budget = if waiting == Waiting::BusyPolling {
            BURST
        } else {
            0
        };
        let input = format!("net_af_xdp0,iface={},busy_budget={budget}", wire.ingress);
        let output = format!("net_af_xdp1,iface={EGRESS},busy_budget=0");
        let _running = testpmd::start(&wire.router, self.bench.cores, [&input, &output], BURST)?;
        self.run(&wire, None)
    }

    /// What the generator offers to a router that drops everything on arrival.
    fn generator_ceiling(&self) -> Result<f64> {
        let wire = Wire::new()?;
        wire.router.ip(&format!(
            "link set dev {} address 02:00:00:00:00:ff",
            wire.ingress
        ));
        let counters = wire.counters()?;
        let [offered] = self.flooding(&wire, || {
            mpps(self.bench.window(), || Ok([counters.read()?[0]]))
        })?;
        Ok(offered)
    }

    /// A router's frames are checked afterwards, still under load.
    fn run(&self, wire: &Wire, naive: Option<&NaiveRouter>) -> Result<Rates> {
        let counters = wire.counters()?;
        self.flooding(wire, || {
            let [offered, forwarded] = mpps(self.bench.window(), || counters.read())?;
            if let Some(naive) = naive {
                let receiver = wire.receiver()?;
                let frames: Result<Vec<_>> =
                    (0..CHECKED_FRAMES).map(|_| receiver.receive()).collect();
                naive.check_forwarded(&self.flows, frames?, EGRESS_MAC)?;
            }
            Ok(Rates { offered, forwarded })
        })
    }

    fn flooding<T>(&self, wire: &Wire, observe: impl FnOnce() -> Result<T>) -> Result<T> {
        wire.pin_receive_thread(self.bench.cores.forwarder)?;
        let (sender, done) = (wire.sender()?, AtomicBool::new(false));
        let deadline = Instant::now() + 2 * self.bench.window() + DEADLINE;
        let flood = || {
            sender.flood(&self.frames, || {
                done.load(Relaxed) || Instant::now() > deadline
            })
        };
        std::thread::scope(|scope| {
            let generator = scope.spawn(|| on_cpu(self.bench.cores.other, flood));
            let observed = observe();
            done.store(true, Relaxed);
            join(generator).and(observed)
        })
    }
}
