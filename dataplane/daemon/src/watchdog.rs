//! Ends the daemon when one of its threads stops making progress.
//!
//! It counts its own rounds and reads no clock, so a pause of the whole process or machine, however
//! long, is one round.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use holdfast_service::fatal;

/// An idle worker or writer sleeps for a tenth of this.
const SHORTEST_LIMIT: Duration = Duration::from_secs(1);
const FEWEST_ROUNDS: u32 = 5;
const LONGEST_ROUND: Duration = Duration::from_secs(1);

/// A thread's sign of life, on a cache line of its own. The thread is watched until this is dropped.
#[derive(Default)]
#[repr(align(128))]
pub struct Pulse {
    has_beaten: AtomicBool,
    is_excused: AtomicBool,
}

impl Pulse {
    #[inline]
    pub fn beat(&self) {
        self.has_beaten.store(true, Relaxed);
    }

    /// For a thread that runs only now and then: no beat is expected while it is excused.
    pub fn set_excused(&self, is_excused: bool) {
        self.beat();
        self.is_excused.store(is_excused, Relaxed);
    }

    fn is_silent(&self) -> bool {
        !self.has_beaten.swap(false, Relaxed) && !self.is_excused.load(Relaxed)
    }
}

struct Watched {
    name: String,
    pulse: Weak<Pulse>,
    silent_rounds: u32,
}

pub struct Watchdog {
    /// `None` if no thread is ever too slow.
    limit: Option<Duration>,
    round: Duration,
    threads: Vec<Watched>,
}

impl Watchdog {
    /// Zero is no limit.
    pub fn new(limit: Duration) -> Self {
        let limit = (!limit.is_zero()).then(|| limit.max(SHORTEST_LIMIT));
        Self {
            limit,
            round: limit.map_or(LONGEST_ROUND, |it| LONGEST_ROUND.min(it / FEWEST_ROUNDS)),
            threads: Vec::new(),
        }
    }

    pub fn watch(&mut self, name: &str) -> Arc<Pulse> {
        let pulse = Arc::default();
        self.threads.push(Watched {
            name: name.into(),
            pulse: Arc::downgrade(&pulse),
            silent_rounds: 0,
        });
        pulse
    }

    /// For a thread that runs an event loop: a task that beats for it, and never ends.
    pub fn heartbeat(&mut self, name: &str) -> impl Future<Output = ()> + Send + use<> {
        let (pulse, round) = (self.watch(name), self.round);
        async move {
            loop {
                pulse.beat();
                tokio::time::sleep(round).await;
            }
        }
    }

    /// Call it when start-up is over.
    pub fn start(mut self) -> Result<()> {
        let Some(limit) = self.limit else {
            return Ok(());
        };
        let watch = move || {
            loop {
                thread::sleep(self.round);
                for it in &mut self.threads {
                    let is_silent = it.pulse.upgrade().is_some_and(|pulse| pulse.is_silent());
                    it.silent_rounds = if is_silent { it.silent_rounds + 1 } else { 0 };
                    if self.round * it.silent_rounds >= limit {
                        let name = &it.name;
                        fatal::end(format_args!("thread {name} made no progress for {limit:?}"));
                    }
                }
            }
        };
        let thread = thread::Builder::new().name("watchdog".into()).spawn(watch);
        thread.map(drop).context("cannot start the watchdog")
    }
}
