//! What is wrong with a command, and where.

use std::fmt;

use derive_more::{Display, From};

/// Why one command was refused.
#[derive(Clone, Debug, PartialEq, Eq, From, thiserror::Error)]
#[error("{0}")]
#[from(String, &str)]
pub struct CommandError(pub String);

pub(crate) type Parsed<T = ()> = Result<T, CommandError>;

/// Displays as `FILE:LINE: CAUSE`, or as the cause alone for an operator's command.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct ConfigError {
    pub file: Option<String>,
    /// From 1.
    pub line: usize,
    pub cause: String,
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(file) = &self.file {
            write!(f, "{file}:{}: ", self.line)?;
        }
        f.write_str(&self.cause)
    }
}

/// A line that was accepted and may not do what its author expects.
#[derive(Clone, Debug, PartialEq, Eq, Display)]
pub struct Warning(pub ConfigError);
