//! Finishes the TCP and UDP checksums that a sender on this machine left to the hardware.
//!
//! Such a sender stores the sum of the pseudo-header and no more. No flag survives to tell us, so
//! that value is the sign. If a finished checksum has it by chance, finishing it changes nothing.

use zerocopy::FromBytes;

use crate::headers::{
    ETHERTYPE_IPV4, ETHERTYPE_IPV6, ETHERTYPE_VLAN, Ethernet, Ipv4, Ipv6, VlanTag,
};

const TCP: u8 = 6;
const UDP: u8 = 17;

struct Segment<'a> {
    protocol: u8,
    sum_of_addresses: u64,
    bytes: &'a mut [u8],
}

/// Completes the frame's checksum if it is partial, and leaves any other frame alone.
pub(crate) fn complete(frame: &mut [u8]) {
    let Some(Segment {
        protocol,
        sum_of_addresses,
        bytes,
    }) = segment(frame)
    else {
        return;
    };
    let field = match protocol {
        TCP => 16..18,
        UDP => 6..8,
        _ => return,
    };
    let rest_of_pseudo_header =
        u64::from(u16::from(protocol).to_be()) + u64::from((bytes.len() as u16).to_be());
    let partial = fold(sum_of_addresses + rest_of_pseudo_header).to_ne_bytes();
    if bytes.get(field.clone()) != Some(&partial) {
        return;
    }
    let checksum = match !fold(sum(bytes)) {
        // To UDP, zero means that there is no checksum.
        0 if protocol == UDP => 0xffff,
        checksum => checksum,
    };
    bytes[field].copy_from_slice(&checksum.to_ne_bytes());
}

fn segment(frame: &mut [u8]) -> Option<Segment<'_>> {
    const ETHERTYPE_SERVICE_VLAN: u16 = 0x88a8;
    let (ethernet, mut packet) = Ethernet::mut_from_prefix(frame).ok()?;
    let mut ethertype = ethernet.ethertype.get();
    while matches!(ethertype, ETHERTYPE_VLAN | ETHERTYPE_SERVICE_VLAN) {
        let (tag, rest) = VlanTag::mut_from_prefix(packet).ok()?;
        (ethertype, packet) = (tag.ethertype.get(), rest);
    }
    match ethertype {
        ETHERTYPE_IPV4 => ipv4_segment(packet),
        ETHERTYPE_IPV6 => ipv6_segment(packet),
        _ => None,
    }
}

fn ipv4_segment(packet: &mut [u8]) -> Option<Segment<'_>> {
    const MORE_FRAGMENTS_AND_OFFSET: u16 = 0x3fff;
    let (header, rest) = Ipv4::mut_from_prefix(packet).ok()?;
    if header.flags_and_offset.get() & MORE_FRAGMENTS_AND_OFFSET != 0 {
        return None;
    }
    let in_rest = |offset: usize| offset.checked_sub(size_of::<Ipv4>());
    let start = in_rest(usize::from(header.version_and_words & 0xf) * 4)?;
    let end = in_rest(header.total_length.get().into())?;
    Some(Segment {
        protocol: header.protocol,
        sum_of_addresses: sum(&header.source) + sum(&header.destination),
        bytes: rest.get_mut(start..end)?,
    })
}

fn ipv6_segment(packet: &mut [u8]) -> Option<Segment<'_>> {
    const HOP_BY_HOP: u8 = 0;
    const DESTINATION_OPTIONS: u8 = 60;
    let (header, rest) = Ipv6::mut_from_prefix(packet).ok()?;
    let mut bytes = rest.get_mut(..header.payload_length.get().into())?;
    let mut protocol = header.next_header;
    while matches!(protocol, HOP_BY_HOP | DESTINATION_OPTIONS) {
        let &[next, units] = bytes.first_chunk()?;
        protocol = next;
        bytes = bytes.get_mut((usize::from(units) + 1) * 8..)?;
    }
    Some(Segment {
        protocol,
        sum_of_addresses: sum(&header.source) + sum(&header.destination),
        bytes,
    })
}

/// Adds in native byte order, which RFC 1071 shows to give the same bytes.
fn sum(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks();
    let mut last = [0; 4];
    last[..rest.len()].copy_from_slice(rest);
    let value = |word: &[u8; 4]| u64::from(u32::from_ne_bytes(*word));
    words.iter().map(value).sum::<u64>() + value(&last)
}

fn fold(mut sum: u64) -> u16 {
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    sum as u16
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reference_sum(bytes: &[u8]) -> u16 {
        let words = bytes
            .chunks(2)
            .map(|pair| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0)));
        ((words.sum::<u32>() - 1) % 0xffff + 1) as u16
    }

    /// A padded frame with a partial checksum, and the same frame with a finished one.
    fn frames(ipv6: bool, protocol: u8, len: u8) -> (Vec<u8>, Vec<u8>) {
        let addresses: Vec<u8> = (200..if ipv6 { 232 } else { 208 }).collect();
        let header = if ipv6 {
            let options = [protocol, 0, 1, 4, 0, 0, 0, 0];
            [
                &[0x86, 0xdd, 0x60, 0, 0, 0, 0, len + 8, 60, 64][..],
                &addresses,
                &options,
            ]
            .concat()
        } else {
            [
                &[
                    8,
                    0,
                    0x45,
                    0,
                    0,
                    len + 20,
                    0,
                    0,
                    0x40,
                    0,
                    64,
                    protocol,
                    0,
                    0,
                ][..],
                &addresses,
            ]
            .concat()
        };
        let pseudo_header = [&addresses[..], &[0, protocol, 0, len]].concat();
        let segment = |checksum: u16| {
            let mut segment: Vec<u8> = (0..len).map(|i| i.wrapping_mul(37)).collect();
            segment[if protocol == TCP { 16 } else { 6 }..][..2]
                .copy_from_slice(&checksum.to_be_bytes());
            segment
        };
        let frame = |checksum| [&[2; 12][..], &header, &segment(checksum), &[0xee; 5]].concat();
        let finished = !reference_sum(&[&pseudo_header[..], &segment(0)].concat());
        (frame(reference_sum(&pseudo_header)), frame(finished))
    }

    fn completed(frame: &[u8]) -> Vec<u8> {
        let mut frame = frame.to_vec();
        complete(&mut frame);
        frame
    }

    #[test]
    fn partial_checksums_are_finished_and_finished_ones_kept() {
        for (ipv6, protocol) in [(false, TCP), (false, UDP), (true, TCP), (true, UDP)] {
            for len in 20..200 {
                let (partial, finished) = frames(ipv6, protocol, len);
                assert_eq!(completed(&partial), finished);
                assert_eq!(completed(&finished), finished);
            }
        }
    }

    #[test]
    fn damaged_frames_and_fragments_are_not_repaired() {
        let (mut fragment, mut damaged) = frames(false, UDP, 40);
        fragment[20] = 0x20;
        damaged[60] ^= 1;
        assert_eq!(completed(&fragment), fragment);
        assert_eq!(completed(&damaged), damaged);
    }

    #[test]
    fn malformed_frames_change_in_no_more_than_a_checksum() {
        for ipv6 in [false, true] {
            let (frame, _) = frames(ipv6, TCP, 24);
            for len in 0..frame.len() - 5 {
                assert_eq!(completed(&frame[..len]), frame[..len]);
            }
            for (at, value) in
                (0..frame.len()).flat_map(|at| (0..=255).map(move |value| (at, value)))
            {
                let mut odd = frame.clone();
                odd[at] = value;
                assert!(
                    completed(&odd)
                        .iter()
                        .zip(&odd)
                        .filter(|(a, b)| a != b)
                        .count()
                        <= 2
                );
            }
        }
    }
}
