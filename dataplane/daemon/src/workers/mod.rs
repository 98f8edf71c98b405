//! The threads that forward.

pub mod observe;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, mpsc};
use std::time::Duration;

use anyhow::{Context, Result};
use holdfast_fib::Time;
use holdfast_forward::{Pipeline, Verdict, VerdictCounters};
use holdfast_ports::{Queues, WorkerQueues};
use tracing::debug;

use crate::clock::Clock;
use crate::cpus::{allowed_cpus, confine_to};
use crate::slow_path::{FilledQueues, Punts, WorkerPunts};
use crate::sys;
use crate::watchdog::{Pulse, Watchdog};
use observe::{Observer, Observers};

/// Dropping this stops the workers and closes their queues.
#[derive(Default)]
pub struct Workers {
    threads: Vec<jod_thread::JoinHandle>,
    counters: Vec<Arc<VerdictCounters>>,
    loads: Vec<Arc<BusyTime>>,
    pub observers: Observers,
    stop: Arc<AtomicBool>,
    /// Set when the workers may begin.
    gate: Arc<OnceLock<()>>,
}

/// The nanoseconds from each first frame to the next empty poll. Only the worker writes them.
#[derive(Default)]
#[repr(align(128))]
struct BusyTime(AtomicU64);

impl BusyTime {
    #[inline]
    fn add(&self, since: Time, now: Time) {
        let spent = now.since(since).as_nanos() as u64;
        self.0.store(self.0.load(Relaxed) + spent, Relaxed);
    }
}

pub struct Worker {
    pub cpu: usize,
    pub queues: WorkerQueues,
    pub pipeline: Pipeline,
    pub real_time: bool,
}

impl Workers {
    /// The workers wait for [`Self::release`]. The calling thread then keeps off their CPUs, if
    /// it has others.
    pub fn spawn(
        unstarted: Vec<Worker>,
        punts: &Arc<Punts>,
        clock: Clock,
        watchdog: &mut Watchdog,
    ) -> Result<Self> {
        let allowed = allowed_cpus()?;
        let mut others = allowed.clone();
        let mut workers = Self::default();
        let (preparing, all_prepared) = mpsc::channel::<()>();
        for worker in unstarted {
            others.retain(|&cpu| cpu != worker.cpu);
            confine_to(&[worker.cpu])?;
            workers.counters.push(worker.pipeline.counters());
            let (punts, stop) = (Arc::clone(punts), Arc::clone(&workers.stop));
            let name = format!("worker-{}", worker.cpu);
            let pulse = watchdog.watch(&name);
            let (gate, preparing) = (Arc::clone(&workers.gate), preparing.clone());
            let (observer, busy) = (workers.observers.add_worker(), Arc::default());
            workers.loads.push(Arc::clone(&busy));
            let thread = jod_thread::Builder::new().name(name).spawn(move || {
                worker.prepare();
                drop(preparing);
                gate.wait();
                worker.run(&punts, clock, (&stop, &pulse, &busy), observer);
            });
            workers
                .threads
                .push(thread.context("cannot start a worker")?);
        }
        confine_to(if others.is_empty() { &allowed } else { &others })?;
        // The capability that preparing takes is soon dropped.
        drop(preparing);
        let _ = all_prepared.recv();
        Ok(workers)
    }

    /// Until the tables know the ports' MACs, every frame would seem to be for another host.
    pub fn release(&self) {
        self.gate.get_or_init(|| ());
    }

    pub fn busy_times(&self) -> impl Iterator<Item = Duration> {
        (self.loads.iter()).map(|busy| Duration::from_nanos(busy.0.load(Relaxed)))
    }

    pub fn packets(&self, verdict: Verdict) -> u64 {
        self.counters.iter().map(|worker| worker.get(verdict)).sum()
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        self.release();
    }
}

impl Worker {
    fn prepare(&self) {
        // A driver's receive thread on this CPU would otherwise go on filling a ring that is full.
        if self.real_time
            && let Err(error) = sys::run_in_real_time()
        {
            debug!("cannot run the worker in real time: {error}; grant CAP_SYS_NICE");
        }
    }

    fn run(
        mut self,
        punts: &Punts,
        clock: Clock,
        (stop, pulse, busy): (&AtomicBool, &Pulse, &BusyTime),
        mut observer: Observer,
    ) {
        let (mut idle_rounds, mut busy_since) = (0_u32, None);
        while !stop.load(Relaxed) {
            pulse.beat();
            let mut filled = FilledQueues::default();
            let moved = self.queues.poll(|port, frames, egress| {
                let now = clock.now();
                busy.add(busy_since.replace(now).unwrap_or(now), now);
                let filled = &mut filled;
                let punts = &mut WorkerPunts { punts, filled, now };
                if observer.is_on() {
                    observer.process(&mut self.pipeline, port, (frames, egress), punts);
                    return true;
                }
                (self.pipeline).process(port.0, frames, egress, now.tick(), punts)
            });
            punts.wake(filled);
            if moved > 0 {
                idle_rounds = 0;
            } else {
                if let Some(since) = busy_since.take() {
                    busy.add(since, clock.now());
                }
                // This lets go of the sessions that have ended.
                observer.is_on();
                self.queues.wait(idle_rounds);
                idle_rounds = idle_rounds.saturating_add(1);
            }
        }
    }
}
