//! `holdfast top`: a live view of rates, drops, FPM and buckets.

mod buckets;
mod canvas;
mod overview;

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::style::Stylize;
use crossterm::terminal;
use holdfast_api::{BucketMap, DropInfo, FpmStats, LinkInfo, Request, Status, TableRange, record};

use crate::client::Dataplane;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::syntax::{Words, abbreviates};
use canvas::{Line, Screen, plain};

const INTERVAL: Duration = Duration::from_secs(1);
/// Rates need two samples, and nobody wants to wait long for the first view.
const FIRST_INTERVAL: Duration = Duration::from_millis(200);
const HELP: &str = "q quit  \u{2191}\u{2193} tables  b buckets only";

#[derive(Clone)]
struct Sample {
    status: Status,
    ports: Vec<LinkInfo>,
    drops: Vec<DropInfo>,
    fpm: FpmStats,
    maps: Vec<BucketMap>,
}

/// Two samples of one process.
struct Change {
    old: Sample,
    new: Sample,
}

impl Change {
    fn rate(&self, old: u64, new: u64) -> f64 {
        let seconds = self.new.status.uptime - self.old.status.uptime;
        new.saturating_sub(old) as f64 / seconds.max(0.001)
    }
}

struct Top<'a> {
    daemon: &'a mut Dataplane,
    change: Change,
    /// Why the view is out of date.
    failure: Option<String>,
    first_table: u32,
    buckets_only: bool,
}

fn sample(daemon: &mut Dataplane, skip: u32) -> Result<Sample> {
    let count = u32::from(terminal::size()?.1) / buckets::FEWEST_LINES as u32 + 1;
    Ok(Sample {
        status: daemon.one(Request::Status)?,
        ports: daemon.all(Request::Links)?,
        drops: daemon.all(Request::Drops)?,
        fpm: daemon.one(Request::FpmStats)?,
        maps: daemon.all(Request::BucketMaps(record!(TableRange { skip, count })))?,
    })
}

pub fn run(mut words: Words, context: Context) -> Result {
    let mut interval = INTERVAL;
    while let Some(word) = words.next() {
        if !abbreviates(word, "interval") {
            return Err(Error::unknown_verb(word, "top"));
        }
        let seconds = |word: &str| word.parse().ok().filter(|it| (0.1..=3600.0).contains(it));
        interval = Duration::from_secs_f64(words.parsed("give 0.1 to 3600 seconds", seconds)?);
    }
    if !io::stdout().is_terminal() || context.options.json {
        let message = "Error: top needs a terminal; scripts can use \"holdfast -j status\".";
        return Err(Error::Input(message.into()));
    }
    let first = sample(context.daemon, 0)?;
    let mut top = Top {
        daemon: context.daemon,
        change: Change {
            old: first.clone(),
            new: first,
        },
        failure: None,
        first_table: 0,
        buckets_only: false,
    };
    let mut screen = Screen::enter()?;
    let mut due = Instant::now() + FIRST_INTERVAL.min(interval);
    loop {
        screen.draw(|width, height| top.lines(width, height))?;
        if !event::poll(due.saturating_duration_since(Instant::now()))? {
            due = Instant::now() + interval;
            top.refresh();
        } else if !top.handle(event::read()?) {
            return context.output.nothing_more();
        }
    }
}

impl Top<'_> {
    fn refresh(&mut self) {
        match sample(self.daemon, self.first_table) {
            Ok(new) => {
                let old = std::mem::replace(&mut self.change.new, new);
                let is_same = old.status.pid == self.change.new.status.pid;
                self.change.old = if is_same {
                    old
                } else {
                    self.change.new.clone()
                };
                self.failure = None;
            }
            Err(error) => self.failure = Some(error.to_string()),
        }
    }

    /// Returns whether to go on.
    fn handle(&mut self, event: Event) -> bool {
        let Event::Key(key) = event else { return true };
        let step = match key.code {
            KeyCode::Char('q') | KeyCode::Esc => return false,
            KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => return false,
            KeyCode::Down | KeyCode::Char('j') => 1,
            KeyCode::Up | KeyCode::Char('k') => -1,
            KeyCode::PageDown => 10,
            KeyCode::PageUp => -10,
            KeyCode::Home => i32::MIN,
            code => {
                self.buckets_only ^= code == KeyCode::Char('b');
                return true;
            }
        };
        let last = self.change.new.status.bucket_tables.saturating_sub(1) as u32;
        self.first_table = self.first_table.saturating_add_signed(step).min(last);
        self.refresh();
        true
    }

    fn lines(&self, width: usize, height: usize) -> Vec<Line> {
        let mut lines = vec![match &self.failure {
            Some(failure) => vec![failure.clone().red().bold()],
            None => overview::headline(&self.change),
        }];
        if !self.buckets_only {
            let for_buckets = if self.change.new.maps.is_empty() {
                1
            } else {
                height * 2 / 5
            };
            let room = height.saturating_sub(2 + for_buckets);
            lines.extend(overview::panels(&self.change, width, room));
        }
        let room = height.saturating_sub(lines.len() + 1);
        lines.extend(buckets::tables(&self.change, self.first_table, width, room));
        lines.resize(height.saturating_sub(1).max(1), Line::new());
        let mut footer = vec![plain(format!("{HELP}   ")).dim()];
        footer.extend(buckets::key());
        lines.push(footer);
        lines
    }
}
