//! The time to repair the tables when a member fails under the full table.
//!
//! Each sample is one event on fresh tables, with every bucket busy and the writer's caches cold.
//! A gateway fails in both families. Afterwards none of a million flows may use it, and no other
//! flow may have moved.

use std::time::Instant;

use anyhow::{Result, ensure};
use holdfast_fib::{Neighbour, NeighbourKey};
use holdfast_fpm::{Family, Message};

use crate::bench::Bench;
use crate::machine::on_cpu;
use crate::report::{Row, Target};
use crate::subject::tables::{EGRESS, Tables};
use crate::subject::worker::Frames;
use crate::workload::FAMILIES;
use crate::workload::network::{self, BUCKETS, Encoded, GATEWAYS, GROUPS, Mac};

#[derive(Clone, Copy)]
enum News {
    /// Linux gives up on the neighbour.
    Neighbour,
    /// The RIB sends its groups again, without it.
    Rib,
}

pub fn measure(bench: &Bench) -> Result<Vec<Row>> {
    let mut frames = [
        Frames::new(bench.flows(Family::Ipv4))?,
        Frames::new(bench.flows(Family::Ipv6))?,
    ];
    let mut row = |title, news| {
        let samples = (0..bench.rounds()).map(|round| {
            on_cpu(bench.cores.forwarder, || {
                repair(bench, &mut frames, news, round % GATEWAYS)
            })
        });
        let samples = samples.collect::<Result<Vec<_>>>()?;
        anyhow::Ok(Row::new(title, "ms", &samples).target(Target::AtMost(1.0)))
    };
    Ok(vec![
        row("repair, neighbour fails", News::Neighbour)?,
        row("repair, RIB drops a member", News::Rib)?,
    ])
}

fn repair(bench: &Bench, frames: &mut [Frames], news: News, gateway: usize) -> Result<f64> {
    let mut tables = Tables::load(bench)?;
    let mut worker = tables.worker(bench)?;
    let mut gateways_used = || {
        let mut macs: Vec<Mac> = Vec::new();
        for frames in frames.iter_mut() {
            frames.restore();
            worker.pass(frames);
            frames
                .check(bench.naive())
                .map(|()| macs.extend(frames.iter().flat_map(<[u8]>::first_chunk)))?;
        }
        anyhow::Ok(macs)
    };
    let narrowed = groups_without(gateway);
    let before = gateways_used()?;

    let started = Instant::now();
    match news {
        News::Rib => tables.feed(&narrowed.bytes)?,
        News::Neighbour => {
            tables.read_clock();
            for family in FAMILIES {
                let key = NeighbourKey::new(EGRESS, network::gateway(family, gateway));
                tables.fib.set_neighbour(key, Some(Neighbour::Failed));
            }
            tables.commit()?;
        }
    }
    let time = started.elapsed();

    let (after, failed) = (gateways_used()?, network::gateway_mac(gateway));
    ensure!(before.contains(&failed), "no flow used the gateway");
    ensure!(
        !after.contains(&failed),
        "flows still use the failed gateway"
    );
    let moved = before
        .iter()
        .zip(&after)
        .filter(|&(old, new)| *old != failed && old != new)
        .count();
    ensure!(moved == 0, "{moved} flows on healthy paths moved");
    Ok(time.as_secs_f64() * 1e3)
}

fn groups_without(gateway: usize) -> Encoded {
    let narrow = |family, group| -> Option<Message> {
        let mut members = network::members(group).to_vec();
        members.remove(members.iter().position(|&it| it == gateway)?);
        Some(network::group_message(family, group, &members, BUCKETS))
    };
    let of_family = |family| (0..GROUPS).filter_map(move |group| narrow(family, group));
    network::encode(FAMILIES.into_iter().flat_map(of_family))
}
