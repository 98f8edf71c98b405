//! The segment routing header (RFC 8754), and micro-SIDs (RFC 9800, section 4.1).

use holdfast_fpm::{Family, MicroSid};

use super::{DESTINATION_OPTIONS, HOP_BY_HOP, IPV6_LEN, MAX_EXTENSIONS, ROUTING};
use crate::Verdict;

/// Without the segments.
pub const SRH_LEN: usize = 8;
/// The type of routing header.
const SEGMENTS: u8 = 4;
const NEXT_HEADER: usize = 6;
const DESTINATION: usize = 24;
/// In a routing header.
const SEGMENTS_LEFT: usize = 3;

#[inline(always)]
pub fn protocol_of(family: Family) -> u8 {
    match family {
        Family::Ipv4 => 4,
        Family::Ipv6 => 41,
    }
}

/// A header within an IPv6 packet.
#[derive(Clone, Copy)]
struct Header {
    /// Where the field is that names it.
    named_at: usize,
    start: usize,
}

impl Header {
    const FIRST: Self = Self {
        named_at: NEXT_HEADER,
        start: IPV6_LEN,
    };

    #[inline(always)]
    fn extension(self, packet: &[u8]) -> Result<&[u8], Verdict> {
        let units = packet.get(self.start + 1).ok_or(Verdict::Truncated)?;
        let bytes = packet.get(self.start..self.start + (usize::from(*units) + 1) * 8);
        bytes.ok_or(Verdict::Truncated)
    }

    #[inline(always)]
    fn next(self, packet: &[u8]) -> Result<Self, Verdict> {
        Ok(Self {
            named_at: self.start,
            start: self.start + self.extension(packet)?.len(),
        })
    }

    #[inline(always)]
    fn past_options(mut self, packet: &[u8]) -> Result<Self, Verdict> {
        for _ in 0..MAX_EXTENSIONS {
            match packet[self.named_at] {
                HOP_BY_HOP | DESTINATION_OPTIONS => self = self.next(packet)?,
                _ => return Ok(self),
            }
        }
        Err(Verdict::BadHeader)
    }
}

/// Sets the destination to the next segment. Returns by how many bytes the packet's start moved.
#[inline(always)]
pub fn advance(
    packet: &mut [u8],
    micro_sid: Option<MicroSid>,
    pops_header: bool,
) -> Result<usize, Verdict> {
    if packet[0] >> 4 != 6 {
        return Err(Verdict::BadHeader);
    }
    let destination = packet[DESTINATION..]
        .first_chunk_mut()
        .ok_or(Verdict::Truncated)?;
    if let Some(MicroSid { block, function }) = micro_sid {
        let address = u128::from_be_bytes(*destination);
        let argument = address.unbounded_shl((block + function).into());
        if argument != 0 {
            let shifted = address & !(u128::MAX >> block) | argument >> block;
            *destination = shifted.to_be_bytes();
            return Ok(0);
        }
    }

    let header = Header::FIRST.past_options(packet)?;
    if packet[header.named_at] != ROUTING {
        return Err(Verdict::BadHeader);
    }
    let routing = header.extension(packet)?;
    let &[next_header, units, SEGMENTS, left, last, ..] = routing else {
        return Err(Verdict::BadHeader);
    };
    if left == 0 || last >= units / 2 || left - 1 > last {
        return Err(Verdict::BadHeader);
    }
    let (length, segment) = (
        routing.len(),
        header.start + SRH_LEN + 16 * usize::from(left - 1),
    );
    packet.copy_within(segment..segment + 16, DESTINATION);
    packet[header.start + SEGMENTS_LEFT] = left - 1;
    if !pops_header || left > 1 {
        return Ok(0);
    }
    let payload_len = (packet.len() - IPV6_LEN - length) as u16;
    packet[4..6].copy_from_slice(&payload_len.to_be_bytes());
    packet[header.named_at] = next_header;
    packet.copy_within(..header.start, length);
    Ok(length)
}

/// Where the inner packet starts, and its family, which must be one of `families`.
#[inline(always)]
pub fn inner_packet(packet: &[u8], families: [bool; 2]) -> Result<(usize, Family), Verdict> {
    if packet[0] >> 4 != 6 {
        return Err(Verdict::BadHeader);
    }
    let mut header = Header::FIRST.past_options(packet)?;
    if packet[header.named_at] == ROUTING {
        if header.extension(packet)?[SEGMENTS_LEFT] != 0 {
            return Err(Verdict::BadHeader);
        }
        header = header.next(packet)?.past_options(packet)?;
    }
    let is_inside =
        |&it: &Family| families[it as usize] && protocol_of(it) == packet[header.named_at];
    let family = [Family::Ipv4, Family::Ipv6].into_iter().find(is_inside);
    Ok((header.start, family.ok_or(Verdict::BadHeader)?))
}
