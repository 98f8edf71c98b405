//! The headers that an adjacency puts before a packet, ready but for what the packet decides.

use std::net::Ipv6Addr;

use crate::{Adjacency, EncapAction};

const SEGMENT_ROUTING: u8 = 4;
const ROUTING: u8 = 43;
const HOP_LIMIT: u8 = 64;

#[derive(Default)]
pub struct Rewrite {
    pub words: Vec<u64>,
    /// How many bytes the packet gains.
    pub len: usize,
}

impl Rewrite {
    /// `None` for SRv6 with no address to send from.
    pub fn of(adjacency: &Adjacency) -> Option<Self> {
        Some(match &adjacency.encap {
            Some(EncapAction::PushLabels { labels, .. }) => Self::labels(labels),
            Some(EncapAction::Srv6Encapsulate { segments, reduced }) => {
                Self::srv6(adjacency.tunnel_source?, segments, *reduced)
            }
            _ => Self::default(),
        })
    }

    /// A word for each label stack entry (RFC 3032), without its TTL and its bottom-of-stack bit.
    /// As in Linux, the traffic class is 0.
    fn labels(labels: &[u32]) -> Self {
        Self {
            words: labels.iter().map(|&label| (label << 12).into()).collect(),
            len: 4 * labels.len(),
        }
    }

    /// The bytes of the IPv6 header and the routing header (RFC 8754), in little-endian words. The
    /// traffic class, the flow label, the payload length and the inner protocol are left 0.
    fn srv6(source: Ipv6Addr, segments: &[Ipv6Addr], reduced: bool) -> Self {
        let listed = &segments[reduced.into()..];
        let next_header = if listed.is_empty() { 0 } else { ROUTING };
        let mut bytes = vec![0x60, 0, 0, 0, 0, 0, next_header, HOP_LIMIT];
        bytes.extend([source.octets(), segments[0].octets()].as_flattened());
        if !listed.is_empty() {
            let (count, left) = (listed.len() as u8, segments.len() as u8 - 1);
            bytes.extend([0, 2 * count, SEGMENT_ROUTING, left, count - 1, 0, 0, 0]);
            bytes.extend(listed.iter().rev().flat_map(Ipv6Addr::octets));
        }
        let words = bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes);
        Self {
            words: words.collect(),
            len: bytes.len(),
        }
    }
}
