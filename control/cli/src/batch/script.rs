//! Reading the commands of a batch.

use std::io::{self, BufRead, BufReader, Read};

use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

/// Keeps a file that is no batch from filling memory.
const MAX_COMMAND_LEN: usize = 64 * 1024;

/// The pipeline empties before each read, so reads should be rare.
const READ_LEN: usize = 1 << 20;

/// The text of a batch, in whatever encoding and line endings an editor or shell gave it.
pub struct Script<'a> {
    text: BufReader<Box<dyn Read + 'a>>,
    pub line_number: usize,
}

impl<'a> Script<'a> {
    pub fn new(source: impl Read + 'a) -> io::Result<Self> {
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
    pub fn has_command_ready(&self) -> bool {
        let mut buffered = self.text.buffer().iter();
        buffered.find(|byte| matches!(byte, b'\n' | b'\\')) == Some(&b'\n')
    }

    /// The next line, joined with those that a backslash continues it on.
    pub fn next_command(&mut self) -> io::Result<Option<String>> {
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
