//! As much of AgentX's encoding (RFC 2741, sections 5 and 6) as a read-only sub-agent needs.

use std::net::Ipv4Addr;

use anyhow::{Context, Result, ensure};

pub const HEADER_SIZE: usize = 20;
const MAX_PAYLOAD: usize = 1 << 20;
const VERSION: u8 = 1;
const NON_DEFAULT_CONTEXT: u8 = 1 << 3;
const NETWORK_BYTE_ORDER: u8 = 1 << 4;

pub mod kind {
    pub const OPEN: u8 = 1;
    pub const CLOSE: u8 = 2;
    pub const REGISTER: u8 = 3;
    pub const GET: u8 = 5;
    pub const GET_NEXT: u8 = 6;
    pub const GET_BULK: u8 = 7;
    pub const TEST_SET: u8 = 8;
    pub const CLEANUP_SET: u8 = 11;
    pub const PING: u8 = 13;
    pub const RESPONSE: u8 = 18;
}

pub mod error {
    pub const NONE: u16 = 0;
    pub const NOT_WRITABLE: u16 = 17;
    pub const UNSUPPORTED_CONTEXT: u16 = 262;
    pub const DUPLICATE_REGISTRATION: u16 = 263;
    pub const PARSE: u16 = 266;
    pub const PROCESSING: u16 = 268;
}

pub type Oid = Vec<u32>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value {
    Integer(i32),
    Gauge(u32),
    Address(Ipv4Addr),
    ZeroDotZero,
    NoSuchObject,
    NoSuchInstance,
    EndOfMibView,
}

#[derive(Clone, Debug)]
pub struct Range {
    pub start: Oid,
    pub includes_start: bool,
    /// Is not included. Empty if there is no bound.
    pub end: Oid,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Header {
    pub kind: u8,
    flags: u8,
    pub session: u32,
    transaction: u32,
    packet: u32,
}

impl Header {
    pub fn new(kind: u8, session: u32, packet: u32) -> Self {
        Self {
            kind,
            session,
            packet,
            ..Self::default()
        }
    }

    /// With the length of the payload that follows.
    pub fn decode(bytes: &[u8; HEADER_SIZE]) -> Result<(Self, usize)> {
        let [version, kind, flags, ..] = *bytes;
        ensure!(version == VERSION, "the peer does not speak AgentX");
        let mut header = Self {
            kind,
            flags,
            ..Self::default()
        };
        let mut reader = header.reader(&bytes[4..]);
        (header.session, header.transaction) = (reader.u32()?, reader.u32()?);
        header.packet = reader.u32()?;
        let length = reader.u32()? as usize;
        ensure!(length <= MAX_PAYLOAD, "a PDU of {length} bytes is too long");
        Ok((header, length))
    }

    pub fn has_context(&self) -> bool {
        self.flags & NON_DEFAULT_CONTEXT != 0
    }

    pub fn reader<'a>(&self, bytes: &'a [u8]) -> Reader<'a> {
        let is_big_endian = self.flags & NETWORK_BYTE_ORDER != 0;
        Reader {
            bytes,
            is_big_endian,
        }
    }
}

pub struct Reader<'a> {
    bytes: &'a [u8],
    is_big_endian: bool,
}

impl Reader<'_> {
    fn take<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (first, rest) = (self.bytes.split_first_chunk()).context("a PDU is cut short")?;
        self.bytes = rest;
        Ok(*first)
    }

    pub fn u16(&mut self) -> Result<u16> {
        self.take().map(match self.is_big_endian {
            true => u16::from_be_bytes,
            false => u16::from_le_bytes,
        })
    }

    pub fn u32(&mut self) -> Result<u32> {
        self.take().map(match self.is_big_endian {
            true => u32::from_be_bytes,
            false => u32::from_le_bytes,
        })
    }

    fn oid(&mut self) -> Result<(Oid, bool)> {
        let [length, prefix, include, _] = self.take()?;
        let mut oid = match prefix {
            0 => Vec::new(),
            _ => vec![1, 3, 6, 1, prefix.into()],
        };
        for _ in 0..length {
            oid.push(self.u32()?);
        }
        ensure!(oid.len() <= 128, "an OID has more than 128 parts");
        Ok((oid, include != 0))
    }

    pub fn ranges(mut self) -> Result<Vec<Range>> {
        let mut ranges = Vec::new();
        while !self.bytes.is_empty() {
            let ((start, includes_start), (end, _)) = (self.oid()?, self.oid()?);
            ranges.push(Range {
                start,
                includes_start,
                end,
            });
        }
        Ok(ranges)
    }
}

/// A PDU that is being written, in network byte order.
struct Writer(Vec<u8>);

impl Writer {
    fn new(header: Header) -> Self {
        let mut writer = Self(vec![VERSION, header.kind, NETWORK_BYTE_ORDER, 0]);
        writer.words(&[header.session, header.transaction, header.packet, 0]);
        writer
    }

    fn words(&mut self, words: &[u32]) {
        self.0.extend(words.iter().flat_map(|it| it.to_be_bytes()));
    }

    fn halves(&mut self, first: u16, second: u16) {
        self.words(&[u32::from(first) << 16 | u32::from(second)]);
    }

    fn oid(&mut self, oid: &[u32]) {
        self.0.extend([oid.len() as u8, 0, 0, 0]);
        self.words(oid);
    }

    fn octets(&mut self, octets: &[u8]) {
        self.words(&[octets.len() as u32]);
        self.0.extend(octets);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
    }

    fn binding(&mut self, name: &[u32], value: Value) {
        let tag = match value {
            Value::Integer(_) => 2,
            Value::ZeroDotZero => 6,
            Value::Address(_) => 64,
            Value::Gauge(_) => 66,
            Value::NoSuchObject => 128,
            Value::NoSuchInstance => 129,
            Value::EndOfMibView => 130,
        };
        self.halves(tag, 0);
        self.oid(name);
        match value {
            Value::Integer(number) => self.words(&[number.cast_unsigned()]),
            Value::Gauge(number) => self.words(&[number]),
            Value::Address(address) => self.octets(&address.octets()),
            Value::ZeroDotZero => self.oid(&[0, 0]),
            Value::NoSuchObject | Value::NoSuchInstance | Value::EndOfMibView => {}
        }
    }

    fn finish(mut self) -> Vec<u8> {
        let length = (self.0.len() - HEADER_SIZE) as u32;
        self.0[HEADER_SIZE - 4..HEADER_SIZE].copy_from_slice(&length.to_be_bytes());
        self.0
    }
}

pub fn open(description: &str, timeout_seconds: u8) -> Vec<u8> {
    let mut writer = Writer::new(Header::new(kind::OPEN, 0, 1));
    writer.0.extend([timeout_seconds, 0, 0, 0]);
    writer.oid(&[]);
    writer.octets(description.as_bytes());
    writer.finish()
}

pub fn register(session: u32, packet: u32, subtree: &[u32], priority: u8) -> Vec<u8> {
    let mut writer = Writer::new(Header::new(kind::REGISTER, session, packet));
    writer.0.extend([0, priority, 0, 0]);
    writer.oid(subtree);
    writer.finish()
}

pub fn ping(session: u32, packet: u32) -> Vec<u8> {
    Writer::new(Header::new(kind::PING, session, packet)).finish()
}

pub fn response(request: Header, error: u16, bindings: &[(Oid, Value)]) -> Vec<u8> {
    let mut writer = Writer::new(Header {
        kind: kind::RESPONSE,
        ..request
    });
    // The uptime has a meaning only in the master's responses.
    writer.words(&[0]);
    writer.halves(error, (error == error::NOT_WRITABLE).into());
    for (name, value) in bindings {
        writer.binding(name, *value);
    }
    writer.finish()
}
