//! FPM framing: version, type and a big-endian length that includes the header.

use crate::{EncodeError, FramingError};

/// The TCP port that zebra connects to unless told otherwise.
pub const DEFAULT_PORT: u16 = 2620;
/// The longest frame, header included.
pub const MAX_FRAME_LEN: usize = u16::MAX as usize;

const HEADER_LEN: usize = 4;
const VERSION: u8 = 1;

/// One whole frame, whose messages are a single atomic change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    /// [`Frame::NETLINK`] or [`Frame::PROTOBUF`].
    pub kind: u8,
    pub payload: &'a [u8],
}

impl Frame<'_> {
    pub const NETLINK: u8 = 1;
    pub const PROTOBUF: u8 = 2;

    /// Appends the frame, with its header, to `stream`.
    pub fn write(&self, stream: &mut Vec<u8>) -> Result<(), EncodeError> {
        let length = HEADER_LEN + self.payload.len();
        let length = u16::try_from(length).map_err(|_| EncodeError::TooLong(length))?;
        stream.extend([VERSION, self.kind]);
        stream.extend(length.to_be_bytes());
        stream.extend_from_slice(self.payload);
        Ok(())
    }
}

/// Reassembles frames from a byte stream that is split anywhere.
#[derive(Debug, Default)]
pub struct FrameBuffer {
    bytes: Vec<u8>,
    consumed: usize,
}

impl FrameBuffer {
    /// Adds the next bytes of the stream.
    pub fn extend(&mut self, bytes: &[u8]) {
        self.bytes.drain(..self.consumed);
        self.consumed = 0;
        self.bytes.extend_from_slice(bytes);
    }

    /// Takes the next frame, if all of it has arrived. An error repeats on every later call.
    pub fn next_frame(&mut self) -> Result<Option<Frame<'_>>, FramingError> {
        let rest = &self.bytes[self.consumed..];
        let Some(&[version, kind, high, low]) = rest.first_chunk() else {
            return Ok(None);
        };
        if version != VERSION {
            return Err(FramingError::Version(version));
        }
        let length = u16::from_be_bytes([high, low]);
        if usize::from(length) < HEADER_LEN {
            return Err(FramingError::Length(length));
        }
        let Some(payload) = rest.get(HEADER_LEN..length.into()) else {
            return Ok(None);
        };
        self.consumed += usize::from(length);
        Ok(Some(Frame { kind, payload }))
    }

    /// What [`Self::pending`] counts.
    pub fn pending_bytes(&self) -> &[u8] {
        &self.bytes[self.consumed..]
    }

    /// The bytes that no frame has taken yet. At the end of a stream they are a cut-off frame.
    pub fn pending(&self) -> usize {
        self.bytes.len() - self.consumed
    }
}
