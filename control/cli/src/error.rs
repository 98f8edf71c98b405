//! Failures, with the exit codes that `ip` gives them.

use std::fmt::Display;
use std::io::{self, Write};

use holdfast_api::{ClientError, FailureKind};
use holdfast_service::text::{escape, escape_lines};
use thiserror::Error;

pub type Result<T = (), E = Error> = std::result::Result<T, E>;

#[derive(Debug, Error)]
pub enum Error {
    /// The words are not in the grammar.
    #[error("{0}")]
    Usage(String),
    /// An address, device or file cannot be used.
    #[error("{0}")]
    Input(String),
    /// What `ip` would hear from the kernel.
    #[error("{0}")]
    Refused(String),
    #[error("Error: {0}")]
    Daemon(#[from] ClientError),
    /// The RIB's refusals take the forms above.
    #[error("Error: {0}")]
    Rib(#[from] holdfast_rib_api::ClientError),
    #[error("Error: cannot write the output: {0}")]
    Output(#[from] io::Error),
    /// A batch has already printed what failed.
    #[error("a command of the batch failed")]
    Batch,
}

impl Error {
    pub fn wrong(argument: &str, why: &str) -> Self {
        let argument = escape(argument);
        Self::Usage(format!("Error: argument \"{argument}\" is wrong: {why}"))
    }

    pub fn unknown_verb(verb: &str, object: &str) -> Self {
        Self::Usage(format!(
            "Command \"{verb}\" is unknown, try \"holdfast {object} help\"."
        ))
    }

    pub fn input(why: impl Display) -> Self {
        Self::Input(format!("Error: {why}."))
    }

    pub fn refused(why: impl Display) -> Self {
        Self::Refused(format!("Error: {why}."))
    }

    /// For what `ip` has and we lack.
    pub fn unsupported(words: &str) -> Self {
        Self::refused(format!("Holdfast does not support \"{words}\""))
    }

    /// For the verbs of `ip` that would change links or neighbours.
    pub fn only_from_linux(object: &str, verb: &str) -> Self {
        let remedy = format!("Use \"ip {object} {verb}\"");
        Self::refused(format!("the dataplane follows Linux here. {remedy}"))
    }

    /// The line that `ip` prints for a bare errno. Scripts match on it.
    pub fn errno(text: &str) -> Self {
        Self::Refused(format!("RTNETLINK answers: {text}"))
    }

    pub fn no_device(name: &str) -> Self {
        Self::Input(format!("Cannot find device \"{}\"", escape(name)))
    }

    pub fn unwritable(name: &str, error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::Output(error),
            _ => Self::Input(format!("Cannot write \"{name}\": {error}")),
        }
    }

    /// Why the daemon turned the request down, if it did.
    pub fn failure(&self) -> Option<FailureKind> {
        match self {
            Self::Daemon(ClientError::Failed(failure)) => Some(failure.kind),
            _ => None,
        }
    }

    /// Rewords the daemon's complaint about the device that a request named.
    pub fn naming_device(self, name: Option<&str>) -> Self {
        match (self.failure(), name) {
            (Some(FailureKind::NoSuchDevice), Some(name)) => Self::no_device(name),
            _ => self,
        }
    }

    /// The reader has all that it wanted, as with `| head`.
    fn is_closed_pipe(&self) -> bool {
        matches!(self, Self::Output(error) if error.kind() == io::ErrorKind::BrokenPipe)
    }

    pub fn exit_code(&self) -> u8 {
        match self {
            _ if self.is_closed_pipe() => 0,
            Self::Usage(_) => 255,
            Self::Input(_) | Self::Output(_) | Self::Batch => 1,
            Self::Daemon(ClientError::Connect { .. }) => 1,
            Self::Rib(holdfast_rib_api::ClientError::Connect { .. }) => 1,
            Self::Refused(_) | Self::Daemon(_) | Self::Rib(_) => 2,
        }
    }

    pub fn report(&self) {
        if !self.is_closed_pipe() && !matches!(self, Self::Batch) {
            complain(self);
        }
    }
}

/// Unlike `eprintln!`, this does not panic if standard error is closed.
pub fn complain(message: impl Display) {
    let _ = writeln!(io::stderr(), "{}", escape_lines(&message.to_string()));
}
