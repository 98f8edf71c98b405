//! Runs commands from a file or standard input, each as soon as its line is complete.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};

use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::daemon::Daemon;
use crate::error::{Error, Result, complain};
use crate::options::Options;
use crate::output::Output;
use crate::words::Words;

/// Keeps a file that is no batch from filling memory.
const MAX_COMMAND_LEN: usize = 64 * 1024;

pub fn run(name: &str, options: &Options, daemon: &mut Daemon) -> Result {
    let unreadable =
        |error| Error::Input(format!("Cannot open file \"{name}\" for reading: {error}"));
    let source: Box<dyn Read> = match name {
        "-" => Box::new(io::stdin()),
        path => Box::new(File::open(path).map_err(unreadable)?),
    };
    let mut script = Script::new(source).map_err(unreadable)?;
    let mut outcome = Ok(());
    while let Some(line) = script.next_command().map_err(|error| {
        Error::Input(format!(
            "Cannot read {name}:{}: {error}",
            script.line_number
        ))
    })? {
        match run_line(&line, options, daemon) {
            Ok(()) => {}
            Err(error @ Error::Output(_)) => return Err(error),
            Err(error) => {
                error.report();
                complain(format_args!("Command failed {name}:{}", script.line_number));
                outcome = Err(Error::Batch);
                if !options.force {
                    break;
                }
            }
        }
    }
    outcome
}

/// A line may start with options of its own, such as `-6`.
fn run_line(line: &str, batch: &Options, daemon: &mut Daemon) -> Result {
    let Some(arguments) = shlex::split(line) else {
        let error = Error::Usage("Error: a quoted string has no end.".into());
        return Output::for_batch(batch).finish(Err(error));
    };
    if arguments.is_empty() {
        return Ok(());
    }
    let mut words = Words::new(&arguments, None);
    let mut options = batch.clone();
    let action = options.parse(&mut words);
    let mut output = Output::for_batch(&options);
    let result = action.and_then(|action| match options.run_dir == batch.run_dir {
        true => crate::execute(action, words, &options, daemon, &mut output),
        false => Err(Error::wrong("--run-dir", "a batch talks to one daemon")),
    });
    output.finish(result)
}

/// The text of a batch, in whatever encoding and line endings an editor or shell gave it.
struct Script<'a> {
    text: Box<dyn BufRead + 'a>,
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
            .build(source);
        Ok(Self {
            text: Box::new(BufReader::new(decoded)),
            line_number: 0,
        })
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
