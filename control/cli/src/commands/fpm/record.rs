//! `holdfast fpm record`: saves what the daemon receives, until a signal or a time ends it.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use holdfast_api::{Client, FpmEvent, FpmEventKind, FpmRecording, Reply, Request, record};
use holdfast_fpm::FrameBuffer;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use signal_hook::low_level::emulate_default_handler;

use super::{counted, file};
use crate::context::Context;
use crate::error::{Error, Result, complain};
use crate::output::create_private;
use crate::syntax::{Words, abbreviates};

/// One stop can arrive as two signals, as from `timeout`. A later one kills.
const SIGNAL_ECHO: Duration = Duration::from_millis(500);

pub fn run(mut words: Words, context: Context) -> Result {
    let name = words.value()?;
    let (mut changes_only, mut raw, mut duration) = (false, false, None);
    while let Some(word) = words.next() {
        match word {
            _ if abbreviates(word, "changes") => changes_only = true,
            _ if abbreviates(word, "raw") => raw = true,
            _ if abbreviates(word, "duration") => {
                let seconds = |word: &str| Duration::try_from_secs_f64(word.parse().ok()?).ok();
                duration = Some(words.parsed("give a number of seconds", seconds)?);
            }
            _ => return Err(Error::wrong(word, "give changes, raw or duration")),
        }
    }
    if name == "-" && io::stdout().is_terminal() {
        let message = "Error: a recording is binary: give a file's name, or pipe it.";
        return Err(Error::Usage(message.into()));
    }

    let mut client = Client::connect(&context.options.run_dir)?;
    let mut replies =
        client.request(&Request::FpmRecord(record!(FpmRecording { changes_only })))?;
    let Some(Reply::FpmDialect(dialect)) = replies.next().transpose()? else {
        return Err(crate::client::unexpected());
    };
    // Opened only now, so that a refused recording overwrites nothing.
    let mut sink = Sink::create(name, raw)?;
    if !raw {
        sink.write(&file::header(&dialect))?;
    }
    let signalled = catch_signals()?;
    let due = duration.map(|duration| now().saturating_add(duration));
    complain(format_args!("recording to {name}; Ctrl-C ends it"));

    let mut copy = || {
        for reply in &mut replies {
            let Reply::FpmEvent(event) = reply? else {
                continue;
            };
            // By the event's own time, so that what was still on its way at the end is kept.
            let time = Duration::from_nanos(event.nanoseconds);
            if (due.iter().chain(signalled.get())).any(|&end| end < time) {
                break;
            }
            sink.add(&event)?;
        }
        Ok(())
    };
    let result: Result = copy();
    let _ = signalled.set(Duration::ZERO);
    sink.sum_up();
    result.and(context.output.nothing_more())
}

fn now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// Gives the time of the first signal.
fn catch_signals() -> Result<Arc<OnceLock<Duration>>> {
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    let first = Arc::new(OnceLock::new());
    let shared = Arc::clone(&first);
    std::thread::spawn(move || {
        for signal in &mut signals {
            if now().abs_diff(*shared.get_or_init(now)) > SIGNAL_ECHO {
                let _ = emulate_default_handler(signal);
            }
        }
    });
    Ok(first)
}

struct Sink<'a> {
    name: &'a str,
    file: File,
    raw: bool,
    frames: u64,
    bytes: u64,
    lost_bytes: u64,
    in_snapshot: bool,
}

impl<'a> Sink<'a> {
    fn create(name: &'a str, raw: bool) -> Result<Self> {
        let file = match name {
            "-" => {
                let stdout = io::stdout().as_fd().try_clone_to_owned();
                stdout.map_err(|it| Error::unwritable(name, it))?.into()
            }
            _ => create_private(name)?,
        };
        Ok(Self {
            name,
            file,
            raw,
            frames: 0,
            bytes: 0,
            lost_bytes: 0,
            in_snapshot: false,
        })
    }

    /// Unbuffered, so that the file can be read while it grows.
    fn write(&mut self, bytes: &[u8]) -> Result {
        let written = self.file.write_all(bytes);
        written.map_err(|error| Error::unwritable(self.name, error))?;
        self.bytes += bytes.len() as u64;
        Ok(())
    }

    fn add(&mut self, event: &FpmEvent) -> Result {
        match self.raw {
            true => self.write(&event.bytes)?,
            false => self.write(&file::encode(event))?,
        }
        let mut frames = FrameBuffer::default();
        frames.extend(&event.bytes);
        while let Ok(Some(_)) = frames.next_frame() {
            self.frames += 1;
        }
        match (event.kind, event.peer, event.count) {
            (FpmEventKind::Connected, Some(peer), _) => complain(format_args!("{peer} connected")),
            (FpmEventKind::Closed, Some(peer), _) => complain(format_args!("{peer} is gone")),
            (FpmEventKind::Snapshot, ..) => self.in_snapshot = true,
            (FpmEventKind::SnapshotEnd, _, stale) => {
                self.in_snapshot = false;
                let left_out = match stale {
                    0 => String::new(),
                    _ => format!(", without {}", counted(stale, "stale route")),
                };
                complain(format_args!("the snapshot is saved{left_out}"));
            }
            (FpmEventKind::Gap, _, lost) => {
                self.lost_bytes += lost;
                complain(format_args!("fell behind, and lost {lost} bytes"));
            }
            _ => {}
        }
        Ok(())
    }

    fn sum_up(&self) {
        let (frames, bytes) = (counted(self.frames, "frame"), self.bytes);
        complain(format_args!("recorded {frames} in {bytes} bytes"));
        if self.lost_bytes > 0 {
            complain(format_args!("the gaps lack {} bytes", self.lost_bytes));
        }
        if self.in_snapshot {
            complain("the snapshot is unfinished, so a replay will lack routes");
        }
    }
}
