//! What is wrong with a command, and where.

use std::fmt;

/// Why one command was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct CommandError(pub String);

impl From<String> for CommandError {
    fn from(cause: String) -> Self {
        Self(cause)
    }
}

impl From<&str> for CommandError {
    fn from(cause: &str) -> Self {
        Self(cause.into())
    }
}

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
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Warning(pub ConfigError);

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
