//! A worker with no driver: passes of the pipeline over frames in memory.
//!
//! A pass takes every frame once, in bursts, and reads the clock for each burst. All frames are
//! restored before the pass and not burst by burst, which would leave them in the nearest cache.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use holdfast_fib::Time;
use holdfast_forward::{DISCARD, Frame, Pipeline, Punt, PuntSink, Verdict};
use holdfast_ports::BURST;
use memmap2::{Advice, MmapMut};

use crate::machine::cycles;
use crate::workload::Flow;
use crate::workload::naive::NaiveRouter;
use crate::workload::network::EGRESS_MAC;

pub const INGRESS_PORT: u16 = 0;
pub const EGRESS_PORT: u16 = 1;
/// Prime, so that a sample meets every position in a burst.
pub const SAMPLE_STEP: usize = 61;
/// A cache line for each frame.
const STRIDE: usize = 64;

/// The frames of one family's flows, and the port that the last pass gave each.
pub struct Frames<'a> {
    pub flows: &'a [Flow],
    pub egress: Vec<u16>,
    length: usize,
    arriving: Vec<u8>,
    working: MmapMut,
}

impl<'a> Frames<'a> {
    pub fn new(flows: &'a [Flow]) -> Result<Self> {
        let length = flows[0].arriving().len();
        let mut arriving = vec![0; flows.len() * STRIDE];
        for (slot, flow) in arriving.chunks_mut(STRIDE).zip(flows) {
            slot[..length].copy_from_slice(&flow.arriving());
        }
        let working = MmapMut::map_anon(arriving.len())?;
        // As a driver's buffers are. A kernel that refuses costs only speed.
        let _ = working.advise(Advice::HugePage);
        Ok(Self {
            flows,
            egress: vec![DISCARD; flows.len()],
            length,
            arriving,
            working,
        })
    }

    pub fn restore(&mut self) {
        self.working.copy_from_slice(&self.arriving);
        self.egress.fill(EGRESS_PORT);
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.working.chunks(STRIDE).map(|slot| &slot[..self.length])
    }

    /// The flows whose frames the last pass did not forward.
    pub fn lost(&self) -> impl Iterator<Item = &Flow> {
        let outcomes = self.flows.iter().zip(&self.egress);
        outcomes.filter_map(|(flow, &port)| (port != EGRESS_PORT).then_some(flow))
    }

    /// Requires that the last pass lost exactly what has no route, and compares a sample.
    pub fn check(&self, naive: &NaiveRouter) -> Result<()> {
        let wronged = self
            .lost()
            .find(|flow| naive.route(flow.destination).is_some());
        ensure!(
            wronged.is_none(),
            "{wronged:?} has a route but was not forwarded"
        );
        let sample = self
            .flows
            .iter()
            .zip(self.iter())
            .zip(&self.egress)
            .step_by(SAMPLE_STEP);
        let forwarded = sample.filter_map(|(pair, &port)| (port == EGRESS_PORT).then_some(pair));
        let (flows, frames): (Vec<Flow>, Vec<_>) = forwarded.map(|(flow, it)| (*flow, it)).unzip();
        naive.check_forwarded(&flows, frames, EGRESS_MAC)
    }
}

/// The work of one or more passes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Effort {
    pub forwarded: u64,
    pub cycles: u64,
    pub time: Duration,
}

impl Effort {
    pub fn add(&mut self, other: Self) {
        self.forwarded += other.forwarded;
        self.cycles += other.cycles;
        self.time += other.time;
    }

    pub fn cycles_a_packet(self) -> f64 {
        self.cycles as f64 / self.forwarded as f64
    }

    pub fn mpps(self) -> f64 {
        self.forwarded as f64 / self.time.as_secs_f64() / 1e6
    }
}

/// The workload needs no slow path.
struct NoPunts;

impl PuntSink for NoPunts {
    fn punt(&mut self, _: Punt, _: [&[u8]; 2]) -> bool {
        false
    }
}

pub struct Worker {
    pub pipeline: Pipeline,
    origin: Instant,
}

impl Worker {
    pub fn new(pipeline: Pipeline, origin: Instant) -> Self {
        Self { pipeline, origin }
    }

    /// Forwards frames that have just been restored.
    #[inline(never)]
    pub fn pass(&mut self, frames: &mut Frames) -> Effort {
        let counters = self.pipeline.counters();
        let counted = counters.get(Verdict::Forwarded);
        let (started, first_cycle) = (Instant::now(), cycles());
        let mut burst: [Frame; BURST] = std::array::from_fn(|_| Default::default());
        let slots = frames.working.chunks_mut(BURST * STRIDE);
        for (slots, egress) in slots.zip(frames.egress.chunks_mut(BURST)) {
            for (frame, slot) in burst.iter_mut().zip(slots.chunks_exact_mut(STRIDE)) {
                *frame = Frame::new(&mut slot[..frames.length], 0);
            }
            let (burst, now) = (
                &mut burst[..egress.len()],
                Time(self.origin.elapsed()).tick(),
            );
            // On the stack, as in a worker. Only a burst with a loss goes on record.
            let chosen = &mut [DISCARD; BURST][..egress.len()];
            self.pipeline
                .process(INGRESS_PORT, burst, chosen, now, &mut NoPunts);
            if chosen
                .iter()
                .fold(0, |other, port| other | port ^ EGRESS_PORT)
                != 0
            {
                egress.copy_from_slice(chosen);
            }
        }
        Effort {
            cycles: cycles() - first_cycle,
            time: started.elapsed(),
            forwarded: counters.get(Verdict::Forwarded) - counted,
        }
    }

    /// For frames whose way does not matter.
    pub fn send(&mut self, mut frames: Vec<Vec<u8>>) {
        let mut burst = Vec::from_iter(frames.iter_mut().map(|it| Frame::new(it, 0)));
        let (mut egress, now) = (
            vec![DISCARD; burst.len()],
            Time(self.origin.elapsed()).tick(),
        );
        (self.pipeline).process(INGRESS_PORT, &mut burst, &mut egress, now, &mut NoPunts);
    }

    /// Makes a pass to warm the caches, and then counted passes until `window` is over.
    /// `inspect` sees the outcome of each.
    pub fn run(
        &mut self,
        frames: &mut Frames,
        window: Duration,
        mut inspect: impl FnMut(&Frames),
    ) -> Effort {
        let mut pass = || {
            frames.restore();
            let effort = self.pass(frames);
            inspect(frames);
            effort
        };
        pass();
        let (started, mut total) = (Instant::now(), Effort::default());
        while started.elapsed() < window {
            total.add(pass());
        }
        total
    }
}
