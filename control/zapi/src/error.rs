//! What can be wrong with a stream, a message or a value to be sent.

use thiserror::Error;

use crate::{Command, Dialect, RouteType};

/// The stream cannot be cut into frames, so the connection is beyond repair.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Error)]
#[non_exhaustive]
pub enum FramingError {
    #[error("ZAPI version {0} is not supported, only versions 3 and 6 are")]
    Version(u8),
    #[error("not a ZAPI header: the marker is {0}")]
    Marker(u8),
    #[error("a length of {0} bytes does not cover the header")]
    Length(u16),
}

#[derive(Clone, Debug, PartialEq, Eq, Error)]
#[non_exhaustive]
pub enum DecodeError {
    #[error("a ZAPI version {version} message on a connection that speaks {dialect}")]
    Version { version: u8, dialect: Dialect },
    #[error("malformed {command} ({dialect}) at byte {offset} of the body: {cause}")]
    Malformed {
        command: Command,
        dialect: Dialect,
        offset: usize,
        cause: Cause,
    },
}

/// Why a message is malformed.
#[derive(Clone, Debug, PartialEq, Eq, Error)]
#[non_exhaustive]
pub enum Cause {
    #[error("it ends {0} bytes short of the next field's end")]
    Truncated(usize),
    #[error("{0} bytes are left over")]
    LeftOver(usize),
    #[error("{value} is not a valid {field}")]
    Invalid { field: &'static str, value: u64 },
    #[error("a name is not UTF-8")]
    Name,
}

impl Cause {
    pub(crate) fn invalid(field: &'static str, value: impl Into<u64>) -> Self {
        Self::Invalid {
            field,
            value: value.into(),
        }
    }
}

/// Nothing was written.
#[derive(Clone, Debug, PartialEq, Eq, Error)]
#[non_exhaustive]
pub enum EncodeError {
    /// A server leaves such an event out.
    #[error("{dialect} has no {command}")]
    NoCommand { command: Command, dialect: Dialect },
    #[error("{dialect} has no route type {route_type}")]
    NoRouteType {
        route_type: RouteType,
        dialect: Dialect,
    },
    #[error("the message cannot carry {0}")]
    Unrepresentable(&'static str),
    #[error("{count} {what} exceed the limit of {limit}")]
    TooMany {
        what: &'static str,
        count: usize,
        limit: usize,
    },
}
