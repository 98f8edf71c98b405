//! Label stacks (RFC 3032), and the flow that a labelled packet hashes as.

use std::net::Ipv4Addr;

use holdfast_fpm::Label;

use crate::Flow;

pub const ENTRY_LEN: usize = 4;
/// Bounds the work that one packet can cause.
const DEEPEST: usize = 16;
/// The next label is an entropy label (RFC 6790).
const ENTROPY_FOLLOWS: Label = Label(7);

#[derive(Clone, Copy)]
pub struct Entry {
    pub label: Label,
    pub is_bottom: bool,
    pub ttl: u8,
}

impl Entry {
    pub fn first(stack: &[u8]) -> Option<Self> {
        let word = u32::from_be_bytes(*stack.first_chunk()?);
        Some(Self {
            label: Label(word >> 12),
            is_bottom: word & 0x100 != 0,
            ttl: word as u8,
        })
    }
}

fn entries(stack: &[u8]) -> impl Iterator<Item = Entry> {
    stack
        .chunks(ENTRY_LEN)
        .take(DEEPEST)
        .filter_map(Entry::first)
}

/// What lies beneath the last label.
pub fn payload(stack: &[u8]) -> Option<&[u8]> {
    let bottom = entries(stack).position(|entry| entry.is_bottom)?;
    stack.get((bottom + 1) * ENTRY_LEN..)
}

/// An entropy label stands for the flow. Otherwise the IP packet beneath does, so that a flow
/// hashes as it would bare. Failing that, the innermost label does.
pub fn flow(stack: &[u8]) -> Flow {
    let (mut last, mut is_entropy) = (Label(0), false);
    for entry in entries(stack) {
        (is_entropy, last) = (last == ENTROPY_FOLLOWS, entry.label);
        if is_entropy || entry.is_bottom {
            break;
        }
    }
    let beneath = payload(stack).filter(|_| !is_entropy);
    let packet = beneath.and_then(|bytes| super::packet(super::sniff(bytes)?, bytes).ok());
    let as_end = (Ipv4Addr::from_bits(last.0).into(), 0);
    packet.map_or(Flow::new(as_end, as_end, 0, 0), |packet| packet.flow)
}
