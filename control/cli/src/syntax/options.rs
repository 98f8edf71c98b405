//! The options that come before the object.
//!
//! They are read here and not by clap, which has no long options with one dash and any prefix.

use std::path::PathBuf;

use holdfast_api::DEFAULT_RUN_DIR;
use holdfast_fpm::Family;
use smart_default::SmartDefault;

use super::names;
use super::words::{Words, abbreviates};
use crate::error::{Error, Result};

#[derive(Clone, Debug, SmartDefault)]
pub struct Options {
    #[default(DEFAULT_RUN_DIR.into())]
    pub run_dir: PathBuf,
    pub family: Option<Family>,
    /// In place of a family: `route` means the label routes.
    pub mpls: bool,
    pub json: bool,
    pub pretty: bool,
    pub oneline: bool,
    pub statistics: bool,
    pub details: bool,
    /// A batch goes on after a failure.
    pub force: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Action<'a> {
    Command,
    Batch(&'a str),
    Help,
    Version,
}

impl Options {
    /// Takes the leading options from `words`.
    pub fn parse<'a>(&mut self, words: &mut Words<'a>) -> Result<Action<'a>> {
        let mut action = Action::Command;
        while let Some(word) = words.peek().filter(|word| word.starts_with('-')) {
            words.next();
            if word == "--" {
                break;
            }
            let option = word.strip_prefix("--").unwrap_or(&word[1..]);
            let is = |name| abbreviates(option, name);
            match option {
                "4" => self.family = Some(Family::Ipv4),
                "6" => self.family = Some(Family::Ipv6),
                "M" => self.mpls = true,
                _ if is("family") && words.take_if("mpls") => self.mpls = true,
                "run-dir" => self.run_dir = words.value()?.into(),
                _ if is("family") => {
                    let family = words.parsed("invalid protocol family", names::family_named)?;
                    self.family = Some(family);
                }
                _ if is("stats") || is("statistics") => self.statistics = true,
                _ if is("details") => self.details = true,
                _ if is("oneline") => self.oneline = true,
                _ if is("json") => self.json = true,
                _ if is("pretty") => self.pretty = true,
                _ if is("force") => self.force = true,
                _ if is("batch") => action = Action::Batch(words.value()?),
                _ if is("help") => return Ok(Action::Help),
                _ if is("Version") || is("version") => return Ok(Action::Version),
                _ => match option.split_once('=') {
                    Some(("run-dir", dir)) => self.run_dir = dir.into(),
                    Some(("batch", file)) => action = Action::Batch(file),
                    _ => {
                        let hint = "try \"holdfast -help\"";
                        return Err(Error::Usage(format!(
                            "Option \"{word}\" is unknown, {hint}."
                        )));
                    }
                },
            }
        }
        Ok(action)
    }
}
