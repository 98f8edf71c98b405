//! Each kind of traffic against plain traffic, from `net_pcap` to `net_null`.
//!
//! `net_pcap` replays one capture for life, so a row has two daemons, each with the full table.
//! They share a core and take short turns on it, while the other is stopped by a signal.
//!
//! The table's addresses must never reach a TAP. Frames flow from a daemon's first moment, so a
//! rehearsal with harmless addresses has to show first that it hands none of them to Linux.

mod check;
mod router;

use std::cell::OnceCell;
use std::rc::Rc;

use anyhow::{Context, Result};
use clap::ValueEnum;
use holdfast_fpm::Family;

use self::check::Counters;
use self::router::Router;
use super::Measurement;
use crate::bench::Bench;
use crate::hugepages::Hugepages;
use crate::options::Options;
use crate::report::{Row, Target};
use crate::workload::network::{self, Encoded};
use crate::workload::traffic::{Destinations, Harmless, Kind, Traffic};
use crate::workload::{FAMILIES, family_name, routes};

/// A round has this many turns for each daemon, and a turn is this part of a window.
const TURNS_A_ROUND: usize = 3;
const TURNS_A_WINDOW: u32 = 10;

/// What the rows of one family share.
struct Prepared {
    _hugepages: Hugepages,
    harmless: Harmless,
    /// Both families' full tables, and the harmless routes.
    routes: Encoded,
}

/// One for each row, so that each is printed, or fails, by itself.
pub fn measurements(options: &Options) -> Vec<(String, Measurement)> {
    let mut all: Vec<(_, Measurement)> = Vec::new();
    for family in FAMILIES {
        let shared = Rc::new(OnceCell::new());
        let is_wanted = |it: &&Kind| options.wants_traffic(**it, family);
        for &kind in Kind::value_variants().iter().filter(is_wanted) {
            let shared = Rc::clone(&shared);
            let measurement = move |bench: &Bench| {
                let prepared = shared.get_or_init(|| prepare(bench, family)).as_ref();
                let prepared = prepared.map_err(|error| anyhow::anyhow!("{error:#}"))?;
                Ok(vec![measure(bench, prepared, family, kind)?])
            };
            all.push((title(family, kind), Box::new(measurement)));
        }
    }
    all
}

fn title(family: Family, kind: Kind) -> String {
    format!("traffic {}, {}", kind.name(), family_name(family))
}

fn prepare(bench: &Bench, family: Family) -> Result<Prepared> {
    let hugepages = Hugepages::reserve()?;
    let harmless = Harmless::new(family, bench.options.seed);
    rehearse(bench, family, harmless.destinations()).context("in the rehearsal")?;
    let all = (bench.table.routes()).chain(routes(harmless.destinations().prefixes));
    Ok(Prepared {
        _hugepages: hugepages,
        routes: network::encode(all.map(network::route_message)),
        harmless,
    })
}

fn rehearse(bench: &Bench, family: Family, harmless: Destinations<'_>) -> Result<()> {
    let mut parts = Kind::Mix.parts(family);
    parts.retain(|it| !it.reaches_linux());
    let traffic = Traffic::new(parts, harmless, harmless, bench.options.seed)?;
    let routes = network::encode(routes(harmless.prefixes).map(network::route_message));
    let router = Router::start(bench, &traffic, &routes)?;
    router.daemon.stop_having_only_routed()
}

fn measure(bench: &Bench, prepared: &Prepared, family: Family, kind: Kind) -> Result<Row> {
    let (harmless, seed) = (prepared.harmless.destinations(), bench.options.seed);
    let table = match kind {
        Kind::VlanIn => harmless,
        _ => Destinations {
            prefixes: bench.table.of(family),
            flows: bench.flows(family),
            naive: bench.naive(),
        },
    };
    let mut contestants = Vec::new();
    let own = Traffic::new(kind.parts(family), table, harmless, seed)?;
    let mut plain = Traffic::new(vec![Kind::Plain], table, harmless, seed)?;
    plain.match_lengths(&own);
    for traffic in [own, plain] {
        let router = Router::start(bench, &traffic, &prepared.routes)?;
        let before = Counters::read(&router.daemon)?;
        router.pause();
        contestants.push((traffic, router, before));
    }

    let mut samples = [Vec::new(), Vec::new()];
    for _ in 0..bench.rounds() * TURNS_A_ROUND {
        for ((_, router, _), samples) in contestants.iter().zip(&mut samples) {
            samples.push(router.take_turn(bench.window() / TURNS_A_WINDOW)?);
        }
    }

    for (traffic, router, before) in contestants {
        router.resume();
        check::forwarded(&router.daemon, &traffic, &before)?;
        router.daemon.stop();
    }
    let row = Row::new(title(family, kind), "Mpps", &samples[0]).against("plain", &samples[1]);
    Ok(match kind {
        Kind::Plain => row,
        Kind::ManyRules => row.target(Target::RatioAtLeast(0.5)),
        _ => row.target(Target::RatioAtLeast(0.7)),
    })
}
