//! Configuration commands, from a file or an operator.
//!
//! As in vtysh, a line is tried in the current block and then at the top level, so neither
//! indentation nor `exit` is needed.

mod foreign;
mod global;
mod group;
mod interface;
mod mpls;
mod pbr;
mod prefix_list;
mod route_map;
mod srv6;
mod static_route;
mod unsupported;
mod vrf;

use std::collections::{BTreeMap, BTreeSet};

use holdfast_fpm::Family;

use self::foreign::Section;
use self::unsupported::Verdict;
use crate::decode::{decode, numbered_lines};
use crate::error::Parsed;
use crate::words::{Words, printable};
use crate::{Config, ConfigError, Warning};

pub(crate) use self::pbr::IP_PROTOCOLS;
pub(crate) use self::static_route::passes_for_keyword;

/// The block that an operator's commands have left open.
#[derive(Clone, Debug, Default)]
pub struct OpenBlock(Mode);

#[derive(Clone, Debug, Default)]
enum Mode {
    #[default]
    Top,
    Interface(String),
    LinkParams(String),
    Vrf(String),
    RouteMap(String, u16),
    Group(String),
    PbrMap(String, u16),
    Srv6(srv6::Level),
    Foreign(Section),
}

/// `Ok(false)` leaves the line to the enclosing mode.
type Handled = Parsed<bool>;

impl Config {
    /// Reads an `frr.conf`. `name` is for messages.
    pub fn parse(name: &str, bytes: &[u8]) -> Result<(Self, Vec<Warning>), ConfigError> {
        let (text, guess) = decode(name, bytes)?;
        let editor = Editor {
            file: Some(name),
            ..Editor::default()
        };
        let (config, mut warnings) = editor.run(&text, &mut OpenBlock::default())?;
        warnings.extend(guess);
        Ok((config, warnings))
    }

    /// A copy with an operator's commands applied: all of them, or else there is an error.
    pub fn edited(&self, lines: &str) -> Result<(Self, Vec<Warning>), ConfigError> {
        self.edited_in(&mut OpenBlock::default(), lines)
    }

    /// [`Self::edited`], going on from where earlier commands left off.
    pub fn edited_in(
        &self,
        block: &mut OpenBlock,
        lines: &str,
    ) -> Result<(Self, Vec<Warning>), ConfigError> {
        let editor = Editor {
            config: self.clone(),
            ..Editor::default()
        };
        editor.run(lines, block)
    }
}

#[derive(Default)]
struct Editor<'a> {
    config: Config,
    /// `None` for an operator's commands.
    file: Option<&'a str>,
    mode: Mode,
    line: usize,
    indent: usize,
    /// The indentation of the line that opened the block, and whether any line since was deeper.
    block_indent: usize,
    block_is_indented: bool,
    /// The line starts with `no`.
    no: bool,
    warnings: Vec<Warning>,
    /// A command that is ignored is reported once, however many interfaces have it.
    ignored: BTreeSet<&'static str>,
    /// Settings that a later `frr defaults` must leave alone.
    explicit_nht: BTreeSet<(String, Family)>,
    condition_lines: BTreeMap<(String, u16, String), usize>,
}

impl Editor<'_> {
    /// Starts in `block`, and on success leaves there the block that is open at the end.
    fn run(
        mut self,
        text: &str,
        block: &mut OpenBlock,
    ) -> Result<(Config, Vec<Warning>), ConfigError> {
        self.mode = block.0.clone();
        for (number, line) in numbered_lines(text) {
            let words = Words::new(line);
            if words.peek().is_none() {
                continue;
            }
            self.line = number;
            if line.contains('\0') {
                return Err(self.here("a NUL byte, which no saved file may hold".into()));
            }
            self.indent = line.chars().take_while(|c| c.is_whitespace()).count();
            self.block_is_indented |= self.indent > self.block_indent;
            if let Err(cause) = self.command(words) {
                return Err(self.here(format!("`{}`: {cause}", printable(line.trim()))));
            }
        }
        let checked = self
            .check_protocol_maps()
            .and_then(|()| pbr::check_rule_count(&self.config.routing.pbr))
            .and_then(|()| srv6::check_locators(&self.config.routing.srv6));
        checked.map_err(|cause| self.here(cause.0))?;
        srv6::drop_unused_segments(&mut self.config.routing);
        block.0 = self.mode;
        Ok((self.config, self.warnings))
    }

    fn command(&mut self, mut words: Words) -> Parsed {
        self.no = words.take("no");
        if self.in_foreign_section(words) || self.navigate(words)? || self.in_block(words)? {
            return Ok(());
        }
        self.mode = Mode::Top;
        self.global(words)
    }

    fn navigate(&mut self, mut words: Words) -> Handled {
        if words.take_from(4, "configure") {
            words.take_from(1, "terminal");
            self.mode = Mode::Top;
        } else if words.take_from(2, "exit") || words.take("quit") || words.take("exit-link-params")
        {
            self.mode = match &self.mode {
                Mode::LinkParams(name) => Mode::Interface(name.clone()),
                Mode::Srv6(level) => level.parent(),
                _ => Mode::Top,
            };
        } else if words.take_from(5, "exit-vrf") || words.take("end") {
            self.mode = Mode::Top;
        } else {
            return Ok(false);
        }
        words.end().map(|()| true)
    }

    fn in_block(&mut self, words: Words) -> Handled {
        match self.mode.clone() {
            Mode::Top | Mode::Foreign(_) => Ok(false),
            Mode::Interface(name) => self.in_interface(&name, words),
            Mode::LinkParams(name) => self.in_link_params(&name, words),
            Mode::Vrf(name) => self.in_vrf_block(&name, words),
            Mode::RouteMap(name, sequence) => self.in_route_map(&name, sequence, words),
            Mode::PbrMap(name, sequence) => self.in_pbr_map(&name, sequence, words),
            Mode::Srv6(level) => self.in_srv6(level, words),
            Mode::Group(name) => self.in_group(&name, words),
        }
    }

    /// Opens a block, or runs the rest of the line in it and stays outside.
    fn enter(&mut self, mode: Mode, mut rest: Words) -> Parsed {
        self.mode = mode;
        self.block_indent = self.indent;
        self.block_is_indented = false;
        if rest.peek().is_none() {
            return Ok(());
        }
        self.no |= rest.take("no");
        if !self.in_block(rest)? {
            return Err(format!("`{}` is no command of this block", rest.joined()).into());
        }
        self.mode = Mode::Top;
        Ok(())
    }

    /// The indentation says that the line is outside the block.
    fn is_dedented(&self) -> bool {
        self.block_is_indented && self.indent <= self.block_indent
    }

    /// Deals with a command that is known and not implemented.
    fn unsupported(&mut self, table: &[unsupported::Commands], words: Words) -> Handled {
        let Some((name, verdict)) = unsupported::find(table, words) else {
            return Ok(false);
        };
        match verdict {
            Verdict::Refused if !self.no => {
                let cause = "is not supported, and ignoring it would change routing";
                return Err(format!("`{name}` {cause}").into());
            }
            Verdict::Foreign | Verdict::Section if self.file.is_none() => {
                return Err(format!("`{name}` is not a command of the RIB").into());
            }
            Verdict::Section if !self.no => {
                self.enter(Mode::Foreign(Section::new(words)), Words::new(""))?;
            }
            Verdict::Ignored if self.ignored.insert(name) => {
                self.warn(format!("`{name}` is not supported, and is ignored"));
            }
            _ => {}
        }
        Ok(true)
    }

    /// Checks the outcome of a `no` command. A file may undo what it never did.
    fn removed(&mut self, found: bool, what: &str) -> Parsed {
        let cause = format!("there is no such {what}");
        match (found, self.file) {
            (true, _) => {}
            (false, Some(_)) => self.warn(cause),
            (false, None) => return Err(cause.into()),
        }
        Ok(())
    }

    /// The setting that the line gives, or `None` for its `no` form, which may repeat the value.
    fn setting<'w, T>(
        &self,
        mut words: Words<'w>,
        read: impl FnOnce(&mut Words<'w>) -> Parsed<T>,
    ) -> Parsed<Option<T>> {
        if self.no && words.peek().is_none() {
            return Ok(None);
        }
        let value = read(&mut words)?;
        words.end()?;
        Ok((!self.no).then_some(value))
    }

    fn description(&self, words: Words) -> Parsed<Option<String>> {
        self.setting(words, |words| words.text("a description"))
    }

    fn warn(&mut self, cause: String) {
        self.warnings.push(Warning(self.here(cause)));
    }

    fn here(&self, cause: String) -> ConfigError {
        ConfigError {
            file: self.file.map(Into::into),
            line: self.line,
            cause,
        }
    }
}

fn family_of(ip_word: &str) -> Family {
    match ip_word {
        "ip" => Family::Ipv4,
        _ => Family::Ipv6,
    }
}
