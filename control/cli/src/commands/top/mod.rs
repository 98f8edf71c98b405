//! `holdfast top`: a live view of rates, drops, FPM and buckets.

mod buckets;
mod overview;
mod sample;
mod text;

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use ratatui::crossterm::terminal;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::Layout;
use ratatui::style::Stylize;
use ratatui::text::{Line, Text};
use ratatui::{DefaultTerminal, Frame};

use crate::client::Dataplane;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::syntax::{Words, abbreviates};
use sample::{Change, Sample};
use text::plain;

const INTERVAL: Duration = Duration::from_secs(1);
/// Rates need two samples, and nobody wants to wait long for the first view.
const FIRST_INTERVAL: Duration = Duration::from_millis(200);
const HELP: &str = "q quit  \u{2191}\u{2193} tables  b zoom  p previous  ";

struct Top<'a> {
    daemon: &'a mut Dataplane,
    change: Change,
    /// Why the view is out of date.
    failure: Option<String>,
    first_table: u32,
    buckets_only: bool,
    shows_previous: bool,
}

fn sample(daemon: &mut Dataplane, skip: u32) -> Result<Sample> {
    let count = u32::from(terminal::size()?.1) / buckets::FEWEST_LINES as u32 + 1;
    Sample::take(daemon, skip, count)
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
        shows_previous: false,
    };
    let result = ratatui::try_init().and_then(|mut screen| top.show(&mut screen, interval));
    // A terminal that has gone needs no repair.
    let _ = ratatui::try_restore();
    result?;
    context.output.nothing_more()
}

impl Top<'_> {
    /// Returns when the user quits.
    fn show(&mut self, screen: &mut DefaultTerminal, interval: Duration) -> io::Result<()> {
        let mut due = Instant::now() + FIRST_INTERVAL.min(interval);
        loop {
            screen.draw(|frame| self.draw(frame))?;
            if !event::poll(due.saturating_duration_since(Instant::now()))? {
                due = Instant::now() + interval;
                self.refresh();
            } else if !self.handle(event::read()?) {
                return Ok(());
            }
        }
    }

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
                self.shows_previous ^= code == KeyCode::Char('p');
                return true;
            }
        };
        let last = self.change.new.status.bucket_tables.saturating_sub(1) as u32;
        self.first_table = self.first_table.saturating_add_signed(step).min(last);
        self.refresh();
        true
    }

    fn draw(&self, frame: &mut Frame) {
        let [headline, rest] = Layout::vertical([Length(1), Fill(1)]).areas(frame.area());
        let [mut body, footer] = Layout::vertical([Fill(1), Length(1)]).areas(rest);
        match &self.failure {
            Some(failure) => frame.render_widget(plain(failure).red().bold(), headline),
            None => frame.render_widget(overview::headline(&self.change), headline),
        }
        if !self.buckets_only {
            let for_buckets = match self.change.new.maps.is_empty() {
                true => 1,
                false => frame.area().height.saturating_mul(2) / 5,
            };
            let [room, _] = Layout::vertical([Fill(1), Length(for_buckets)]).areas(body);
            let used = overview::draw(frame, room, &self.change);
            [_, body] = Layout::vertical([Length(used), Fill(1)]).areas(body);
        }
        let (width, height) = (body.width.into(), body.height.into());
        let tables = buckets::tables(
            &self.change,
            (self.first_table, self.shows_previous),
            width,
            height,
        );
        frame.render_widget(Text::from(tables), body);
        let help = [plain(HELP).dim()].into_iter().chain(buckets::legend());
        frame.render_widget(Line::from_iter(help), footer);
    }
}
