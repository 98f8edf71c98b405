//! IPv6 header validation (RFC 8200) and the hop limit.

use std::net::Ipv6Addr;

use super::{Datagram, Fragment, ICMPV6, Packet};
use crate::{Flow, Verdict};

const HEADER_LEN: usize = 40;
pub const HOP_LIMIT: usize = 7;

const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const DESTINATION_OPTIONS: u8 = 60;
/// Types from here up are informational.
const ICMP_ERRORS_END: u8 = 128;
/// Bounds the work that one packet can cause. A longer chain hashes without ports.
const MAX_EXTENSIONS: usize = 8;

pub fn addresses(header: &[u8; HEADER_LEN]) -> [Ipv6Addr; 2] {
    let both = header[8..].as_chunks::<16>().0;
    [both[0].into(), both[1].into()]
}

pub fn packet(bytes: &[u8]) -> Result<Packet, Verdict> {
    let header: &[u8; HEADER_LEN] = bytes.first_chunk().ok_or(Verdict::Truncated)?;
    let length = HEADER_LEN + usize::from(u16::from_be_bytes([header[4], header[5]]));
    let bytes = bytes.get(..length).ok_or(Verdict::Truncated)?;
    let datagram = datagram(bytes).ok_or(Verdict::BadHeader)?;

    let [source, destination] = addresses(header);
    if destination.is_multicast() || destination.is_unicast_link_local() {
        return Err(Verdict::NotTransit);
    }
    if source.is_multicast() || source.is_loopback() {
        return Err(Verdict::Martian);
    }
    if destination.is_loopback() || destination.is_unspecified() {
        return Err(Verdict::Martian);
    }
    let is_error = |&kind: &u8| datagram.flow.protocol == ICMPV6 && kind < ICMP_ERRORS_END;
    let is_error = datagram.payload.first().is_some_and(is_error);
    Ok(Packet {
        source: source.into(),
        destination: destination.into(),
        length,
        ttl: header[HOP_LIMIT],
        link_scoped: source.is_unspecified() || source.is_unicast_link_local(),
        may_fragment: false,
        flow: datagram.hashed_flow(is_error, self::datagram),
    })
}

fn datagram(bytes: &[u8]) -> Option<Datagram<'_>> {
    behind_extensions(bytes, MAX_EXTENSIONS)
}

pub(super) fn behind_extensions(bytes: &[u8], most: usize) -> Option<Datagram<'_>> {
    let (header, mut payload) = bytes.split_first_chunk::<HEADER_LEN>()?;
    if header[0] >> 4 != 6 {
        return None;
    }
    let (mut protocol, mut fragment) = (header[6], Fragment::Whole);
    for _ in 0..most {
        match (protocol, payload) {
            (HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS, &[next, length, ..]) => {
                let rest = payload.get((usize::from(length) + 1) * 8..);
                (protocol, payload) = (next, rest.unwrap_or_default());
            }
            // Later fragments show nothing past this header, so the walk ends here for all.
            (FRAGMENT, &[next, _, high, low, _, _, _, _, ref rest @ ..]) => {
                (protocol, payload) = (next, rest);
                fragment = match u16::from_be_bytes([high, low]) & !6 {
                    0 => Fragment::Whole,
                    1 => Fragment::First,
                    _ => Fragment::Later,
                };
                break;
            }
            _ => break,
        }
    }
    let [source, destination] = addresses(header);
    Some(Datagram {
        flow: Flow {
            source: source.into(),
            destination: destination.into(),
            protocol,
            source_port: 0,
            destination_port: 0,
            flow_label: u32::from_be_bytes([0, header[1] & 0xf, header[2], header[3]]),
        },
        fragment,
        payload,
    })
}

pub fn decrement_hop_limit(packet: &mut [u8]) {
    packet[HOP_LIMIT] -= 1;
}
