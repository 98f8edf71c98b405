//! Writes the log's lines. Each is escaped and rate-limited, and is dropped if writing would block.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use tracing::{Level, Metadata};
use tracing_subscriber::fmt::MakeWriter;

use super::{LINES_A_WINDOW, THROTTLED, Window};
use crate::text;

/// With its ending, a line fits the 4,096 bytes that a pipe with any room takes at once.
const LONGEST_LINE: usize = 4000;

/// The file and line of a log statement.
type Site = (Option<&'static str>, Option<u32>);

static IS_RUNNING: AtomicBool = AtomicBool::new(false);
static WINDOWS: Mutex<BTreeMap<Site, Window>> = Mutex::new(BTreeMap::new());
static LOST_LINES: AtomicU64 = AtomicU64::new(0);

/// From now on each log statement has a rate limit, and no line waits for the log's reader.
/// Start-up comes before, so that all of a configuration's warnings are shown.
pub fn limit_rate() {
    IS_RUNNING.store(true, Relaxed);
}

/// The lines that met a rate limit, or a reader that had stopped.
pub fn lost_lines() -> u64 {
    LOST_LINES.load(Relaxed)
}

pub(super) fn count_lost_line() {
    LOST_LINES.fetch_add(1, Relaxed);
}

pub(super) struct Output;

/// Takes one whole line in one write.
pub(super) struct Line {
    number_in_window: u32,
}

impl MakeWriter<'_> for Output {
    type Writer = Line;

    fn make_writer(&self) -> Line {
        Line {
            number_in_window: 0,
        }
    }

    fn make_writer_for(&self, event: &Metadata<'_>) -> Line {
        // An error may be the process's last line, so it must not wait for a stalled thread's lock.
        let is_limited = matches!(*event.level(), Level::WARN | Level::INFO)
            && event.target() != THROTTLED
            && IS_RUNNING.load(Relaxed);
        if !is_limited {
            return self.make_writer();
        }
        let statement = event.callsite().0.metadata();
        let mut windows = WINDOWS.lock().unwrap_or_else(PoisonError::into_inner);
        let window = windows.entry((statement.file(), statement.line()));
        Line {
            number_in_window: window.or_default().count(),
        }
    }
}

impl Write for Line {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.number_in_window > LINES_A_WINDOW || !self.send(bytes) {
            count_lost_line();
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Line {
    fn send(&self, bytes: &[u8]) -> bool {
        let line = String::from_utf8_lossy(bytes.strip_suffix(b"\n").unwrap_or(bytes));
        let mut line = text::escape(&line).into_owned();
        if line.len() > LONGEST_LINE {
            let end = (0..=LONGEST_LINE).rfind(|&end| line.is_char_boundary(end));
            line.replace_range(end.unwrap_or(0).., "...");
        }
        if self.number_in_window == LINES_A_WINDOW {
            line += "; more of these are left out for a few seconds";
        }
        line.push('\n');

        let stderr = io::stderr();
        let mut room = [PollFd::new(stderr.as_fd(), PollFlags::POLLOUT)];
        let would_wait = IS_RUNNING.load(Relaxed) && poll(&mut room, PollTimeout::ZERO) == Ok(0);
        !would_wait && nix::unistd::write(&stderr, line.as_bytes()).is_ok()
    }
}
