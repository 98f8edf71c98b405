//! Whole messages, header included.

use crate::{
    Cause, Command, DecodeError, Dialect, EncodeError, Event, Frame, MAX_FRAME_LEN, Request, VrfId,
    command::Opcode,
    frame::{FRR_MARKER, QUAGGA_MARKER},
    wire::{Reader, Writer},
};

/// Decodes and encodes one dialect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Codec {
    pub dialect: Dialect,
    /// The most paths in one event.
    ///
    /// FRR's daemons grow their buffer to any message, but copy the paths of a next-hop update
    /// into an array without checking their number. The array's size is set when FRR is built
    /// (`--enable-multipath`), and no message tells it.
    pub max_paths: usize,
}

impl Codec {
    /// What Debian's builds of FRR hold.
    pub const DEFAULT_MAX_PATHS: usize = 256;

    pub fn new(dialect: Dialect) -> Self {
        Self {
            dialect,
            max_paths: Self::DEFAULT_MAX_PATHS,
        }
    }

    pub fn with_max_paths(self, max_paths: usize) -> Self {
        Self { max_paths, ..self }
    }

    pub fn decode_request(&self, frame: &Frame<'_>) -> Result<Request, DecodeError> {
        let unknown = || Request::Unknown {
            command: frame.command,
            body: frame.body.to_vec(),
        };
        Ok(self.decode(frame, Request::read)?.unwrap_or_else(unknown))
    }

    pub fn decode_event(&self, frame: &Frame<'_>) -> Result<Event, DecodeError> {
        let unknown = || Event::Unknown {
            command: frame.command,
            body: frame.body.to_vec(),
        };
        Ok(self.decode(frame, Event::read)?.unwrap_or_else(unknown))
    }

    /// Appends a request to `out`. One that does not fit is an error; no path is ever left out.
    pub fn encode_request(
        &self,
        vrf: VrfId,
        request: &Request,
        out: &mut Vec<u8>,
    ) -> Result<(), EncodeError> {
        self.encode(vrf, None, out, |w| request.write(w)).map(drop)
    }

    /// Appends an event to `out`, and returns how many paths it left out.
    ///
    /// Paths are kept from the front, up to [`max_paths`](Self::max_paths), to what the frame
    /// holds, and to 255 where the count has 8 bits (Quagga, and FRR 8.4's next-hop update).
    pub fn encode_event(
        &self,
        vrf: VrfId,
        event: &Event,
        out: &mut Vec<u8>,
    ) -> Result<usize, EncodeError> {
        self.encode(vrf, Some(self.max_paths), out, |w| event.write(w))
    }

    fn decode<T>(
        &self,
        frame: &Frame<'_>,
        read: fn(Command, &mut Reader<'_>) -> Result<Option<T>, Cause>,
    ) -> Result<Option<T>, DecodeError> {
        let dialect = self.dialect;
        if frame.version != dialect.version() {
            return Err(DecodeError::Version {
                version: frame.version,
                dialect,
            });
        }
        let Some(command) = Command::from_number(frame.command, dialect) else {
            return Ok(None);
        };
        let mut r = Reader {
            dialect,
            rest: frame.body,
        };
        let cause = match read(command, &mut r) {
            // Surplus bytes mean another release's layout, whose fields would be misread.
            Ok(Some(_)) if !r.rest.is_empty() => Cause::LeftOver(r.rest.len()),
            Ok(message) => return Ok(message),
            Err(cause) => cause,
        };
        let offset = frame.body.len() - r.rest.len();
        Err(DecodeError::Malformed {
            command,
            dialect,
            offset,
            cause,
        })
    }

    fn encode(
        &self,
        vrf: VrfId,
        path_limit: Option<usize>,
        out: &mut Vec<u8>,
        write: impl FnOnce(&mut Writer<'_>) -> Opcode,
    ) -> Result<usize, EncodeError> {
        let (dialect, start) = (self.dialect, out.len());
        let mut w = Writer {
            dialect,
            out,
            start,
            path_limit,
            cut: 0,
            error: None,
        };
        w.put(&0u16);
        if dialect == Dialect::Quagga {
            w.require(vrf.0 <= u16::MAX.into(), "a VRF id above 65535");
            w.put(&[QUAGGA_MARKER, dialect.version()])
                .put(&(vrf.0 as u16));
        } else {
            w.put(&[FRR_MARKER, dialect.version()]).put(&vrf);
        }
        let command_at = w.out.len();
        w.put(&0u16);
        let number = match write(&mut w) {
            Opcode::Raw(number) => number,
            Opcode::Known(command) => command.number(dialect).unwrap_or_else(|| {
                w.error = Some(EncodeError::NoCommand { command, dialect });
                0
            }),
        };
        let length = w.out.len() - start;
        w.limit("bytes of a message", length, MAX_FRAME_LEN);
        if let Some(error) = w.error {
            w.out.truncate(start);
            return Err(error);
        }
        w.out[start..][..2].copy_from_slice(&(length as u16).to_be_bytes());
        w.out[command_at..][..2].copy_from_slice(&number.to_be_bytes());
        Ok(w.cut)
    }
}
