//! Cuts a byte stream into messages.
//!
//! A header is length (16 bits, header included), marker, version, VRF id and command (16 bits).
//! Version 6 has marker 254 and a 32-bit VRF id, version 3 marker 255 and a 16-bit one.

use crate::{FramingError, VrfId};

/// All that the 16-bit length allows.
pub const MAX_FRAME_LEN: usize = u16::MAX as usize;

pub(crate) const FRR_MARKER: u8 = 254;
pub(crate) const QUAGGA_MARKER: u8 = 255;

/// One message, its body not yet decoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    pub version: u8,
    pub vrf: VrfId,
    pub command: u16,
    pub body: &'a [u8],
}

impl<'a> Frame<'a> {
    /// The frame that `bytes` starts with and its length, or `None` until all of it is there.
    pub fn parse(bytes: &'a [u8]) -> Result<Option<(Self, usize)>, FramingError> {
        let Some(&[high, low, marker, version]) = bytes.first_chunk() else {
            return Ok(None);
        };
        let header_len = match (marker, version) {
            (FRR_MARKER, 6) => 10,
            (QUAGGA_MARKER, 3) => 8,
            (FRR_MARKER | QUAGGA_MARKER, other) if other != 3 && other != 6 => {
                return Err(FramingError::Version(other));
            }
            _ => return Err(FramingError::Marker(marker)),
        };
        let length = u16::from_be_bytes([high, low]);
        if usize::from(length) < header_len {
            return Err(FramingError::Length(length));
        }
        let Some(whole) = bytes.get(..length.into()) else {
            return Ok(None);
        };
        let (header, body) = whole.split_at(header_len);
        let (vrf, command) = header[4..].split_at(header_len - 6);
        let frame = Self {
            version,
            vrf: VrfId(vrf.iter().fold(0, |id, &byte| id << 8 | u32::from(byte))),
            command: u16::from_be_bytes([command[0], command[1]]),
            body,
        };
        Ok(Some((frame, whole.len())))
    }
}

/// Drained after each [`extend`](Self::extend), it holds at most one read and one partial frame.
#[derive(Debug, Default)]
pub struct FrameBuffer {
    bytes: Vec<u8>,
    consumed: usize,
}

impl FrameBuffer {
    pub fn extend(&mut self, bytes: &[u8]) {
        self.bytes.drain(..self.consumed);
        self.consumed = 0;
        self.bytes.extend_from_slice(bytes);
    }

    pub fn next_frame(&mut self) -> Result<Option<Frame<'_>>, FramingError> {
        let Some((frame, length)) = Frame::parse(&self.bytes[self.consumed..])? else {
            return Ok(None);
        };
        self.consumed += length;
        Ok(Some(frame))
    }

    /// Bytes not yet returned as a frame. At the end of a stream they are a message cut short.
    pub fn pending(&self) -> usize {
        self.bytes.len() - self.consumed
    }
}
