//! An [`Adjacency`] as workers read it: a slot of one cache line, and a one-word reference to it.
//!
//! A slot never changes while a worker can reach it. The writer fills a new one, and stores the
//! new reference in each member. So a packet sees the old adjacency or the new one, never a mix.

use std::net::Ipv6Addr;

use holdfast_fpm::{IfIndex, MicroSid};

use super::atomic::{AtomicU64, Ordering::Relaxed};
use super::layout::{ADJACENCY_WORDS, TableIndex};
use crate::{Adjacency, EncapAction, NextStep};

/// Which [`EncapAction`] an adjacency has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum EncapKind {
    None,
    PushLabels,
    Srv6Encapsulate,
    Srv6End,
    Srv6Decapsulate,
}

/// The slot, with all that a vector of packets needs to be sorted by its next step.
///
/// ```text
///  63        48 47           40   39    38   36 35  32 31              0
/// +------------+---------------+------+-------+------+-----------------+
/// |    MTU     |rewrite bytes/4|tagged| encap | step |      slot       |
/// +------------+---------------+------+-------+------+-----------------+
///  \-------------------- summary -------------------/
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AdjacencyRef {
    pub slot: u32,
    pub summary: u32,
}

impl AdjacencyRef {
    /// These are positions in the summary.
    pub const STEP_MASK: u32 = 0xf;
    pub const ENCAP_SHIFT: u32 = 4;
    pub const ENCAP_MASK: u32 = 7 << Self::ENCAP_SHIFT;
    pub const TAGGED: u32 = 1 << 7;
    pub const REWRITE_SHIFT: u32 = 8;
    pub const MTU_SHIFT: u32 = 16;

    pub(super) fn new(slot: u32, adjacency: &Adjacency, rewrite_len: usize) -> Self {
        let encap = match adjacency.encap {
            None => EncapKind::None,
            Some(EncapAction::PushLabels { .. }) => EncapKind::PushLabels,
            Some(EncapAction::Srv6Encapsulate { .. }) => EncapKind::Srv6Encapsulate,
            Some(EncapAction::Srv6End { .. }) => EncapKind::Srv6End,
            Some(EncapAction::Srv6Decapsulate { .. }) => EncapKind::Srv6Decapsulate,
        };
        let is_tagged = adjacency.attachment.is_some_and(|it| it.vlan != 0);
        let summary = adjacency.step as u32
            | (encap as u32) << Self::ENCAP_SHIFT
            | if is_tagged { Self::TAGGED } else { 0 }
            | (rewrite_len as u32 / 4) << Self::REWRITE_SHIFT
            | adjacency.mtu.min(u16::MAX.into()) << Self::MTU_SHIFT;
        Self { slot, summary }
    }

    #[inline]
    pub(super) fn from_word(word: u64) -> Self {
        Self {
            slot: word as u32,
            summary: (word >> 32) as u32,
        }
    }

    pub(super) fn word(self) -> u64 {
        u64::from(self.slot) | u64::from(self.summary) << 32
    }

    #[inline]
    pub fn step(self) -> NextStep {
        NextStep::from_repr((self.summary & Self::STEP_MASK) as u8).unwrap_or_default()
    }

    #[inline]
    pub fn has(self, kind: EncapKind) -> bool {
        self.summary & Self::ENCAP_MASK == (kind as u32) << Self::ENCAP_SHIFT
    }

    /// How many bytes the adjacency puts before a packet, not counting the Ethernet header.
    #[inline]
    pub fn rewrite_len(self) -> usize {
        usize::from((self.summary >> Self::REWRITE_SHIFT) as u8) * 4
    }

    #[inline]
    pub fn mtu(self) -> u16 {
        (self.summary >> Self::MTU_SHIFT) as u16
    }
}

/// ```text
/// byte   0         2         4         6
/// word  +---------+---------+---------+---------+
///   0   |       destination MAC       | source  |
///   1   |        MAC        |  port   |  VLAN   |
///   2   |     interface     |       table       |
///   3   | start of rewrite  |  encap parameters |
///  4, 5 | gateway, with IPv4 mapped; 0 if none  |
///  6, 7 | End.X's neighbour; 0 if none          |
///       +---------------------------------------+
/// ```
#[derive(Clone, Copy)]
pub struct AdjacencySlot<'a>(pub(super) &'a [AtomicU64; ADJACENCY_WORDS]);

impl AdjacencySlot<'_> {
    pub(super) fn fill(self, adjacency: &Adjacency, table: TableIndex, rewrite: u32) {
        let (parameters, toward) = match adjacency.encap {
            Some(EncapAction::PushLabels { ttl, .. }) => ([ttl.unwrap_or(0), 0, 0, 0], None),
            Some(EncapAction::Srv6End {
                micro_sid,
                pops_header,
                toward,
            }) => {
                let [block, function] = micro_sid.map_or([0; 2], |it| [it.block, it.function]);
                ([block, function, pops_header.into(), 0], toward)
            }
            Some(EncapAction::Srv6Decapsulate { ipv4, ipv6 }) => {
                ([ipv4.into(), ipv6.into(), 0, 0], None)
            }
            _ => ([0; 4], None),
        };
        let gateway = adjacency.gateway.map(|address| match address {
            std::net::IpAddr::V4(address) => address.to_ipv6_mapped(),
            std::net::IpAddr::V6(address) => address,
        });
        let attachment = adjacency.attachment.unwrap_or_default();
        let bytes = [
            &adjacency.destination_mac.unwrap_or_default()[..],
            &adjacency.source_mac,
            &attachment.port.to_le_bytes(),
            &attachment.vlan.to_le_bytes(),
            &adjacency.interface.unwrap_or_default().0.to_le_bytes(),
            &table.0.to_le_bytes(),
            &rewrite.to_le_bytes(),
            &parameters,
            &gateway.unwrap_or(Ipv6Addr::UNSPECIFIED).octets(),
            &toward.unwrap_or(Ipv6Addr::UNSPECIFIED).octets(),
        ];
        for (slot, &word) in self.0.iter().zip(bytes.concat().as_chunks().0) {
            slot.store(u64::from_le_bytes(word), Relaxed);
        }
    }

    #[inline(always)]
    fn word(self, index: usize) -> u64 {
        self.0[index].load(Relaxed)
    }

    /// The first eight bytes of the Ethernet header, as a little-endian word.
    #[inline(always)]
    pub fn ethernet_start(self) -> u64 {
        self.word(0)
    }

    /// The rest of the source MAC as a little-endian word, the port and the VLAN.
    #[inline(always)]
    pub fn ethernet_rest(self) -> (u32, u16, u16) {
        let word = self.word(1);
        (word as u32, (word >> 32) as u16, (word >> 48) as u16)
    }

    #[inline]
    pub fn interface(self) -> IfIndex {
        IfIndex(self.word(2) as u32)
    }

    /// Of [`NextStep::Lookup`].
    #[inline]
    pub fn table(self) -> TableIndex {
        TableIndex((self.word(2) >> 32) as u32)
    }

    /// The index of its first word in [`View::rewrites`](super::View::rewrites).
    #[inline]
    pub fn rewrite(self) -> u32 {
        self.word(3) as u32
    }

    #[inline]
    fn parameters(self) -> [u8; 4] {
        ((self.word(3) >> 32) as u32).to_le_bytes()
    }

    #[inline]
    fn address(self, first: usize) -> Option<Ipv6Addr> {
        let bits = u128::from(self.word(first)) | u128::from(self.word(first + 1)) << 64;
        (bits != 0).then(|| bits.to_le_bytes().into())
    }

    /// With IPv4 mapped into IPv6.
    #[inline]
    pub fn gateway(self) -> Option<Ipv6Addr> {
        self.address(4)
    }

    /// Of [`EncapKind::PushLabels`].
    #[inline]
    pub fn label_ttl(self) -> Option<u8> {
        Some(self.parameters()[0]).filter(|&ttl| ttl != 0)
    }

    /// Of [`EncapKind::Srv6End`], as are the next two.
    #[inline]
    pub fn micro_sid(self) -> Option<MicroSid> {
        let [block, function, ..] = self.parameters();
        (function != 0).then_some(MicroSid { block, function })
    }

    #[inline]
    pub fn pops_header(self) -> bool {
        self.parameters()[2] != 0
    }

    #[inline]
    pub fn toward(self) -> Option<Ipv6Addr> {
        self.address(6)
    }

    /// Of [`EncapKind::Srv6Decapsulate`]: whether IPv4 may be inside, and whether IPv6 may.
    #[inline]
    pub fn inner_families(self) -> [bool; 2] {
        let [ipv4, ipv6, ..] = self.parameters();
        [ipv4 != 0, ipv6 != 0]
    }
}
