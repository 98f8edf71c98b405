//! IPv4 header validation (RFC 1812, section 5.2.2) and the TTL.

use std::net::Ipv4Addr;

use super::{Datagram, Fragment, ICMP, Packet, checksum};
use crate::{Flow, Verdict};

const HEADER_LEN: usize = 20;
pub const TTL: usize = 8;
const CHECKSUM: usize = 10;
const DO_NOT_FRAGMENT: u16 = 0x4000;
pub const MORE_FRAGMENTS: u16 = 0x2000;
const FRAGMENT_OFFSET: u16 = 0x1fff;

/// Unreachable, source quench, redirect, time exceeded and parameter problem.
const ICMP_ERRORS: [u8; 5] = [3, 4, 5, 11, 12];

fn word(header: &[u8; HEADER_LEN], at: usize) -> u16 {
    u16::from_be_bytes([header[at], header[at + 1]])
}

pub fn addresses(&[.., a, b, c, d, e, f, g, h]: &[u8; HEADER_LEN]) -> [Ipv4Addr; 2] {
    [Ipv4Addr::new(a, b, c, d), Ipv4Addr::new(e, f, g, h)]
}

fn header_len(header: &[u8; HEADER_LEN]) -> Option<usize> {
    let length = ipv4_header_len(header);
    (header[0] >> 4 == 4 && length >= HEADER_LEN).then_some(length)
}

pub fn packet(bytes: &[u8]) -> Result<Packet, Verdict> {
    let header = bytes.first_chunk().ok_or(Verdict::Truncated)?;
    let header_len = header_len(header).ok_or(Verdict::BadHeader)?;
    let words = bytes.get(..header_len).ok_or(Verdict::Truncated)?;
    if checksum(words) != 0 {
        return Err(Verdict::BadChecksum);
    }
    let length = usize::from(word(header, 2));
    let bytes = bytes.get(..length).ok_or(Verdict::Truncated)?;
    let datagram = datagram(bytes).ok_or(Verdict::BadHeader)?;

    let [source, destination] = addresses(header);
    if destination.is_multicast() || destination.is_broadcast() {
        return Err(Verdict::NotTransit);
    }
    let is_martian = |address: Ipv4Addr| address.is_loopback() || address.is_multicast();
    if is_martian(source) || source.is_broadcast() {
        return Err(Verdict::Martian);
    }
    if is_martian(destination) || destination.is_unspecified() {
        return Err(Verdict::Martian);
    }
    let is_error = |kind| datagram.flow.protocol == ICMP && ICMP_ERRORS.contains(kind);
    let is_error = datagram.payload.first().is_some_and(is_error);
    Ok(Packet {
        source: source.into(),
        destination: destination.into(),
        length,
        ttl: header[TTL],
        link_scoped: source.is_unspecified()
            || source.is_link_local()
            || destination.is_link_local(),
        may_fragment: word(header, 6) & DO_NOT_FRAGMENT == 0,
        flow: datagram.hashed_flow(is_error, self::datagram),
    })
}

pub(super) fn datagram(bytes: &[u8]) -> Option<Datagram<'_>> {
    let header = bytes.first_chunk()?;
    let [source, destination] = addresses(header);
    Some(Datagram {
        flow: Flow {
            source: source.into(),
            destination: destination.into(),
            protocol: header[9],
            source_port: 0,
            destination_port: 0,
            flow_label: 0,
        },
        fragment: match word(header, 6) & (MORE_FRAGMENTS | FRAGMENT_OFFSET) {
            0 => Fragment::Whole,
            MORE_FRAGMENTS => Fragment::First,
            _ => Fragment::Later,
        },
        payload: bytes.get(header_len(header)?..)?,
    })
}

/// Of a packet that is known to be valid.
pub fn ipv4_header_len(packet: &[u8]) -> usize {
    usize::from(packet[0] & 0xf) * 4
}

/// Works the header's checksum out afresh.
pub fn seal_ipv4(packet: &mut [u8]) {
    packet[CHECKSUM..CHECKSUM + 2].fill(0);
    let sum = checksum(&packet[..ipv4_header_len(packet)]);
    packet[CHECKSUM..CHECKSUM + 2].copy_from_slice(&sum.to_be_bytes());
}

/// Patches the checksum too, and never to 0xffff (RFC 1624).
pub fn decrement_ttl(packet: &mut [u8]) {
    packet[TTL] -= 1;
    let old = u16::from_be_bytes([packet[CHECKSUM], packet[CHECKSUM + 1]]);
    let sum = u32::from(old) + 0x100;
    let new = (sum + u32::from(sum >= 0xffff)) as u16;
    packet[CHECKSUM..CHECKSUM + 2].copy_from_slice(&new.to_be_bytes());
}
