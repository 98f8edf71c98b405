//! Keeps the state file in step with the tables.

use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use holdfast_fib::CopyCursor;
use holdfast_fib::Fib;
use holdfast_fib::saved::InterfaceNames;
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::task::{JoinHandle, spawn_blocking, spawn_local};
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::file::StateFile;
use crate::config::Config;
use crate::kernel::SharedMirror;
use crate::writer::Writer;

const INTERVAL: Duration = Duration::from_millis(100);
/// During a burst of changes, they are saved this often once they weigh `BUSY_WEIGHT`. That bounds
/// the journal's memory.
const BUSY_INTERVAL: Duration = Duration::from_millis(10);
const BUSY_WEIGHT: u64 = 16_384;
const RETRY_INTERVAL: Duration = Duration::from_secs(5);
const LONGEST_FINISH: Duration = Duration::from_secs(10);
/// The file is written afresh once it weighs this much more than two copies.
const SPARE_WEIGHT: u64 = 100_000;

/// Is told when the file has all that has changed so far, or why it has not.
type Waiter = oneshot::Sender<Result<(), String>>;

/// For changes that must not be acknowledged before they are saved.
#[derive(Clone, Default)]
pub struct Saves(Option<mpsc::UnboundedSender<Waiter>>);

impl Saves {
    /// Returns once a new process would find the tables as they are now, or says why it would not.
    pub async fn flush(&self) -> Result<(), String> {
        let requests = self.0.as_ref().ok_or("keep-state is false")?;
        let (waiter, outcome) = oneshot::channel();
        // If the task has ended, the waiter is dropped, which the wait reports.
        let _ = requests.send(waiter);
        let outcome = timeout(LONGEST_FINISH, outcome).await;
        (outcome.map_err(|_| "the run directory is too slow")?)
            .map_err(|_| "holdfastd is stopping")?
    }
}

#[derive(Default)]
pub struct Saver {
    task: Option<(Rc<Notify>, JoinHandle<()>)>,
    pub saves: Saves,
}

impl Saver {
    pub(super) fn start(config: &Config, writer: Writer, mirror: SharedMirror) -> Self {
        let stop = Rc::new(Notify::new());
        let (saves, requests) = mpsc::unbounded_channel();
        let task = SaveTask {
            requests,
            waiters: Vec::new(),
            writer,
            mirror,
            run_dir: config.run_dir.clone(),
            stop: Rc::clone(&stop),
            files: Arc::new(StateFile::new(&config.run_dir, config.hash_seed()).into()),
            names: InterfaceNames::new(),
            taken_at: Instant::now(),
            failing: false,
        };
        Self {
            task: Some((stop, spawn_local(task.run()))),
            saves: Saves(Some(saves)),
        }
    }

    /// Saves the last changes.
    pub async fn finish(self) {
        let Some((stop, task)) = self.task else {
            return;
        };
        stop.notify_one();
        if timeout(LONGEST_FINISH, task).await.is_err() {
            warn!("the run directory is too slow; the last changes are not saved");
        }
    }
}

struct SaveTask {
    writer: Writer,
    mirror: SharedMirror,
    run_dir: PathBuf,
    stop: Rc<Notify>,
    requests: mpsc::UnboundedReceiver<Waiter>,
    /// They asked before the changes that are being saved were taken.
    waiters: Vec<Waiter>,
    files: Arc<Mutex<StateFile>>,
    /// The interface names that were last saved.
    names: InterfaceNames,
    /// When changes were last taken.
    taken_at: Instant,
    failing: bool,
}

impl SaveTask {
    async fn run(mut self) {
        while let Err(error) = self.save_until_stopped().await {
            self.writer.run(|tables| tables.state.failures += 1);
            let directory = self.run_dir.display();
            let cause = format!("cannot save the state in {directory}: {error:#}");
            if !std::mem::replace(&mut self.failing, true) {
                warn!("{cause}; a restart would be cold");
            }
            // The first error has said what is wrong with the directory.
            let _ = self.on_disk(StateFile::discard).await;
            let mut retry = std::pin::pin!(sleep(RETRY_INTERVAL));
            loop {
                self.tell_waiters(&Err(cause.clone()));
                tokio::select! {
                    () = self.stop.notified() => return,
                    () = &mut retry => break,
                    Some(waiter) = self.requests.recv() => self.waiters.push(waiter),
                }
            }
        }
    }

    fn tell_waiters(&mut self, outcome: &Result<(), String>) {
        for waiter in self.waiters.drain(..) {
            // It may have given up.
            let _ = waiter.send(outcome.clone());
        }
    }

    async fn save_until_stopped(&mut self) -> Result<()> {
        self.writer.run(|tables| tables.fib.start_journal());
        self.copy().await?;
        if std::mem::take(&mut self.failing) {
            info!("the state is saved again");
        }
        loop {
            let has_work = self.has_work();
            let stopped = tokio::select! {
                () = self.stop.notified() => true,
                () = has_work => false,
                Some(waiter) = self.requests.recv() => {
                    self.waiters.push(waiter);
                    false
                }
            };
            let copy_weight = self.save_changes().await?;
            // Not in the middle of the first copy, when no file that a process would read has them.
            self.tell_waiters(&Ok(()));
            if stopped {
                return Ok(());
            }
            if self.files.lock().weight() > 2 * copy_weight + SPARE_WEIGHT {
                self.copy().await?;
            }
        }
    }

    fn has_work(&self) -> impl Future<Output = ()> + use<> {
        let (seed, taken_at) = (self.files.lock().hash_seed(), self.taken_at);
        let is_due = move |fib: &Fib| {
            let waited = taken_at.elapsed();
            if fib.has_urgent_changes() {
                true
            } else if waited < INTERVAL {
                waited >= BUSY_INTERVAL && fib.changes_outweigh(BUSY_WEIGHT)
            } else {
                fib.changes_outweigh(0) || fib.hash_seed() != seed
            }
        };
        let writer = self.writer.clone();
        async move { writer.until(is_due).await }
    }

    async fn copy(&mut self) -> Result<()> {
        self.on_disk(StateFile::begin_copy).await?;
        self.names.clear();
        let mut next = Some(CopyCursor::START);
        while let Some(from) = next {
            let block;
            (block, next) = self.writer.ask(move |it| it.fib.copy_step(from)).await;
            self.on_disk(move |files| files.add_to_copy(&block)).await?;
            if next.is_none() || self.taken_at.elapsed() >= BUSY_INTERVAL {
                self.save_changes().await?;
            }
        }
        self.on_disk(StateFile::end_copy).await?;
        self.writer.run(|tables| tables.state.copies += 1);
        Ok(())
    }

    /// Returns the weight that the file would have if it were rewritten now.
    async fn save_changes(&mut self) -> Result<u64> {
        self.taken_at = Instant::now();
        let taken = self.writer.ask(|it| {
            (
                it.fib.take_changes(),
                it.fib.saved_weight(),
                it.fib.hash_seed(),
            )
        });
        let (block, copy_weight, seed) = taken.await;
        let mut block = block.context("writing is slower than the routes change")?;
        let names = self.mirror.interface_names();
        if names != self.names {
            self.names.clone_from(&names);
            block.name_interfaces(names);
        }
        let has_new_seed = self.files.lock().set_hash_seed(seed);
        if has_new_seed || !block.is_empty() {
            self.on_disk(move |files| files.add_changes(&block)).await?;
            self.writer.run(|tables| tables.state.saves += 1);
        }
        Ok(copy_weight)
    }

    async fn on_disk(
        &self,
        work: impl FnOnce(&mut StateFile) -> std::io::Result<()> + Send + 'static,
    ) -> Result<()> {
        let files = Arc::clone(&self.files);
        Ok(spawn_blocking(move || work(&mut files.lock())).await??)
    }
}
