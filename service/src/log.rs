//! Logging to standard error.

use std::fmt::Display;
use std::time::{Duration, Instant};

use tracing::{Level, warn};

const LINES_A_WINDOW: u32 = 50;
const WINDOW: Duration = Duration::from_secs(5);

/// `HOLDFAST_LOG` names the level.
pub fn init() {
    let level = std::env::var("HOLDFAST_LOG").ok();
    tracing_subscriber::fmt()
        .with_max_level(level.and_then(|it| it.parse().ok()).unwrap_or(Level::INFO))
        .with_target(false)
        .with_writer(std::io::stderr)
        .log_internal_errors(false)
        .init();
}

/// For warnings that a peer can cause at will. Their counters stay exact.
#[derive(Default)]
pub struct Throttle {
    window_start: Option<Instant>,
    lines: u32,
}

impl Throttle {
    pub fn warn(&mut self, line: impl Display) {
        if self
            .window_start
            .is_none_or(|start| start.elapsed() >= WINDOW)
        {
            (self.window_start, self.lines) = (Some(Instant::now()), 0);
        }
        self.lines = self.lines.saturating_add(1);
        match self.lines {
            ..LINES_A_WINDOW => warn!("{line}"),
            LINES_A_WINDOW => warn!("{line}; more of these are only counted for a few seconds"),
            _ => {}
        }
    }
}
