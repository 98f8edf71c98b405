//! The threads that forward.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result};
use holdfast_fib::Time;
use holdfast_forward::{Exits, Pipeline, Punt, Reshape, Verdict, VerdictCounters, Wrapping};
use holdfast_ports::{Edit, Edits, Queues, WorkerQueues};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use tracing::debug;

use crate::kernel;
use crate::observe::{Observer, Observers};
use crate::slow_path::{Filled, Punts};
use crate::watchdog::{Pulse, Watched};
use crate::writer::Clock;

// The pipeline writes the ports' codes directly.
const _: () = assert!(holdfast_forward::TO_KERNEL == holdfast_ports::TO_KERNEL);
const _: () = assert!(holdfast_forward::DISCARD == holdfast_ports::DISCARD);

const THIS_THREAD: Pid = Pid::from_raw(0);

pub fn allowed_cpus() -> Result<Vec<usize>> {
    let set = sched_getaffinity(THIS_THREAD).context("cannot read the CPU affinity")?;
    let cpus = (0..CpuSet::count()).filter(|&cpu| set.is_set(cpu) == Ok(true));
    Ok(cpus.collect())
}

/// Also binds the threads that this one starts later.
fn confine_to(cpus: &[usize]) -> Result<()> {
    let mut set = CpuSet::new();
    let listed = cpus.iter().try_for_each(|&cpu| set.set(cpu));
    let bound = listed.and_then(|()| sched_setaffinity(THIS_THREAD, &set));
    bound.with_context(|| format!("cannot run on CPUs {cpus:?}"))
}

/// Dropping this stops the workers and closes their queues.
#[derive(Default)]
pub struct Workers {
    threads: Vec<JoinHandle<()>>,
    counters: Vec<Arc<VerdictCounters>>,
    watched: Vec<Watched>,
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
    pub fn spawn(crew: Vec<Worker>, punts: &Arc<Punts>, clock: Clock) -> Result<Self> {
        let allowed = allowed_cpus()?;
        let mut others = allowed.clone();
        let mut workers = Self::default();
        let (preparing, all_prepared) = mpsc::channel::<()>();
        for worker in crew {
            others.retain(|&cpu| cpu != worker.cpu);
            confine_to(&[worker.cpu])?;
            workers.counters.push(worker.pipeline.counters());
            let (punts, stop) = (Arc::clone(punts), Arc::clone(&workers.stop));
            let (name, pulse) = (format!("worker-{}", worker.cpu), Arc::default());
            workers.watched.push(Watched::new(&name, &pulse));
            let (gate, preparing) = (Arc::clone(&workers.gate), preparing.clone());
            let (observer, busy) = (workers.observers.add_worker(), Arc::default());
            workers.loads.push(Arc::clone(&busy));
            let thread = thread::Builder::new().name(name).spawn(move || {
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

    pub fn watched(&self) -> &[Watched] {
        &self.watched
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
        for thread in self.threads.drain(..) {
            // A worker that panicked has already said so.
            let _ = thread.join();
        }
    }
}

impl Worker {
    fn prepare(&self) {
        // A driver's receive thread on this CPU would otherwise go on filling a ring that is full.
        if self.real_time
            && let Err(error) = kernel::run_in_real_time()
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
            let mut filled = Filled::default();
            let moved = self.queues.poll(|port, frames, egress, edits| {
                let now = clock.now();
                busy.add(busy_since.replace(now).unwrap_or(now), now);
                let mut exits = WorkerExits {
                    punts,
                    filled: &mut filled,
                    edits,
                    now,
                    first: 0,
                };
                if observer.is_on() {
                    return observer.process(
                        &mut self.pipeline,
                        port,
                        (frames, egress),
                        &mut exits,
                    );
                }
                self.pipeline
                    .process(port.0, frames, egress, now.tick(), &mut exits);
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

pub struct WorkerExits<'a> {
    punts: &'a Punts,
    filled: &'a mut Filled,
    pub edits: &'a mut Edits,
    pub now: Time,
    /// Where in the burst the frames begin that the pipeline is given.
    pub first: usize,
}

impl Exits for WorkerExits<'_> {
    fn punt(&mut self, punt: Punt, packet: &[u8]) -> bool {
        self.punt_wrapped(punt, Wrapping::default(), [&[], packet])
    }

    fn punt_wrapped(&mut self, punt: Punt, wrapping: Wrapping, parts: [&[u8]; 2]) -> bool {
        (self.punts).offer((punt, wrapping), parts, self.now, self.filled)
    }

    fn splice(&mut self, index: usize, front: &[&[u8]], kept: Range<usize>) -> bool {
        self.edits.splice((self.first + index) as u16, front, kept)
    }

    #[inline]
    fn reshape(&mut self, reshape: Reshape) {
        self.edits.push(Edit {
            index: (self.first + reshape.index) as u16,
            length: reshape.length as u16,
            remove_tag: reshape.remove_tag,
            add_tag: reshape.add_tag,
        });
    }
}
