//! SYNs for ten times the room of the pins, while every bucket learns.
//!
//! The flood fills its part of the room before the established flows have sent anything.

use std::collections::HashSet;

use anyhow::Result;
use holdfast_fib::Limits;
use holdfast_fpm::Family;
use holdfast_tests::packet::{Packet, Transport};

use super::{load, move_every_group, resident_bytes};
use crate::bench::Bench;
use crate::report::{Row, Target};
use crate::subject::worker::{Frames, Worker};
use crate::workload::network::{self, INGRESS_MAC, Mac, SOURCE_MAC};

const ESTABLISHED: usize = 100_000;
const WAVES: u16 = 10;
const SYNS_A_BURST: usize = 256;

pub fn measure(bench: &Bench) -> Result<[Row; 3]> {
    let flows = bench.flows(Family::Ipv4);
    let (mut frames, (mut tables, mut worker)) =
        (Frames::new(&flows[..ESTABLISHED])?, load(bench)?);
    let mut gateways = |worker: &mut Worker| {
        frames.restore();
        worker.pass(&mut frames);
        Vec::<Mac>::from_iter(frames.iter().flat_map(<[u8]>::first_chunk).copied())
    };
    let before = gateways(&mut worker);
    move_every_group(&mut tables, Family::Ipv4)?;

    let (mut moved, mut memory) = (HashSet::new(), Vec::new());
    for wave in 0..WAVES {
        let targets = flows.iter().cycle().take(Limits::DEFAULT_PINS as usize);
        let mut syns = targets.map(|flow| Packet {
            transport: Transport::Syn(flow.source_port),
            destination_port: wave + 1,
            length: 0,
            ..Packet::udp(network::source(Family::Ipv4), flow.destination, 0)
        });
        for _ in 0..(Limits::DEFAULT_PINS as usize).div_ceil(SYNS_A_BURST) {
            let burst = syns.by_ref().take(SYNS_A_BURST);
            worker.send(burst.map(|it| it.frame(SOURCE_MAC, INGRESS_MAC)).collect());
            tables.upkeep();
        }
        // The first pass may make pins, and the second must find them.
        for _ in 0..2 {
            let after = gateways(&mut worker);
            moved.extend((0..ESTABLISHED).filter(|&flow| before[flow] != after[flow]));
            tables.upkeep();
        }
        memory.push(resident_bytes()?);
    }
    let (growth, stalls) = (
        memory[memory.len() - 1] - memory[1],
        tables.fib.handover_totals().stalls,
    );
    let kept = 100.0 - 100.0 * moved.len() as f64 / ESTABLISHED as f64;
    Ok([
        Row::new("10M SYNs: flows kept", "%", &[kept]).target(Target::AtLeast(100.0)),
        Row::new("10M SYNs: growth after 2M", "MB", &[growth / 1e6]).target(Target::AtMost(1.0)),
        Row::new("10M SYNs: stalls counted", "stalls", &[stalls as f64])
            .target(Target::AtLeast(1.0)),
    ])
}
