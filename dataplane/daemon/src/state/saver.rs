//! Keeps the state file in step with the tables.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use holdfast_fib::Fib;
use holdfast_fib::saved::{CopyCursor, InterfaceNames};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::{JoinHandle, spawn_blocking, spawn_local};
use tokio::time::{Instant, sleep_until, timeout};
use tracing::{info, warn};

use super::file::Files;
use crate::daemon::Daemon;
use crate::kernel::interface_names;

const INTERVAL: Duration = Duration::from_millis(200);
/// While routes pour in, smaller blocks keep the journal's memory small.
const BUSY_INTERVAL: Duration = Duration::from_millis(40);
const BUSY_WEIGHT: u64 = 4096;
const RETRY_INTERVAL: Duration = Duration::from_secs(5);
const LONGEST_FINISH: Duration = Duration::from_secs(10);
/// The file is written afresh once it weighs this much more than two copies.
const SPARE_WEIGHT: u64 = 100_000;

#[derive(Default)]
pub struct Saver(Option<(Rc<Notify>, JoinHandle<()>)>);

impl Saver {
    pub(super) fn start(daemon: &Rc<Daemon>) -> Self {
        let (config, stop) = (&daemon.config, Rc::new(Notify::new()));
        let task = Task {
            daemon: Rc::clone(daemon),
            stop: Rc::clone(&stop),
            files: Arc::new(Files::new(&config.run_dir, config.hash_seed()).into()),
            names: InterfaceNames::new(),
            due: Instant::now(),
            is_idle: false,
            failing: false,
        };
        Self(Some((stop, spawn_local(task.run()))))
    }

    /// Saves the last changes.
    pub async fn finish(self) {
        let Some((stop, task)) = self.0 else { return };
        stop.notify_one();
        if timeout(LONGEST_FINISH, task).await.is_err() {
            warn!("the run directory is too slow; the last changes are not saved");
        }
    }
}

struct Task {
    daemon: Rc<Daemon>,
    stop: Rc<Notify>,
    files: Arc<Mutex<Files>>,
    /// As the file has them.
    names: InterfaceNames,
    due: Instant,
    /// The last look found nothing to save.
    is_idle: bool,
    failing: bool,
}

impl Task {
    async fn run(mut self) {
        while let Err(error) = self.save_until_stopped().await {
            self.daemon.writer.run(|tables| tables.state.failures += 1);
            if !std::mem::replace(&mut self.failing, true) {
                let directory = self.daemon.config.run_dir.display();
                warn!("cannot save the state in {directory}: {error:#}; a restart would be cold");
            }
            // The first error has said what is wrong with the directory.
            let _ = self.on_disk(Files::discard).await;
            if timeout(RETRY_INTERVAL, self.stop.notified()).await.is_ok() {
                return;
            }
        }
    }

    async fn save_until_stopped(&mut self) -> Result<()> {
        self.daemon.writer.run(|tables| tables.fib.start_journal());
        self.copy().await?;
        if std::mem::take(&mut self.failing) {
            info!("the state is saved again");
        }
        loop {
            let stopped = tokio::select! {
                () = self.stop.notified() => true,
                () = self.has_work() => false,
            };
            let copy_weight = self.save_changes().await?;
            if stopped {
                return Ok(());
            }
            if self.files.lock().weight() > 2 * copy_weight + SPARE_WEIGHT {
                self.copy().await?;
            }
        }
    }

    async fn has_work(&self) {
        let seed = self.files.lock().hash_seed();
        let has_changed = move |fib: &Fib| !fib.is_saved() || fib.hash_seed() != seed;
        if self.is_idle {
            self.daemon.writer.until(has_changed).await;
        } else {
            sleep_until(self.due).await;
        }
    }

    async fn copy(&mut self) -> Result<()> {
        self.on_disk(Files::begin_copy).await?;
        self.names.clear();
        let mut next = Some(CopyCursor::START);
        while let Some(from) = next {
            let block;
            (block, next) = self
                .daemon
                .writer
                .ask(move |it| it.fib.copy_step(from))
                .await;
            self.on_disk(move |files| files.add_to_copy(&block)).await?;
            if next.is_none() || self.due <= Instant::now() {
                self.save_changes().await?;
            }
        }
        self.on_disk(Files::end_copy).await?;
        self.daemon.writer.run(|tables| tables.state.copies += 1);
        Ok(())
    }

    /// Returns what a copy would weigh.
    async fn save_changes(&mut self) -> Result<u64> {
        let began = Instant::now();
        let taken = (self.daemon.writer).ask(|it| {
            (
                it.fib.take_changes(),
                it.fib.saved_weight(),
                it.fib.hash_seed(),
            )
        });
        let (block, copy_weight, seed) = taken.await;
        let mut block = block.context("writing is slower than the routes change")?;
        let names = interface_names(&self.daemon);
        if names != self.names {
            self.names.clone_from(&names);
            block.name_interfaces(names);
        }
        let is_busy = block.weight() > BUSY_WEIGHT;
        self.due = began + if is_busy { BUSY_INTERVAL } else { INTERVAL };
        let has_new_seed = self.files.lock().set_hash_seed(seed);
        self.is_idle = !has_new_seed && block.is_empty();
        if !self.is_idle {
            self.on_disk(move |files| files.add_changes(&block)).await?;
            self.daemon.writer.run(|tables| tables.state.saves += 1);
        }
        Ok(copy_weight)
    }

    async fn on_disk(
        &self,
        work: impl FnOnce(&mut Files) -> std::io::Result<()> + Send + 'static,
    ) -> Result<()> {
        let files = Arc::clone(&self.files);
        Ok(spawn_blocking(move || work(&mut files.lock())).await??)
    }
}
