//! The IPv6 header and its extensions (RFC 8200).

use std::net::Ipv6Addr;

use super::{Fragment, Transport};
use crate::Verdict;

pub const IPV6_LEN: usize = 40;
pub const IPV6_MIN_MTU: u32 = 1280;
/// The offset of the word that has the hop limit.
pub const IPV6_TTL_WORD: usize = 4;
pub(super) const HOP_LIMIT: usize = 7;

pub const HOP_BY_HOP: u8 = 0;
pub const ROUTING: u8 = 43;
pub const FRAGMENT: u8 = 44;
pub const DESTINATION_OPTIONS: u8 = 60;
pub const ICMPV6: u8 = 58;
/// Types below this are errors.
pub const ICMPV6_INFORMATIONAL: u8 = 128;
/// Bounds the work that one packet can cause. A longer chain hashes without ports.
pub const MAX_EXTENSIONS: usize = 8;

pub(super) fn addresses(header: &[u8; IPV6_LEN]) -> [Ipv6Addr; 2] {
    let both = header[8..].as_chunks::<16>().0;
    [both[0].into(), both[1].into()]
}

pub(super) fn check(bytes: &[u8]) -> Result<(), Verdict> {
    let header: &[u8; IPV6_LEN] = bytes.first_chunk().ok_or(Verdict::Truncated)?;
    match IPV6_LEN + usize::from(u16::from_be_bytes([header[4], header[5]])) {
        length if length > bytes.len() => Err(Verdict::Truncated),
        _ if header[0] >> 4 != 6 => Err(Verdict::BadHeader),
        _ => Ok(()),
    }
}

#[inline(always)]
pub(super) fn transport(bytes: &[u8], most: usize) -> Option<Transport<'_>> {
    let (header, mut payload) = bytes.split_first_chunk::<IPV6_LEN>()?;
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
    Some(Transport {
        protocol,
        fragment,
        payload,
    })
}
