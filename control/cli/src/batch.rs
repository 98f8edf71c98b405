//! Runs commands from a file or standard input, each as soon as its line is complete.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};

use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use holdfast_rib_api::PIPELINE_DEPTH;

use crate::daemon::Daemon;
use crate::error::{Error, Result, complain};
use crate::options::{Action, Options};
use crate::output::Output;
use crate::pipeline::{Pipeline, Sent};
use crate::rib::Rib;
use crate::words::Words;
use crate::{Context, route};

/// Keeps a file that is no batch from filling memory.
const MAX_COMMAND_LEN: usize = 64 * 1024;
/// The pipeline empties before each read, so reads should be rare.
const READ_LEN: usize = 1 << 20;

pub fn run(name: &str, options: &Options, daemon: &mut Daemon, rib: &mut Rib) -> Result {
    let unreadable =
        |error| Error::Input(format!("Cannot open file \"{name}\" for reading: {error}"));
    let source: Box<dyn Read> = match name {
        "-" => Box::new(io::stdin()),
        path => Box::new(File::open(path).map_err(unreadable)?),
    };
    let mut script = Script::new(source).map_err(unreadable)?;
    let mut batch = Batch {
        name,
        options,
        daemon,
        rib,
        pipeline: Pipeline::default(),
        outcome: Ok(()),
    };
    loop {
        if !script.has_command_ready() {
            batch.collect(0)?;
        }
        match script.next_command() {
            Ok(Some(line)) => batch.run_line(&line, script.line_number)?,
            Ok(None) => return batch.collect(0).and(batch.outcome),
            Err(error) => {
                batch.collect(0)?;
                let line = script.line_number;
                return Err(Error::Input(format!("Cannot read {name}:{line}: {error}")));
            }
        }
    }
}

/// An error from any of its methods ends the batch.
struct Batch<'a> {
    name: &'a str,
    options: &'a Options,
    daemon: &'a mut Daemon,
    rib: &'a mut Rib,
    pipeline: Pipeline,
    outcome: Result,
}

impl Batch<'_> {
    /// A line may start with options of its own, such as `-6`.
    fn run_line(&mut self, line: &str, line_number: usize) -> Result {
        let Some(arguments) = shlex::split(line) else {
            let error = Error::Usage("Error: a quoted string has no end.".into());
            return self.fail(line_number, self.options.json, error);
        };
        if arguments.is_empty() {
            return Ok(());
        }
        let mut words = Words::new(&arguments, None);
        let mut options = self.options.clone();
        let action = match options.parse(&mut words) {
            Ok(_) if options.run_dir.as_os_str() != self.options.run_dir.as_os_str() => {
                let error = Error::wrong("--run-dir", "a batch talks to one daemon");
                return self.fail(line_number, options.json, error);
            }
            Ok(action) => action,
            Err(error) => return self.fail(line_number, options.json, error),
        };
        if let Action::Command = action
            && let Some(request) = route::as_change(words.clone().with_family(options.family))
            && Pipeline::admits(&request, self.options.force)
        {
            return self.send_ahead(Sent {
                line_number,
                json: options.json,
                request,
            });
        }
        self.collect(0)?;
        let mut output = Output::for_batch(&options);
        let context = Context {
            options: &options,
            daemon: self.daemon,
            rib: self.rib,
            output: &mut output,
        };
        let result = crate::execute(action, words, context);
        self.conclude(line_number, output.finish(result))
    }

    fn send_ahead(&mut self, change: Sent) -> Result {
        if self.pipeline.is_full() {
            // The other half keeps the RIB busy meanwhile.
            self.collect(PIPELINE_DEPTH / 2)?;
        }
        let (line_number, json) = (change.line_number, change.json);
        let begun = self.rib.begin_change(self.daemon);
        match begun.and_then(|()| self.pipeline.send(change, self.rib)) {
            Ok(()) => Ok(()),
            Err(error) => self.fail(line_number, json, error),
        }
    }

    /// Reports on the oldest changes, until only `keep` are unanswered.
    fn collect(&mut self, mut keep: usize) -> Result {
        while let Some((change, outcome)) = self.pipeline.next_outcome(keep, self.rib) {
            if let Err(Error::Rib(_)) = outcome {
                // The rest went with the connection, and must not take the next one's answers.
                keep = 0;
            }
            self.answer(change.line_number, change.json, outcome)?;
        }
        Ok(())
    }

    /// Reports a line that could not be run, after those before it.
    fn fail(&mut self, line_number: usize, json: bool, error: Error) -> Result {
        self.collect(0)?;
        self.answer(line_number, json, Err(error))
    }

    /// For a command whose whole answer is its outcome.
    fn answer(&mut self, line_number: usize, json: bool, mut outcome: Result) -> Result {
        if json {
            let options = Options {
                json,
                ..self.options.clone()
            };
            outcome = Output::for_batch(&options).finish(outcome);
        }
        self.conclude(line_number, outcome)
    }

    fn conclude(&mut self, line_number: usize, result: Result) -> Result {
        match result {
            Ok(()) | Err(Error::Output(_)) => result,
            Err(error) => {
                error.report();
                complain(format_args!("Command failed {}:{line_number}", self.name));
                self.outcome = Err(Error::Batch);
                match self.options.force {
                    true => Ok(()),
                    false => self.pipeline.take_back(self.rib).and(Err(Error::Batch)),
                }
            }
        }
    }
}

/// The text of a batch, in whatever encoding and line endings an editor or shell gave it.
struct Script<'a> {
    text: BufReader<Box<dyn Read + 'a>>,
    line_number: usize,
}

impl<'a> Script<'a> {
    fn new(source: impl Read + 'a) -> io::Result<Self> {
        let mut source = BufReader::new(source);
        // Without a byte order mark, UTF-16 shows in the zero half of its first character.
        let encoding = match source.fill_buf()? {
            [0, _, ..] => UTF_16BE,
            [_, 0, ..] => UTF_16LE,
            _ => UTF_8,
        };
        let decoded = DecodeReaderBytesBuilder::new()
            .encoding(Some(encoding))
            .bom_override(true)
            .build_with_buffer(source, vec![0; READ_LEN])?;
        Ok(Self {
            text: BufReader::with_capacity(READ_LEN, Box::new(decoded)),
            line_number: 0,
        })
    }

    /// Whether the next command can be had without waiting for its writer.
    fn has_command_ready(&self) -> bool {
        let mut buffered = self.text.buffer().iter();
        buffered.find(|byte| matches!(byte, b'\n' | b'\\')) == Some(&b'\n')
    }

    /// The next line, joined with those that a backslash continues it on.
    fn next_command(&mut self) -> io::Result<Option<String>> {
        let mut command = String::new();
        loop {
            let mut line = String::new();
            let mut limited = self.text.by_ref().take(MAX_COMMAND_LEN as u64 + 1);
            if limited.read_line(&mut line)? == 0 {
                return Ok(Some(command).filter(|command| !command.is_empty()));
            }
            self.line_number += 1;
            if command.len() + line.len() > MAX_COMMAND_LEN {
                return Err(io::Error::other("the line is too long to be a command"));
            }
            // Files that were joined end to end have marks in the middle.
            let line = line.trim_start_matches('\u{feff}');
            let line = line.split('#').next().unwrap_or_default().trim_end();
            match line.strip_suffix('\\') {
                Some(start) => command.push_str(start),
                None => return Ok(Some(command + line)),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "# café\r\nroute get \\\r\n192.0.2.1 # why\r\n\r\nstatus";

    fn commands(bytes: &[u8]) -> io::Result<Vec<String>> {
        let mut script = Script::new(bytes)?;
        std::iter::from_fn(|| script.next_command().transpose()).collect()
    }

    #[test]
    fn every_encoding_gives_the_same_commands() {
        let expected = ["", "route get 192.0.2.1", "", "status"];
        for text in [TEXT.to_owned(), format!("\u{feff}{TEXT}")] {
            let units = || text.encode_utf16();
            let little: Vec<u8> = units().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = units().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &little, &big] {
                assert_eq!(commands(bytes).unwrap(), expected);
            }
        }
        assert_eq!(commands(b"# caf\xe9\nstatus\n").unwrap(), ["", "status"]);
    }

    #[test]
    fn an_endless_line_is_an_error() {
        let mut script = Script::new(io::repeat(b'x')).unwrap();
        assert!(script.next_command().is_err());
    }
}
