//! The IPv4 header (RFC 791).

use std::net::Ipv4Addr;

use super::{Fragment, Transport, checksum, complement};
use crate::Verdict;

/// Without options.
pub const IPV4_LEN: usize = 20;
pub const IPV4_MIN_MTU: u32 = 68;
/// The offset of the word that has the TTL and the checksum.
pub const IPV4_TTL_WORD: usize = TTL;
pub const MORE_FRAGMENTS: u16 = 0x2000;
pub const ICMP: u8 = 1;
/// A bit for each type: unreachable, source quench, redirect, time exceeded and parameter problem.
pub const ICMP_ERRORS: u32 = 1 << 3 | 1 << 4 | 1 << 5 | 1 << 11 | 1 << 12;

pub(super) const TTL: usize = 8;
/// In the first byte of the fragment field.
pub(super) const DO_NOT_FRAGMENT: u8 = 0x40;
const CHECKSUM: usize = 10;
const FRAGMENT_OFFSET: u16 = 0x1fff;

#[inline]
fn word(header: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([header[at], header[at + 1]])
}

pub(super) fn addresses(&[.., a, b, c, d, e, f, g, h]: &[u8; IPV4_LEN]) -> [Ipv4Addr; 2] {
    [Ipv4Addr::new(a, b, c, d), Ipv4Addr::new(e, f, g, h)]
}

#[inline]
fn header_len(header: &[u8; IPV4_LEN]) -> Option<usize> {
    let length = ipv4_header_len(header);
    (header[0] >> 4 == 4 && length >= IPV4_LEN).then_some(length)
}

pub(super) fn check(bytes: &[u8]) -> Result<(), Verdict> {
    let header = bytes.first_chunk().ok_or(Verdict::Truncated)?;
    let header_len = header_len(header).ok_or(Verdict::BadHeader)?;
    match usize::from(word(header, 2)) {
        _ if header_len > bytes.len() => Err(Verdict::Truncated),
        _ if checksum(&bytes[..header_len]) != 0 => Err(Verdict::BadChecksum),
        length if length > bytes.len() => Err(Verdict::Truncated),
        length if length < header_len => Err(Verdict::BadHeader),
        _ => Ok(()),
    }
}

#[inline]
pub(super) fn transport(bytes: &[u8]) -> Option<Transport<'_>> {
    let header: &[u8; IPV4_LEN] = bytes.first_chunk()?;
    Some(Transport {
        protocol: header[9],
        fragment: match word(header, 6) & (MORE_FRAGMENTS | FRAGMENT_OFFSET) {
            0 => Fragment::Whole,
            MORE_FRAGMENTS => Fragment::First,
            _ => Fragment::Later,
        },
        payload: bytes.get(header_len(header)?..)?,
    })
}

/// Of a packet that is known to be valid.
#[inline]
pub fn ipv4_header_len(packet: &[u8]) -> usize {
    usize::from(packet[0] & 0xf) * 4
}

/// Works the header's checksum out afresh.
pub fn seal_ipv4(packet: &mut [u8]) {
    packet[CHECKSUM..CHECKSUM + 2].fill(0);
    let sum = checksum(&packet[..ipv4_header_len(packet)]);
    packet[CHECKSUM..CHECKSUM + 2].copy_from_slice(&sum.to_be_bytes());
}

/// Patches the checksum too (RFC 1624).
#[inline]
pub(super) fn set_ttl(packet: &mut [u8], ttl: u8) {
    let header = &mut packet[..IPV4_LEN];
    let without_ttl = u32::from(!word(header, CHECKSUM)) + u32::from(!word(header, TTL));
    header[TTL] = ttl;
    let sum = complement(without_ttl + u32::from(word(header, TTL)));
    header[CHECKSUM..CHECKSUM + 2].copy_from_slice(&sum.to_be_bytes());
}
