//! Ends the daemon when a worker, the writer or the main thread stops making progress.
//!
//! It counts its own rounds and reads no clock, so a pause of the whole process or machine, however
//! long, is one round.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use holdfast_service::fatal;

use crate::daemon::Daemon;

/// An idle worker sleeps for a tenth of this.
const SHORTEST_LIMIT: Duration = Duration::from_secs(1);
const FEWEST_ROUNDS: u32 = 5;
const LONGEST_ROUND: Duration = Duration::from_secs(1);

/// A thread's sign of life, on a cache line of its own. The thread is watched until this is dropped.
#[derive(Default)]
#[repr(align(128))]
pub struct Pulse(AtomicBool);

impl Pulse {
    #[inline]
    pub fn beat(&self) {
        self.0.store(true, Relaxed);
    }

    fn take(&self) -> bool {
        self.0.swap(false, Relaxed)
    }
}

#[derive(Clone)]
pub struct Watched {
    name: String,
    pulse: Weak<Pulse>,
    silent_rounds: u32,
}

impl Watched {
    pub fn new(name: &str, pulse: &Arc<Pulse>) -> Self {
        Self {
            name: name.into(),
            pulse: Arc::downgrade(pulse),
            silent_rounds: 0,
        }
    }

    fn listen(&mut self) {
        let is_silent = self.pulse.upgrade().is_some_and(|pulse| !pulse.take());
        self.silent_rounds = if is_silent { self.silent_rounds + 1 } else { 0 };
    }
}

/// Call it on the main thread, when start-up is over.
pub fn start(daemon: &Daemon) -> Result<()> {
    if daemon.config.stall_limit.is_zero() {
        return Ok(());
    }
    let limit = daemon.config.stall_limit.max(SHORTEST_LIMIT);
    let round = LONGEST_ROUND.min(limit / FEWEST_ROUNDS);
    let (main_pulse, writer_pulse) = (Arc::default(), Arc::default());
    let mut threads = daemon.workers.watched().to_vec();
    threads.push(Watched::new("main", &main_pulse));
    threads.push(Watched::new("writer", &writer_pulse));
    tokio::task::spawn_local(async move {
        loop {
            main_pulse.beat();
            tokio::time::sleep(round).await;
        }
    });

    let writer = daemon.writer.clone();
    let watch = move || {
        loop {
            let pulse = Arc::clone(&writer_pulse);
            writer.run(move |_| pulse.beat());
            thread::sleep(round);
            threads.iter_mut().for_each(Watched::listen);
            let stalled = threads.iter().find(|it| round * it.silent_rounds >= limit);
            if let Some(Watched { name, .. }) = stalled {
                fatal::end(format_args!("thread {name} made no progress for {limit:?}"));
            }
        }
    };
    let thread = thread::Builder::new().name("watchdog".into()).spawn(watch);
    thread.map(drop).context("cannot start the watchdog")
}
