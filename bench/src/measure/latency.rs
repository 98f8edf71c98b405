//! From writing one FPM update to its effect on real packets, with the full table loaded.
//!
//! The update moves a prefix to a group of other gateways. Probes then cross the `xdp` ports one
//! at a time until one reaches a new gateway. A sample thus includes that probe's own transit,
//! which is shown too. The daemon runs with its defaults, and has gone idle before each update.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use holdfast_tests::DEADLINE;
use ipnet::IpNet;
use rand::Rng;

use crate::bench::Bench;
use crate::machine::on_cpu;
use crate::report::{Row, Target};
use crate::stats::percentile;
use crate::subject::daemon::Daemon;
use crate::wire::{Receiver, Sender, Wire};
use crate::workload::network::{self, EGRESS_MAC, GROUPS};
use crate::workload::{Flow, routes, seeded};

/// Leaves ten samples beyond the 99th percentile.
const UPDATES_A_ROUND: usize = 1000;
const PAUSE: Duration = Duration::from_millis(1);

struct Prober {
    daemon: Daemon,
    sender: Sender,
    receiver: Receiver,
}

pub fn measure(bench: &Bench) -> Result<Vec<Row>> {
    let wire = Wire::new()?;
    let mut prober = Prober {
        daemon: wire.start_holdfast(bench, false)?,
        sender: wire.sender()?,
        receiver: wire.receiver()?,
    };
    wire.pin_receive_thread(bench.cores.forwarder)?;
    let mut routes: Vec<_> = routes(&network::sink_prefixes()).collect();
    let mut random = seeded(bench.options.seed, "latency");

    let (mut tail, mut typical, mut transit) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..bench.rounds() {
        let chosen: Vec<_> = (0..UPDATES_A_ROUND)
            .map(|_| random.random_range(0..routes.len()))
            .collect();
        let round = || {
            chosen
                .iter()
                .map(|&index| prober.move_route(&mut routes[index]))
                .collect()
        };
        let (transits, effects): (Vec<f64>, Vec<f64>) = on_cpu(bench.cores.other, round)?;
        tail.push(percentile(&effects, 99));
        typical.push(percentile(&effects, 50));
        transit.push(percentile(&transits, 99));
    }
    prober.daemon.stop();
    Ok(vec![
        Row::new("update to packets, p99", "ms", &tail).target(Target::AtMost(1.0)),
        Row::new("update to packets, p50", "ms", &typical),
        Row::new("a probe's transit alone, p99", "ms", &transit),
    ])
}

impl Prober {
    /// The milliseconds of a transit before the update, and from the update to its effect.
    fn move_route(&mut self, (prefix, group): &mut (IpNet, usize)) -> Result<(f64, f64)> {
        let (old, new) = (*group, (*group + GROUPS / 2) % GROUPS);
        *group = new;
        let flow = Flow {
            destination: prefix.addr(),
            source_port: 1024,
        };
        let through = |group| {
            network::members(group).map(|it| flow.leaving(EGRESS_MAC, network::gateway_mac(it)))
        };
        let (probe, by_old, by_new) = (flow.arriving(), through(old), through(new));
        let update = network::encode([network::route_message((*prefix, new))]);

        let started = Instant::now();
        let arrived = self.cross(&probe)?;
        let transit = started.elapsed();
        ensure!(
            by_old.contains(&arrived),
            "before its update, {prefix} gave {arrived:02x?}"
        );
        std::thread::sleep(PAUSE);

        let started = Instant::now();
        self.daemon.send(&update)?;
        loop {
            let arrived = self.cross(&probe)?;
            let effect = started.elapsed();
            if by_new.contains(&arrived) {
                return Ok((transit.as_secs_f64() * 1e3, effect.as_secs_f64() * 1e3));
            }
            ensure!(
                by_old.contains(&arrived),
                "during its update, {prefix} gave {arrived:02x?}"
            );
            ensure!(effect < DEADLINE, "the update of {prefix} had no effect");
        }
    }

    fn cross(&self, probe: &[u8]) -> Result<Vec<u8>> {
        self.sender.send(probe)?;
        self.receiver.receive()
    }
}
