//! Telling the kinds of command apart.

use crate::error::Parsed;
use crate::words::{Words, is_blank};
use crate::{CommandError, Show};

#[derive(Debug)]
pub enum Command {
    /// Call `show.next_chunk(&rib, &config, &extras, &mut text)` until it returns `Ok(false)`.
    /// Each call appends to `text`, the last included, and `Err(CommandError)` ends the show.
    Show(Show),
    Clear(Clear),
    /// Lines for [`Config::edited`](crate::Config::edited), which checks them.
    Configure(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Clear {
    /// `clear zebra fpm stats`.
    FpmStats,
    /// `clear fpm counters`.
    FpmCounters,
}

impl Command {
    pub fn parse(line: &str) -> Result<Self, CommandError> {
        let mut words = Words::new(line);
        words.take("do");
        // `sh` alone, or `shut`, is an interface's `shutdown`.
        if words.has_two() && words.take_from(2, "show") || words.take_from(3, "show") {
            Ok(Self::Show(Show::parse(&mut words)?))
        } else if words.take_from(2, "clear") {
            Ok(Self::Clear(Clear::parse(&mut words)?))
        } else {
            Ok(Self::Configure(line.into()))
        }
    }

    /// One command a line. Neighbouring configuration lines become one command, and share a mode.
    pub fn parse_all(text: &str) -> Result<Vec<Self>, CommandError> {
        let mut commands = Vec::new();
        for line in text.split(['\n', '\r']).filter(|line| !is_blank(line)) {
            match (Self::parse(line)?, commands.last_mut()) {
                (Self::Configure(line), Some(Self::Configure(lines))) => {
                    lines.push('\n');
                    lines.push_str(&line);
                }
                (command, _) => commands.push(command),
            }
        }
        Ok(commands)
    }
}

impl Clear {
    fn parse(words: &mut Words) -> Parsed<Self> {
        let (clear, rest) = match words.keyword(&["zebra", "fpm"])? {
            "zebra" => (Self::FpmStats, &["fpm", "stats"][..]),
            _ => (Self::FpmCounters, &["counters"][..]),
        };
        for word in rest {
            words.expect(word)?;
        }
        words.end().map(|()| clear)
    }
}
