//! What can be wrong with a stream, a frame or a message.

use thiserror::Error;

/// The stream has lost its frame boundaries, so nothing after this point can be trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Error)]
#[non_exhaustive]
pub enum FramingError {
    #[error("FPM version {0} in a frame header, where 1 was expected")]
    Version(u8),
    #[error("frame length {0} is shorter than the 4-byte FPM header")]
    Length(u16),
}

/// One frame is damaged. The frames after it are still readable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Error)]
#[non_exhaustive]
pub enum DecodeError {
    #[error("frame type {0} is neither netlink (1) nor protobuf (2)")]
    FrameType(u8),
    #[error("{0} is cut short or overruns what holds it")]
    Truncated(&'static str),
    #[error("{attribute} cannot be {length} bytes long")]
    AttributeLength {
        attribute: &'static str,
        length: usize,
    },
    #[error("prefix length {0} is too long for the address family")]
    PrefixLength(u8),
    #[error("{0} is missing")]
    Missing(&'static str),
    #[error("{0}")]
    Invalid(&'static str),
}

impl DecodeError {
    /// Every value of [`Self::cause`].
    pub const CAUSES: &[&str] = &[
        "frame_type",
        "truncated",
        "attribute_length",
        "prefix_length",
        "missing_attribute",
        "invalid_value",
    ];

    /// A fixed name for counters.
    pub fn cause(&self) -> &'static str {
        Self::CAUSES[match self {
            Self::FrameType(_) => 0,
            Self::Truncated(_) => 1,
            Self::AttributeLength { .. } => 2,
            Self::PrefixLength(_) => 3,
            Self::Missing(_) => 4,
            Self::Invalid(_) => 5,
        }]
    }
}

/// A message has no form on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Error)]
#[non_exhaustive]
pub enum EncodeError {
    #[error("{0} bytes do not fit a frame or attribute, which holds 65,535")]
    TooLong(usize),
    #[error("weight {0} does not fit its field; weights above 255 need a next-hop group")]
    Weight(u16),
    #[error("{0}")]
    Invalid(&'static str),
}
