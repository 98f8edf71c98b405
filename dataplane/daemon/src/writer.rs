//! The thread that owns the tables. It runs short jobs in order, and upkeep between them.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use crossbeam_channel::{RecvTimeoutError, Sender};
use holdfast_fib::{Fib, FibReader, Refusal};
use holdfast_service::log::Throttle;
use tokio::sync::oneshot;
use tracing::info;

use crate::clock::Clock;
use crate::config::Config;
use crate::fpm_state::{FpmState, OffloadReplies};
use crate::handover_log::HandoverLog;
use crate::hardware::Hardware;
use crate::watchdog::Pulse;

const UPKEEP_INTERVAL: Duration = Duration::from_millis(100);
/// When a handover begins, all its flows want their pins at once.
const PIN_INTERVAL: Duration = Duration::from_millis(10);

/// What became of the state file.
#[derive(Clone, Copy, Default)]
pub struct StateCounts {
    pub restored_routes: u64,
    /// Files that start-up could not use.
    pub rejected: u64,
    pub saves: u64,
    pub copies: u64,
    pub failures: u64,
}

pub struct Tables {
    pub fib: Fib,
    /// For `route get`, which looks up as a worker does.
    pub reader: FibReader,
    pub applied_frames: u64,
    pub refused: BTreeMap<&'static str, u64>,
    pub swept_routes: u64,
    /// Stale routes are being deleted, a few after each job.
    pub sweeping: bool,
    /// The active FPM connection's.
    pub replies: Weak<OffloadReplies>,
    pub fpm: FpmState,
    pub state: StateCounts,
    pub hardware: Hardware,
    pub handover_log: HandoverLog,
    sends_offload_replies: bool,
    throttle: Throttle,
    waiters: Vec<Waiter>,
}

struct Waiter {
    condition: Box<dyn FnMut(&Tables) -> bool + Send>,
    /// Dropping it ends the wait.
    wake: oneshot::Sender<()>,
}

type Job = Box<dyn FnOnce(&mut Tables) + Send>;

/// The queue is unbounded, because each sender bounds what it has outstanding.
#[derive(Clone)]
pub struct Writer(Sender<Job>);

impl Writer {
    /// The thread ends when the last `Writer` is dropped.
    pub fn spawn(mut fib: Fib, clock: Clock, config: &Config, pulse: Arc<Pulse>) -> Result<Self> {
        fib.set_limits(config.limits);
        fib.set_tunnel_source(config.srv6_source);
        if config.fpm.offload_replies {
            fib.report_outcomes();
        }
        let mut tables = Tables {
            reader: fib.reader().context("cannot reserve the tables' memory")?,
            fib,
            applied_frames: 0,
            refused: Refusal::CAUSES.iter().map(|&cause| (cause, 0)).collect(),
            swept_routes: 0,
            sweeping: false,
            replies: Weak::new(),
            fpm: FpmState::default(),
            state: StateCounts::default(),
            hardware: Hardware::default(),
            handover_log: HandoverLog::default(),
            sends_offload_replies: config.fpm.offload_replies,
            throttle: Throttle::default(),
            waiters: Vec::new(),
        };
        let (sender, jobs) = crossbeam_channel::unbounded::<Job>();
        let run = move || {
            let mut next_upkeep = Instant::now();
            loop {
                pulse.beat();
                let deadline = if tables.sweeping || tables.hardware.is_flushing() {
                    Instant::now()
                } else if tables.fib.provide_pins() {
                    next_upkeep.min(Instant::now() + PIN_INTERVAL)
                } else {
                    next_upkeep
                };
                let job = jobs.recv_deadline(deadline);
                tables.fib.set_time(clock.now());
                match job {
                    Ok(job) => job(&mut tables),
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => return,
                }
                tables.finish_job();
                if next_upkeep <= Instant::now() {
                    next_upkeep = Instant::now() + UPKEEP_INTERVAL;
                    tables.fib.upkeep();
                    tables.handover_log.step(&tables.fib, Instant::now());
                    tables.hardware.follow(&mut tables.fib);
                }
                let mut waiters = std::mem::take(&mut tables.waiters);
                waiters.retain_mut(|it| !it.wake.is_closed() && !(it.condition)(&tables));
                tables.waiters = waiters;
            }
        };
        let thread = thread::Builder::new().name("writer".into()).spawn(run);
        thread.context("cannot start the writer")?;
        Ok(Self(sender))
    }

    /// What the job changes is committed before the next job runs.
    pub fn run(&self, job: impl FnOnce(&mut Tables) + Send + 'static) {
        let sent = self.0.send(Box::new(job));
        assert!(sent.is_ok(), "the writer thread has died");
    }

    pub async fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&mut Tables) -> T + Send + 'static,
    ) -> T {
        let (sender, answer) = oneshot::channel();
        self.run(move |tables| drop(sender.send(question(tables))));
        answer.await.expect("the writer thread has died")
    }

    /// The condition is tried after each job and upkeep, so it must be cheap. Polling with `ask`
    /// would wake two threads each time, and wake-ups are most of an idle daemon's CPU time.
    pub async fn until(&self, mut condition: impl FnMut(&Fib) -> bool + Send + 'static) {
        self.until_tables(move |it| condition(&it.fib)).await;
    }

    /// As [`Self::until`], for a condition that needs more than the FIB.
    pub async fn until_tables(&self, condition: impl FnMut(&Tables) -> bool + Send + 'static) {
        let (wake, woken) = oneshot::channel();
        let condition = Box::new(condition);
        self.run(|tables| tables.waiters.push(Waiter { condition, wake }));
        let _ = woken.await;
    }
}

impl Tables {
    fn finish_job(&mut self) {
        if self.sweeping {
            let (swept, more) = self.fib.sweep_step();
            (self.swept_routes, self.sweeping) = (self.swept_routes + swept, more);
            if !more && self.swept_routes > 0 {
                info!("no route is stale; {} swept since start", self.swept_routes);
            }
        }
        self.fib.commit();
        self.fpm.committed();
        self.hardware.follow(&mut self.fib);
        let outcomes = self.hardware.replies(self.fib.take_outcomes());
        let has_news = self.sends_offload_replies && !outcomes.is_empty();
        if let Some(replies) = self.replies.upgrade().filter(|_| has_news) {
            replies.add(outcomes);
        }
        for refusal in self.fib.take_refusals() {
            *self.refused.entry(refusal.cause()).or_default() += 1;
            self.throttle.warn(format_args!("refused: {refusal}"));
        }
    }
}
