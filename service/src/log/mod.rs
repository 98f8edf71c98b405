//! Logging to standard error.

mod output;

use std::fmt::Display;
use std::time::{Duration, Instant};

use tracing::{Level, warn};

pub use output::{limit_rate, lost_lines};

const LINES_A_WINDOW: u32 = 50;
const WINDOW: Duration = Duration::from_secs(5);

/// `HOLDFAST_LOG` names the level.
pub fn init() {
    let level = std::env::var("HOLDFAST_LOG").ok();
    tracing_subscriber::fmt()
        .with_max_level(level.and_then(|it| it.parse().ok()).unwrap_or(Level::INFO))
        .with_target(false)
        // `Output` does the escaping, and would escape colour codes too.
        .with_ansi(false)
        .with_ansi_sanitization(false)
        .with_writer(output::Output)
        .log_internal_errors(false)
        .init();
}

#[derive(Default)]
struct Window {
    start: Option<Instant>,
    lines: u32,
}

impl Window {
    /// Counts a line, and returns its number in the present window.
    fn count(&mut self) -> u32 {
        if self.start.is_none_or(|start| start.elapsed() >= WINDOW) {
            (self.start, self.lines) = (Some(Instant::now()), 0);
        }
        self.lines = self.lines.saturating_add(1);
        self.lines
    }
}

/// For warnings that a peer can cause at will. Their counters stay exact.
#[derive(Default)]
pub struct Throttle(Window);

impl Throttle {
    pub fn warn(&mut self, line: impl Display) {
        match self.0.count() {
            ..LINES_A_WINDOW => warn!("{line}"),
            LINES_A_WINDOW => warn!("{line}; more of these are only counted for a few seconds"),
            _ => output::count_lost_line(),
        }
    }
}

/// Where the lines of every [`Throttle`] come from.
const THROTTLED: &str = module_path!();
