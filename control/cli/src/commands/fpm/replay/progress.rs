//! A line on standard error every second, also while the server holds a write up.

use std::io::{self, IsTerminal, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

const INTERVAL: Duration = Duration::from_secs(1);
const ERASE_LINE: &str = "\r\x1b[K";

#[derive(Default)]
struct Counts {
    offset: AtomicU64,
    frames: AtomicU64,
}

pub struct Progress {
    counts: Arc<Counts>,
    printer: Option<(Sender<()>, JoinHandle<()>)>,
}

impl Progress {
    pub fn show(size: Option<u64>) -> Self {
        let (counts, (stop, stopped)) = (Arc::<Counts>::default(), mpsc::channel());
        let shared = Arc::clone(&counts);
        let print = move || {
            let (mut stderr, mut before) = (io::stderr(), 0);
            let (erase, end) = match stderr.is_terminal() {
                true => (ERASE_LINE, ""),
                false => ("", "\n"),
            };
            while stopped.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Timeout) {
                let (offset, frames) = (shared.offset.load(Relaxed), shared.frames.load(Relaxed));
                let share = size.map(|size| format!("{}%, ", 100 * offset / size.max(offset + 1)));
                let rate = frames - std::mem::replace(&mut before, frames);
                let share = share.unwrap_or_default();
                let line = format!("{erase}{share}{frames} frames, {rate} a second{end}");
                let _ = stderr.write_all(line.as_bytes());
            }
            let _ = stderr.write_all(erase.as_bytes());
        };
        let printer = Some((stop, thread::spawn(print)));
        Self { counts, printer }
    }

    pub fn note(&self, offset: u64, frames: u64) {
        self.counts.offset.store(offset, Relaxed);
        self.counts.frames.store(frames, Relaxed);
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some((stop, printer)) = self.printer.take() {
            drop(stop);
            let _ = printer.join();
        }
    }
}
