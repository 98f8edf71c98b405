//! Updates that concern tens of thousands of bucket tables, each behind one host route.

use std::net::Ipv4Addr;
use std::time::Instant;

use anyhow::{Result, ensure};
use holdfast_fib::{Neighbour, NeighbourKey, Policy};
use holdfast_fpm::{Family::Ipv4, Message, NexthopKind};
use rand::seq::IteratorRandom;

use crate::bench::Bench;
use crate::machine::on_cpu;
use crate::report::{Row, Target};
use crate::subject::tables::{EGRESS, Tables};
use crate::workload::{network, seeded};

/// Half of them fail, so that each table loses about half of its members.
const GATEWAYS: usize = 128;
const CHANGED: usize = 64;
const WIDTH: usize = 32;

pub fn measure(bench: &Bench) -> Result<Vec<Row>> {
    let row = |title: &str, limit, event: fn(&Bench) -> Result<f64>| {
        let sample = |_| on_cpu(bench.cores.forwarder, || event(bench));
        let samples = (0..bench.slow_rounds())
            .map(sample)
            .collect::<Result<Vec<_>>>()?;
        anyhow::Ok(Row::new(title, "ms", &samples).target(Target::AtMost(limit)))
    };
    Ok(vec![
        row("64 next hops again, 20k groups", 50.0, resend)?,
        row("64 neighbours fail, 50k groups", 1000.0, fail)?,
    ])
}

fn gateways(count: usize) -> impl Iterator<Item = Message> {
    (0..count).map(|number| network::gateway_message(Ipv4, number, EGRESS))
}

fn load(bench: &Bench, groups: usize) -> Result<Tables> {
    let mut random = seeded(bench.options.seed, "tables");
    let services = (0..groups).flat_map(|number| {
        let members = (0..GATEWAYS).choose_multiple(&mut random, WIDTH);
        let mut group = network::group_message(Ipv4, number, &members, 0);
        if let Message::NewNexthop(nexthop) = &mut group
            && let NexthopKind::Group(group) = &mut nexthop.kind
        {
            group.resilience = None;
        }
        let address = Ipv4Addr::from_bits(Ipv4Addr::new(198, 18, 0, 0).to_bits() + number as u32);
        [
            group,
            network::route_message((std::net::IpAddr::V4(address).into(), number)),
        ]
    });
    Tables::with(&Policy::default(), gateways(GATEWAYS).chain(services))
}

fn resend(bench: &Bench) -> Result<f64> {
    let (mut tables, again) = (load(bench, 20_000)?, network::encode(gateways(CHANGED)));
    let started = Instant::now();
    tables.feed(&again.bytes)?;
    Ok(started.elapsed().as_secs_f64() * 1e3)
}

fn fail(bench: &Bench) -> Result<f64> {
    let mut tables = load(bench, 50_000)?;
    let started = Instant::now();
    tables.fib.together(|fib| {
        for number in 0..CHANGED {
            let key = NeighbourKey::new(EGRESS, network::gateway(Ipv4, number));
            fib.set_neighbour(key, Some(Neighbour::Failed));
        }
    });
    tables.commit()?;
    let time = started.elapsed();
    let moved = tables.fib.totals().migrations.member_lost;
    ensure!(moved > 50_000 * 200, "only {moved} buckets moved");
    Ok(time.as_secs_f64() * 1e3)
}
