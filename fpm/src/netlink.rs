//! Netlink's length-prefixed records, read in place and written in the host's byte order.

use std::net::IpAddr;

use crate::{DecodeError, EncodeError, Family};

pub const MESSAGE_HEADER_LEN: usize = 16;
pub const NESTED: u16 = 0x8000;

const ATTRIBUTE_HEADER_LEN: usize = 4;
/// Clears the nested and byte-order flags.
const KIND_MASK: u16 = 0x3fff;

/// Splits the first record, and its padding, from `rest`. `length` reads the record's header.
pub fn take_record<'a, const HEADER: usize>(
    rest: &mut &'a [u8],
    what: &'static str,
    length: impl FnOnce(&[u8; HEADER]) -> usize,
) -> Result<(&'a [u8; HEADER], &'a [u8]), DecodeError> {
    let whole = std::mem::take(rest);
    let header = whole.first_chunk().ok_or(DecodeError::Truncated(what))?;
    let length = length(header);
    let body = whole
        .get(HEADER..length)
        .ok_or(DecodeError::Truncated(what))?;
    *rest = whole.get(length.next_multiple_of(4)..).unwrap_or_default();
    Ok((header, body))
}

/// The length of a record that opens with a 16-bit one.
pub fn short_length<const HEADER: usize>(header: &[u8; HEADER]) -> usize {
    u16::from_ne_bytes([header[0], header[1]]).into()
}

#[derive(Clone, Copy)]
pub struct Attribute<'a> {
    pub kind: u16,
    pub value: &'a [u8],
}

pub fn attributes(mut rest: &[u8]) -> impl Iterator<Item = Result<Attribute<'_>, DecodeError>> {
    std::iter::from_fn(move || {
        (!rest.is_empty()).then(|| {
            let (header, value) =
                take_record::<ATTRIBUTE_HEADER_LEN>(&mut rest, "an attribute", short_length)?;
            let kind = u16::from_ne_bytes([header[2], header[3]]) & KIND_MASK;
            Ok(Attribute { kind, value })
        })
    })
}

impl Attribute<'_> {
    pub fn wrong_length(self, attribute: &'static str) -> DecodeError {
        let length = self.value.len();
        DecodeError::AttributeLength { attribute, length }
    }

    pub fn bytes<const N: usize>(self, name: &'static str) -> Result<[u8; N], DecodeError> {
        self.value.try_into().map_err(|_| self.wrong_length(name))
    }

    pub fn u16(self, name: &'static str) -> Result<u16, DecodeError> {
        self.bytes(name).map(u16::from_ne_bytes)
    }

    pub fn u32(self, name: &'static str) -> Result<u32, DecodeError> {
        self.bytes(name).map(u32::from_ne_bytes)
    }

    pub fn address(self, family: Family, name: &'static str) -> Result<IpAddr, DecodeError> {
        match family {
            Family::Ipv4 => self.bytes::<4>(name).map(IpAddr::from),
            Family::Ipv6 => self.bytes::<16>(name).map(IpAddr::from),
        }
    }

    /// An address whose length gives its family.
    pub fn any_address(self, name: &'static str) -> Result<IpAddr, DecodeError> {
        self.address(Family::Ipv4, name)
            .or_else(|_| self.address(Family::Ipv6, name))
    }
}

pub type Written = Result<(), EncodeError>;

/// Writes a record that opens with a 16-bit length, which `body` follows.
pub fn put_record(out: &mut Vec<u8>, body: impl FnOnce(&mut Vec<u8>) -> Written) -> Written {
    let start = out.len();
    out.extend([0, 0]);
    body(out)?;
    let length = out.len() - start;
    let field = u16::try_from(length).map_err(|_| EncodeError::TooLong(length))?;
    out[start..start + 2].copy_from_slice(&field.to_ne_bytes());
    out.resize(start + length.next_multiple_of(4), 0);
    Ok(())
}

pub fn put_with(
    out: &mut Vec<u8>,
    kind: u16,
    value: impl FnOnce(&mut Vec<u8>) -> Written,
) -> Written {
    put_record(out, |out| {
        out.extend(kind.to_ne_bytes());
        value(out)
    })
}

pub fn put(out: &mut Vec<u8>, kind: u16, value: &[u8]) -> Written {
    put_with(out, kind, |out| {
        out.extend_from_slice(value);
        Ok(())
    })
}

pub fn put_u32(out: &mut Vec<u8>, kind: u16, value: u32) -> Written {
    put(out, kind, &value.to_ne_bytes())
}

pub fn put_address(out: &mut Vec<u8>, kind: u16, address: IpAddr) -> Written {
    match address {
        IpAddr::V4(address) => put(out, kind, &address.octets()),
        IpAddr::V6(address) => put(out, kind, &address.octets()),
    }
}
