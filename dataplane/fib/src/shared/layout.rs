//! The arrays that workers read, and the indices that lead from one to the next.

use std::io;
use std::sync::Arc;

use holdfast_fpm::{Family, IfIndex};

use super::address_filter::AddressFilter;
use super::atomic::{AtomicU32, AtomicU64, Ordering::*};
use super::classifier::{Classifier, RULES};
use super::epoch::{Epoch, ReaderEpoch};
use super::hosts::Hosts;
use super::node::{DIRECT_BITS, NODE_WORDS};
use super::pins::Pins;
use super::region::Region;
use crate::{Attachment, HashProfile};

pub const TABLES: usize = TableIndex::MOST + 1;
pub const DIRECT_ENTRIES: usize = TABLES << TableIndex::SHIFT;
pub const LABELS: usize = 1 << 20;
pub const LEAVES: usize = 1 << 22;
pub const BUCKETS: usize = 1 << 26;
pub const MEMBERS: usize = 1 << 22;
pub const ADJACENCIES: usize = 1 << 22;
pub const ADJACENCY_WORDS: usize = 8;
pub const REWRITE_WORDS: usize = 1 << 24;
pub const SOURCE_LIST_WORDS: usize = 1 << 24;
pub const DIRECTORY_WORDS: usize = 1 << 24;
pub const PROFILES: usize = 1 << 12;
pub const MAX_PORTS: usize = 1024;
const VLANS: usize = 4096;

/// What a lookup gives: the index of a [`Selector`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct LeafId(pub u32);

impl LeafId {
    /// No route. It leads to member 0, which drops.
    pub const NONE: Self = Self(0);
}

/// One member of one bucket table: the index of its adjacency's reference and of its packet count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct MemberIndex(pub u32);

impl MemberIndex {
    /// Set beside the owner in a bucket that is learning or has pins.
    pub const HAS_PINS: u32 = 1 << 31;
}

/// A routing table that is compiled for the workers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TableIndex(pub u32);

impl TableIndex {
    /// It has no routes, and stands in for a table that there is no room for.
    pub const EMPTY: Self = Self(0);
    pub const MAIN: Self = Self(1);
    /// How many tables can be compiled at once.
    pub const MOST: usize = 256;
    /// A table's two direct arrays, IPv4's and then IPv6's, start at its index shifted by this.
    pub const SHIFT: u32 = DIRECT_BITS + 1;

    /// Where a family's direct array starts.
    #[inline]
    pub fn root(self, family: Family) -> u32 {
        self.0 << Self::SHIFT | (family as u32) << DIRECT_BITS
    }
}

/// A leaf's buckets and the hash that chooses among them, switched in one store.
///
/// ```text
///  63          52 51 50   49    48          32 31                0
/// +--------------+-----+-------+--------------+-------------------+
/// | hash profile |  0  |has MTU| bucket count |   first bucket    |
/// +--------------+-----+-------+--------------+-------------------+
/// ```
///
/// A prefix with source-specific routes has [`Self::BY_SOURCE`] for its profile, and the start of
/// its list of sources for its first bucket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Selector(pub u64);

impl Selector {
    /// These three are positions in the high half.
    pub const SIZE_BITS: u32 = 17;
    pub const HAS_MTU: u32 = 1 << Self::SIZE_BITS;
    pub const PROFILE_SHIFT: u32 = 20;
    /// Every real profile is below this.
    pub const BY_SOURCE: u32 = PROFILES as u32 - 1;

    pub(crate) fn new(base: u32, size: u32, profile: u32) -> Self {
        Self(u64::from(base) | u64::from(size | profile << Self::PROFILE_SHIFT) << 32)
    }

    pub(crate) fn with_mtu(self) -> Self {
        Self(self.0 | u64::from(Self::HAS_MTU) << 32)
    }

    pub(crate) fn by_source(list: u32) -> Self {
        Self::new(list, 0, Self::BY_SOURCE)
    }

    #[inline]
    pub fn base(self) -> u32 {
        self.0 as u32
    }

    #[inline]
    pub fn profile(self) -> u32 {
        (self.0 >> (32 + Self::PROFILE_SHIFT)) as u32
    }

    /// Each bucket takes an equal range of hashes, so splitting every bucket moves no flow.
    #[inline]
    pub fn bucket(self, hash: u32) -> u32 {
        let size = self.0 >> 32 & ((1 << Self::SIZE_BITS) - 1);
        ((u64::from(hash) * size) >> 32) as u32
    }
}

/// The interface that a frame came in by.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ingress {
    /// 0 where there is none.
    pub interface: IfIndex,
    pub mac: [u8; 6],
    pub table: TableIndex,
}

pub(crate) struct Shared {
    /// By VLAN and then port. One word has the MAC, and the other the table and the interface.
    pub ingress: Region<[AtomicU64; 2], { VLANS * MAX_PORTS }>,
    pub classifier: Classifier,
    pub direct: Region<AtomicU32, DIRECT_ENTRIES>,
    pub nodes: Region<AtomicU64, NODE_WORDS>,
    /// Three words for each source prefix: two of address, and one with the leaf and the length.
    pub source_lists: Region<AtomicU64, SOURCE_LIST_WORDS>,
    /// A leaf for each incoming label.
    pub labels: Region<AtomicU32, LABELS>,
    pub selectors: Region<AtomicU64, LEAVES>,
    /// By leaf, where the selector says that there is one.
    pub route_mtus: Region<AtomicU32, LEAVES>,
    /// The seed in the low half, and the fields in the high one.
    pub profiles: Region<AtomicU64, PROFILES>,
    pub buckets: Region<AtomicU32, BUCKETS>,
    /// Apart from the buckets, so that stamping one dirties no line that every packet reads.
    pub stamps: Region<AtomicU32, BUCKETS>,
    /// Each a [`HandoverWord`](super::HandoverWord), where the bucket says that there is one.
    pub handovers: Region<AtomicU64, BUCKETS>,
    /// For the members of a table with such buckets: the tag, and where the table's directory starts.
    pub member_tags: Region<AtomicU64, MEMBERS>,
    /// A table's directory has a tag and an index for each live member, and ends with 0.
    pub directories: Region<AtomicU64, DIRECTORY_WORDS>,
    pub pins: Arc<Pins>,
    /// By [`TableIndex`], which differs from one process to the next.
    pub table_ids: Region<AtomicU32, TABLES>,
    /// Each an [`AdjacencyRef`](super::AdjacencyRef).
    pub members: Region<AtomicU64, MEMBERS>,
    pub adjacencies: Region<[AtomicU64; ADJACENCY_WORDS], ADJACENCIES>,
    pub rewrites: Region<AtomicU64, REWRITE_WORDS>,
    pub hosts: Hosts,
    /// The router's IPv4 addresses, which no packet from outside may have as its source.
    pub own_sources: AddressFilter,
    /// By family, the destinations that are delivered to the router, which no rule diverts.
    pub local_destinations: [AddressFilter; 2],
    /// How many commits have changed a route.
    pub route_commits: AtomicU64,
    pub epoch: Epoch,
}

/// What one reader writes and the writer reads.
pub(crate) struct ReaderState {
    pub epoch: ReaderEpoch,
    pub member_packets: Region<AtomicU64, MEMBERS>,
    /// Packets and bytes.
    pub rule_counters: Region<[AtomicU64; 2], RULES>,
}

impl Shared {
    pub fn new(seed: u32, pins: Arc<Pins>) -> io::Result<Self> {
        Ok(Self {
            ingress: Region::new()?,
            classifier: Classifier::new()?,
            direct: Region::on_huge_pages()?,
            nodes: Region::on_huge_pages()?,
            source_lists: Region::new()?,
            labels: Region::new()?,
            selectors: Region::new()?,
            route_mtus: Region::new()?,
            profiles: Region::new()?,
            buckets: Region::on_huge_pages()?,
            stamps: Region::on_huge_pages()?,
            handovers: Region::new()?,
            member_tags: Region::new()?,
            directories: Region::new()?,
            pins,
            table_ids: Region::new()?,
            members: Region::new()?,
            adjacencies: Region::new()?,
            rewrites: Region::new()?,
            hosts: Hosts::new(seed)?,
            own_sources: AddressFilter::new()?,
            local_destinations: [AddressFilter::new()?, AddressFilter::new()?],
            route_commits: AtomicU64::new(0),
            epoch: Epoch::default(),
        })
    }

    pub fn set_profile(&self, index: u32, HashProfile { fields, seed }: HashProfile) {
        self.profiles[index as usize].store(u64::from(seed) | u64::from(fields.0) << 32, Relaxed);
    }

    pub fn set_selector(&self, leaf: LeafId, selector: Selector) {
        self.selectors[leaf.0 as usize].store(selector.0, Release);
    }

    #[inline]
    fn ingress_words(&self, Attachment { port, vlan }: Attachment) -> &[AtomicU64; 2] {
        let index = u32::from(vlan) * MAX_PORTS as u32 + u32::from(port);
        self.ingress.array().at(index)
    }

    pub fn set_ingress(&self, at: Attachment, ingress: Ingress) {
        let ([mac, rest], [a, b, c, d, e, f]) = (self.ingress_words(at), ingress.mac);
        let both = u64::from(ingress.table.0) | u64::from(ingress.interface.0) << 32;
        rest.store(both, Release);
        // The MAC goes last, since it is what lets frames in.
        mac.store(u64::from_le_bytes([a, b, c, d, e, f, 0, 0]), Release);
    }

    #[inline]
    pub fn ingress(&self, at: Attachment) -> Ingress {
        let [mac, rest] = self.ingress_words(at);
        let [mac @ .., _, _] = mac.load(Acquire).to_le_bytes();
        let rest = rest.load(Acquire);
        Ingress {
            interface: IfIndex((rest >> 32) as u32),
            mac,
            table: TableIndex(rest as u32),
        }
    }
}

impl ReaderState {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            epoch: ReaderEpoch::default(),
            member_packets: Region::new()?,
            rule_counters: Region::new()?,
        })
    }
}
