//! The two kinds of file: a raw FPM stream, and a recording, which adds times and events.
//!
//! `docs/fpm-tools.md` has the layout of a recording.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::net::SocketAddr;
use std::time::Duration;

use holdfast_api::{FpmDialect, FpmEvent, FpmEventKind};
use holdfast_fpm::{Dialect, Frame, FrameBuffer, FramingError, InlineWeights, TimerUnit};

use crate::error::{Error, Result};

const MAGIC: [u8; 8] = *b"HOLDFPM\n";
const VERSION: u8 = 1;
const HEADER_LEN: usize = MAGIC.len() + 4;
const EVENT_HEADER_LEN: usize = 13;
/// Larger than any real item, so a greater length means that the file is damaged.
const LONGEST_EVENT: u32 = 64 << 20;
const FPM_VERSION: u8 = 1;

const KINDS: [(u8, FpmEventKind); 6] = [
    (1, FpmEventKind::Frames),
    (2, FpmEventKind::Connected),
    (3, FpmEventKind::Closed),
    (4, FpmEventKind::Snapshot),
    (5, FpmEventKind::SnapshotEnd),
    (6, FpmEventKind::Gap),
];

pub fn header(dialect: &FpmDialect) -> Vec<u8> {
    let legacy_weights = dialect.inline_weights == InlineWeights::Legacy;
    let frr_timers = dialect.timer_unit == TimerUnit::Frr;
    let rest = [VERSION, legacy_weights.into(), frr_timers.into(), 0];
    [&MAGIC[..], &rest].concat()
}

/// Empty for an event that is not kept.
pub fn encode(event: &FpmEvent) -> Vec<u8> {
    let Some(&(kind, _)) = KINDS.iter().find(|it| it.1 == event.kind) else {
        return Vec::new();
    };
    let peer = event.peer.map(|it| it.to_string()).unwrap_or_default();
    let body: &[u8] = match event.kind {
        FpmEventKind::Frames => &event.bytes,
        FpmEventKind::SnapshotEnd | FpmEventKind::Gap => &event.count.to_be_bytes(),
        _ => peer.as_bytes(),
    };
    let (time, length) = (event.nanoseconds, body.len() as u32);
    [
        &[kind][..],
        &time.to_be_bytes(),
        &length.to_be_bytes(),
        body,
    ]
    .concat()
}

#[derive(Clone, Copy)]
pub struct Position {
    pub offset: u64,
    /// Since 1970. A raw stream has none.
    pub time: Option<Duration>,
}

pub enum Item<'a> {
    Frame(Frame<'a>),
    /// The peer's frames lost their boundaries, which ended its connection.
    Broken(FramingError),
    Event {
        kind: FpmEventKind,
        peer: Option<SocketAddr>,
        count: u64,
    },
}

pub struct Reader {
    name: String,
    input: BufReader<Box<dyn Read>>,
    offset: u64,
    is_recording: bool,
    pub dialect: Dialect,
    /// Unknown for a pipe.
    pub size: Option<u64>,
}

impl Reader {
    pub fn open(name: &str) -> Result<Self> {
        let (input, size): (Box<dyn Read>, _) = match name {
            "-" => (Box::new(io::stdin()), None),
            _ => {
                let file = File::open(name).map_err(|error| unreadable(name, error))?;
                let size = file.metadata().ok().filter(|it| it.is_file());
                (Box::new(file), size.map(|it| it.len()))
            }
        };
        let mut reader = Self {
            name: name.into(),
            input: BufReader::with_capacity(64 << 10, input),
            offset: 0,
            is_recording: false,
            dialect: Dialect::default(),
            size,
        };
        let start = reader.input.fill_buf().map_err(|it| unreadable(name, it))?;
        if start.first().is_some_and(|&byte| byte != FPM_VERSION) {
            reader.read_header()?;
        }
        Ok(reader)
    }

    pub fn has_times(&self) -> bool {
        self.is_recording
    }

    fn read_header(&mut self) -> Result {
        let header = self.take(HEADER_LEN as u64)?;
        let wrong = |why: &str| Err(Error::input(format!("\"{}\" {why}", self.name)));
        match header.strip_prefix(&MAGIC) {
            Some(&[VERSION, legacy_weights, frr_timers, _]) => {
                if legacy_weights != 0 {
                    self.dialect.inline_weights = InlineWeights::Legacy;
                }
                if frr_timers != 0 {
                    self.dialect.timer_unit = TimerUnit::Frr;
                }
                self.is_recording = true;
                Ok(())
            }
            Some(&[version, _, _, _]) => wrong(&format!(
                "is a recording of version {version}, and this holdfast reads version {VERSION}"
            )),
            Some(_) => Err(self.cut(0, "header")),
            None => wrong("is neither an FPM stream nor a recording of one"),
        }
    }

    /// Gives `visit` all that can be read, and then says what stopped it.
    pub fn visit(&mut self, visit: impl FnMut(Position, Item) -> Result) -> Result {
        match self.is_recording {
            true => self.visit_events(visit),
            false => self.visit_stream(visit),
        }
    }

    fn visit_stream(&mut self, mut visit: impl FnMut(Position, Item) -> Result) -> Result {
        let mut frames = FrameBuffer::default();
        loop {
            let bytes = self.input.fill_buf();
            let bytes = bytes.map_err(|error| unreadable(&self.name, error))?;
            let length = bytes.len();
            frames.extend(bytes);
            self.input.consume(length);
            self.offset += length as u64;
            let broken = self.visit_frames(&mut frames, None, &mut visit)?;
            let rest = self.offset - frames.pending() as u64;
            match (broken, length) {
                (Some(error), _) => return Err(self.damaged(rest, error)),
                (None, 0) if rest < self.offset => return Err(self.cut(rest, "frame")),
                (None, 0) => return Ok(()),
                (None, _) => {}
            }
        }
    }

    fn visit_events(&mut self, mut visit: impl FnMut(Position, Item) -> Result) -> Result {
        loop {
            let offset = self.offset;
            let header = self.take(EVENT_HEADER_LEN as u64)?;
            let [kind, time @ .., a, b, c, d] = match <[u8; EVENT_HEADER_LEN]>::try_from(header) {
                Ok(header) => header,
                Err(rest) if rest.is_empty() => return Ok(()),
                Err(_) => return Err(self.cut(offset, "event")),
            };
            let time = Some(Duration::from_nanos(u64::from_be_bytes(time)));
            let length = u32::from_be_bytes([a, b, c, d]);
            let known = KINDS.iter().find(|it| it.0 == kind);
            let Some(&(_, kind)) = known.filter(|_| length <= LONGEST_EVENT) else {
                let why = format_args!("no event has kind {kind} and length {length}");
                return Err(self.damaged(offset, why));
            };
            let body = self.take(length.into())?;
            let is_whole = body.len() == length as usize;
            if kind == FpmEventKind::Frames {
                let mut frames = FrameBuffer::default();
                frames.extend(&body);
                let broken = self.visit_frames(&mut frames, time, &mut visit)?;
                let offset = self.offset - frames.pending() as u64;
                match broken {
                    Some(error) => visit(Position { offset, time }, Item::Broken(error))?,
                    None if is_whole && frames.pending() > 0 => {
                        return Err(self.damaged(offset, "a frame overruns its event"));
                    }
                    None => {}
                }
            } else if is_whole {
                let peer = str::from_utf8(&body).ok().and_then(|it| it.parse().ok());
                let count = body.try_into().map_or(0, u64::from_be_bytes);
                visit(Position { offset, time }, Item::Event { kind, peer, count })?;
            }
            if !is_whole {
                return Err(self.cut(offset, "event"));
            }
        }
    }

    /// `frames` ends at the reader's offset.
    fn visit_frames(
        &self,
        frames: &mut FrameBuffer,
        time: Option<Duration>,
        visit: &mut impl FnMut(Position, Item) -> Result,
    ) -> Result<Option<FramingError>> {
        loop {
            let offset = self.offset - frames.pending() as u64;
            match frames.next_frame() {
                Ok(Some(frame)) => visit(Position { offset, time }, Item::Frame(frame))?,
                rest => return Ok(rest.err()),
            }
        }
    }

    /// Gives fewer bytes at the end of the file.
    fn take(&mut self, length: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let read = (&mut self.input).take(length).read_to_end(&mut bytes);
        self.offset += read.map_err(|error| unreadable(&self.name, error))? as u64;
        Ok(bytes)
    }

    fn damaged(&self, offset: u64, why: impl Display) -> Error {
        let name = &self.name;
        Error::input(format!("\"{name}\" is damaged at byte {offset}: {why}"))
    }

    fn cut(&self, start: u64, what: &str) -> Error {
        let (name, end) = (&self.name, self.offset);
        Error::Input(format!(
            "Error: \"{name}\" is cut off at byte {end}, in the {what} that begins at byte {start}."
        ))
    }
}

fn unreadable(name: &str, error: io::Error) -> Error {
    Error::Input(format!("Cannot read \"{name}\": {error}"))
}
