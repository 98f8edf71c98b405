//! Writes one command's answer as it arrives, so that a listing of any length needs no memory.

use std::fs::File;
use std::io::{self, BufWriter, StdoutLock, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;

use holdfast_service::text::escape_lines;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use serde_json::{Value, json};

use super::record::Record;
use crate::error::{Error, Result};
use crate::syntax::Options;

const INDENT: usize = 4;

/// For a capture or a recording, which only its owner should read.
pub fn create_private(name: &str) -> Result<File> {
    let mut options = File::options();
    options.write(true).create(true).truncate(true).mode(0o600);
    options.open(name).map_err(|it| Error::unwritable(name, it))
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Progress {
    /// Even a JSON array waits for its first item, so that a failure leaves no stray bracket.
    Nothing,
    InArray,
    /// In the one line that a batch makes of the RIB's own JSON.
    InLine,
    Complete,
}

/// Standard output, with control characters escaped in a way that leaves JSON values the same.
#[derive(Debug)]
struct Terminal(BufWriter<StdoutLock<'static>>);

impl Write for Terminal {
    /// Every piece is a whole `str`.
    fn write(&mut self, piece: &[u8]) -> io::Result<usize> {
        let text = String::from_utf8_lossy(piece);
        self.0.write_all(escape_lines(&text).as_bytes())?;
        Ok(piece.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

#[derive(Debug)]
pub struct Output {
    stdout: Terminal,
    json: bool,
    pretty: bool,
    oneline: bool,
    in_batch: bool,
    progress: Progress,
}

impl Output {
    pub fn new(options: &Options) -> Self {
        Self {
            stdout: Terminal(BufWriter::new(io::stdout().lock())),
            json: options.json,
            pretty: options.pretty,
            oneline: options.oneline,
            in_batch: false,
            progress: Progress::Nothing,
        }
    }

    /// Here JSON takes exactly one line, even for a failure.
    pub fn for_batch(options: &Options) -> Self {
        Self {
            pretty: false,
            in_batch: true,
            ..Self::new(options)
        }
    }

    pub fn use_json(&mut self) {
        self.json = true;
    }

    /// Adds an item to the answer, which in JSON is an array.
    pub fn item(&mut self, fill: impl FnOnce(&mut Record)) -> Result {
        match self.record(fill) {
            Record::Text(text) => self.write_text(&text),
            Record::Json(object) => self.write_element(&object.into()),
        }
    }

    /// Writes the whole answer, which in JSON is one object.
    pub fn object(&mut self, fill: impl FnOnce(&mut Record)) -> Result {
        self.progress = Progress::Complete;
        match self.record(fill) {
            Record::Text(text) => self.write_text(&text),
            Record::Json(object) => {
                self.write_json(&object.into(), 0)?;
                Ok(writeln!(self.stdout)?)
            }
        }
    }

    /// Writes the next item of an answer that takes its time. In JSON each has a line of its own.
    pub fn event(&mut self, fill: impl FnOnce(&mut Record)) -> Result {
        match self.needs_one_line() {
            true => self.item(fill)?,
            false => self.object(fill)?,
        }
        Ok(self.stdout.flush()?)
    }

    /// Fails as a write would if the reader of a pipe has gone.
    pub fn check_reader(&self) -> Result {
        let stdout = io::stdout();
        let mut pipe = [PollFd::new(stdout.as_fd(), PollFlags::empty())];
        match poll(&mut pipe, PollTimeout::ZERO) {
            Ok(1..) => Err(io::Error::from(io::ErrorKind::BrokenPipe).into()),
            _ => Ok(()),
        }
    }

    /// Writes text that has no JSON form, unless a batch needs one.
    pub fn prose(&mut self, key: &str, text: &str) -> Result {
        self.json &= self.in_batch;
        self.object(|record| {
            record.text(text);
            record.json(key, text);
        })
    }

    pub fn needs_one_line(&self) -> bool {
        self.json && self.in_batch
    }

    /// Passes on a piece of what the RIB has laid out.
    pub fn verbatim(&mut self, text: &str) -> Result {
        if !self.needs_one_line() {
            self.progress = Progress::Complete;
            return Ok(self.stdout.write_all(text.as_bytes())?);
        }
        // JSON has no line break inside a string.
        for piece in text.split('\n').filter(|piece| !piece.is_empty()) {
            self.progress = Progress::InLine;
            self.stdout.write_all(piece.as_bytes())?;
        }
        Ok(())
    }

    /// Ends an answer that is no listing. If it is empty, only a batch needs a line for it.
    pub fn nothing_more(&mut self) -> Result {
        if !self.in_batch {
            self.progress = Progress::Complete;
        }
        Ok(())
    }

    /// Closes the answer of a command that ended with `result`, and passes that on.
    pub fn finish(mut self, result: Result) -> Result {
        match &result {
            Err(Error::Output(_)) => return result,
            Err(error) if self.json => {
                let failure = json!({"error": error.to_string(), "code": error.exit_code()});
                match self.progress {
                    Progress::Nothing if self.in_batch => writeln!(self.stdout, "{failure}")?,
                    Progress::InArray => self.write_element(&failure)?,
                    _ => {}
                }
            }
            Ok(()) if self.json && self.progress == Progress::Nothing => {
                write!(self.stdout, "[")?;
                self.progress = Progress::InArray;
            }
            _ => {}
        }
        if self.progress == Progress::InArray {
            writeln!(self.stdout, "{}]", if self.pretty { " " } else { "" })?;
        }
        if self.progress == Progress::InLine {
            writeln!(self.stdout)?;
        }
        self.stdout.flush()?;
        result
    }

    fn record(&self, fill: impl FnOnce(&mut Record)) -> Record {
        let mut record = Record::new(self.json);
        fill(&mut record);
        record
    }

    fn write_text(&mut self, text: &str) -> Result {
        match self.oneline {
            true => writeln!(self.stdout, "{}", text.replace('\n', "\\"))?,
            false => writeln!(self.stdout, "{text}")?,
        }
        Ok(())
    }

    fn write_element(&mut self, element: &Value) -> Result {
        let lead = match (self.progress, self.pretty) {
            (Progress::InArray, _) => ",",
            (_, true) => "[ ",
            (_, false) => "[",
        };
        self.progress = Progress::InArray;
        self.stdout.write_all(lead.as_bytes())?;
        Ok(self.write_json(element, 1)?)
    }

    /// Pretty JSON is laid out as by `ip -p`: a line for each key, and arrays run on.
    fn write_json(&mut self, value: &Value, depth: usize) -> io::Result<()> {
        match value {
            Value::Object(object) if self.pretty => {
                write!(self.stdout, "{{")?;
                for (position, (key, value)) in object.iter().enumerate() {
                    let comma = if position == 0 { "" } else { "," };
                    let (key, width) = (json!(key), (depth + 1) * INDENT);
                    write!(self.stdout, "{comma}\n{:width$}{key}: ", "")?;
                    self.write_json(value, depth + 1)?;
                }
                write!(self.stdout, "\n{:1$}}}", "", depth * INDENT)
            }
            Value::Array(elements) if self.pretty => {
                write!(self.stdout, "[")?;
                for (position, element) in elements.iter().enumerate() {
                    write!(self.stdout, "{}", if position == 0 { " " } else { "," })?;
                    self.write_json(element, depth + 1)?;
                }
                write!(self.stdout, " ]")
            }
            _ => self.stdout.write_all(&serde_json::to_vec(value)?),
        }
    }
}
