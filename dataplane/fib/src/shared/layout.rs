//! The arrays that workers read, and what their elements mean.

use std::io;
use std::net::{IpAddr, Ipv6Addr};

use holdfast_fpm::IfIndex;

use super::atomic::{AtomicU32, AtomicU64, Ordering::*};
use super::epoch::{Epoch, Presence};
use super::hosts::Hosts;
use super::node::DIRECT_BITS;
use super::own_addresses::OwnAddresses;
use super::region::Region;
use crate::{HashProfile, NeighbourKey};

pub const NODE_WORDS: u32 = 1 << 27;
pub const ROOTS: u32 = 512;
pub const SETS: u32 = 1 << 22;
pub const BUCKETS: u32 = 1 << 26;
pub const HOPS: u32 = 1 << 22;
pub const MAX_PORTS: usize = 1024;
const VLANS: usize = 4096;

/// A trie's leaf: the index of a [`Selector`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct SetId(pub u32);

impl SetId {
    /// No route. Its one bucket holds a hop that drops.
    pub const NONE: Self = Self(0);
}

/// One member of one bucket table: the index of a [`Hop`] and of its packet counters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct HopId(pub u32);

/// Where the direct array of one family of one routing table starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Root(pub(crate) u32);

impl Root {
    #[inline]
    pub fn offset(self) -> u32 {
        self.0
    }

    pub(super) fn pack([ipv4, ipv6]: [Self; 2]) -> u32 {
        ipv4.0 >> DIRECT_BITS | ipv6.0 >> DIRECT_BITS << 16
    }

    #[inline]
    pub(super) fn unpack(both: u32) -> [Self; 2] {
        [both & 0xffff, both >> 16].map(|number| Self(number << DIRECT_BITS))
    }
}

/// A range of buckets and the hash to choose among them, switched in one store.
///
/// The low half is the first bucket. The high half is the bucket count, below a flag for a
/// route with an MTU, below the hash profile.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Selector(pub u64);

impl Selector {
    /// The high half of a plain selector has no more bits than these.
    pub const SIZE_BITS: u32 = 17;
    const HAS_MTU: u64 = 1 << (32 + Self::SIZE_BITS);
    const PROFILE_SHIFT: u32 = 20;
    /// In place of a profile: the low half locates a list of source prefixes in the node array.
    const BY_SOURCE: u32 = 0xfff;
    pub(crate) const PROFILES: u32 = Self::BY_SOURCE;

    pub(crate) fn new(base: u32, size: u32, profile: u32) -> Self {
        Self(u64::from(base) | u64::from(size | profile << Self::PROFILE_SHIFT) << 32)
    }

    pub(crate) fn with_mtu(self) -> Self {
        Self(self.0 | Self::HAS_MTU)
    }

    #[inline]
    pub(crate) fn has_mtu(self) -> bool {
        self.0 & Self::HAS_MTU != 0
    }

    pub(crate) fn by_source(list: u32) -> Self {
        Self::new(list, 0, Self::BY_SOURCE)
    }

    pub(crate) fn is_by_source(self) -> bool {
        self.profile() == Self::BY_SOURCE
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

/// What a hop does with a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Send it out of this port, with the hop's header.
    Forward(u16),
    /// Find the neighbour among the hosts: it is the destination itself, or needs a tag.
    Attached,
    /// The gateway's MAC is unknown, or the interface is no port.
    SlowPath,
    Local,
    NoRoute,
    Blackhole,
    Unreachable,
    Prohibit,
    LinkDown,
    UnsupportedEncap,
    /// Look the packet up again, from [`Hop::roots`].
    Lookup,
}

impl Action {
    /// Coded from [`MAX_PORTS`] up, in this order.
    const OTHERS: [Self; 10] = [
        Self::Attached,
        Self::SlowPath,
        Self::Local,
        Self::NoRoute,
        Self::Blackhole,
        Self::Unreachable,
        Self::Prohibit,
        Self::LinkDown,
        Self::UnsupportedEncap,
        Self::Lookup,
    ];

    fn code(self) -> u16 {
        match self {
            Self::Forward(port) => port,
            other => {
                let earlier = Self::OTHERS.iter().take_while(|&&each| each != other);
                (MAX_PORTS + earlier.count()) as u16
            }
        }
    }
}

/// A ready-made Ethernet header, in two words that each hold a MAC below a 16-bit number.
///
/// A hop's interface never changes, so any mix of an old and a new word is a sensible header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hop {
    /// The destination MAC, below the port or the code of another [`Action`].
    pub destination: u64,
    /// The source MAC, below the MTU.
    pub source: u64,
}

pub(crate) fn pack_mac([a, b, c, d, e, f]: [u8; 6], high: u16) -> u64 {
    u64::from_le_bytes([a, b, c, d, e, f, 0, 0]) | u64::from(high) << 48
}

#[inline]
pub(crate) fn unpack_mac(word: u64) -> [u8; 6] {
    let [mac @ .., _, _] = word.to_le_bytes();
    mac
}

impl Hop {
    pub(crate) fn new(action: Action, destination: [u8; 6], source: [u8; 6], mtu: u16) -> Self {
        Self {
            destination: pack_mac(destination, action.code()),
            source: pack_mac(source, mtu),
        }
    }

    /// The roots share a word with the action, so a reader never sees one without the other.
    pub(crate) fn lookup(roots: [Root; 2]) -> Self {
        let mut hop = Self::new(Action::Lookup, [0; 6], [0; 6], 0);
        hop.destination |= u64::from(Root::pack(roots));
        hop
    }

    /// The IPv4 and IPv6 roots of an [`Action::Lookup`].
    #[inline]
    pub fn roots(self) -> Option<[Root; 2]> {
        (self.action() == Action::Lookup).then(|| Root::unpack(self.destination as u32))
    }

    /// The port, if it is below [`MAX_PORTS`].
    #[inline]
    pub fn code(self) -> u16 {
        (self.destination >> 48) as u16
    }

    #[inline]
    pub fn action(self) -> Action {
        match usize::from(self.code()).checked_sub(MAX_PORTS) {
            None => Action::Forward(self.code()),
            Some(other) => Action::OTHERS[other],
        }
    }

    #[inline]
    pub fn mtu(self) -> u16 {
        (self.source >> 48) as u16
    }

    #[inline]
    pub fn destination_mac(self) -> [u8; 6] {
        unpack_mac(self.destination)
    }

    #[inline]
    pub fn source_mac(self) -> [u8; 6] {
        unpack_mac(self.source)
    }
}

/// What a worker needs to know of the port or sub-interface that a frame came from.
#[derive(Clone, Copy, Debug)]
pub struct Port {
    pub interface: IfIndex,
    pub mac: [u8; 6],
    pub ipv4: Root,
    pub ipv6: Root,
}

/// An address as two words, with IPv4 mapped into IPv6.
#[inline]
pub(crate) fn address_words(address: IpAddr) -> [u64; 2] {
    let bits = match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
        IpAddr::V6(address) => address.to_bits(),
    };
    [(bits >> 64) as u64, bits as u64]
}

pub(crate) struct Shared {
    pub direct: Region<AtomicU32>,
    pub nodes: Region<AtomicU64>,
    pub selectors: Region<AtomicU64>,
    pub buckets: Region<AtomicU32>,
    /// Apart from the buckets, so that stamping one dirties no line that every packet reads.
    pub stamps: Region<AtomicU32>,
    pub hops: Region<[AtomicU64; 2]>,
    /// Each hop's gateway, and its interface below its treatment. Only the rarer actions need them.
    pub hop_targets: Region<[AtomicU64; 3]>,
    /// By set, where the selector says that there is one.
    pub route_mtus: Region<AtomicU32>,
    /// By VLAN and then port: the MAC, and the two roots below the interface.
    pub ports: Region<[AtomicU64; 2]>,
    /// Each a [`Published`](super::Published) run.
    pub rules: AtomicU64,
    pub tunnel_source: AtomicU64,
    /// 0 until there is a label route, since the main table has the first root.
    pub label_root: AtomicU32,
    pub hosts: Hosts,
    pub own_addresses: OwnAddresses,
    /// The seed, below the fields.
    pub profiles: Region<AtomicU64>,
    pub epoch: Epoch,
}

/// What one reader writes and the writer reads.
pub(crate) struct ReaderState {
    pub presence: Presence,
    /// By hop.
    pub packets: Region<AtomicU64>,
}

impl Shared {
    pub fn new(global: HashProfile) -> io::Result<Self> {
        Ok(Self {
            direct: Region::on_huge_pages((ROOTS as usize) << DIRECT_BITS)?,
            // A vector lane reads four bytes even of a narrower last entry.
            nodes: Region::on_huge_pages(NODE_WORDS as usize + 1)?,
            selectors: Region::new(SETS as usize)?,
            buckets: Region::on_huge_pages(BUCKETS as usize)?,
            stamps: Region::on_huge_pages(BUCKETS as usize)?,
            hops: Region::new(HOPS as usize)?,
            hop_targets: Region::new(HOPS as usize)?,
            route_mtus: Region::new(SETS as usize)?,
            ports: Region::new(VLANS * MAX_PORTS)?,
            rules: AtomicU64::new(0),
            tunnel_source: AtomicU64::new(0),
            label_root: AtomicU32::default(),
            own_addresses: OwnAddresses::new()?,
            hosts: Hosts::new(global.seed)?,
            profiles: Region::new(Selector::PROFILES as usize)?,
            epoch: Epoch::default(),
        })
    }

    pub fn set_profile(&self, index: u32, HashProfile { fields, seed }: HashProfile) {
        self.profiles[index as usize].store(u64::from(seed) | u64::from(fields.0) << 32, Relaxed);
    }

    pub fn set_label_root(&self, root: Root) {
        self.label_root.store(root.0, Release);
    }

    pub fn set_selector(&self, set: SetId, selector: Selector) {
        self.selectors[set.0 as usize].store(selector.0, Release);
    }

    pub fn set_hop(&self, id: HopId, hop: Hop) {
        let [destination, source] = &self.hops[id.0 as usize];
        // The action goes last, so that a hop forwards only once its source MAC is there.
        source.store(hop.source, Relaxed);
        destination.store(hop.destination, Release);
    }

    pub fn set_hop_target(
        &self,
        id: HopId,
        interface: IfIndex,
        gateway: Option<IpAddr>,
        treatment: u32,
    ) {
        let [high, low] = gateway.map_or([0; 2], address_words);
        let words = [
            high,
            low,
            u64::from(interface.0) | u64::from(treatment) << 32,
        ];
        for (slot, word) in self.hop_targets[id.0 as usize].iter().zip(words) {
            slot.store(word, Relaxed);
        }
    }

    /// The neighbour that gets a packet for `destination` through this hop.
    pub fn hop_target(&self, id: HopId, destination: IpAddr) -> NeighbourKey {
        let words = self.hop_targets[id.0 as usize].each_ref();
        let [high, low, interface] = words.map(|word| word.load(Relaxed));
        let address = match u128::from(high) << 64 | u128::from(low) {
            0 => destination,
            gateway => Ipv6Addr::from_bits(gateway).into(),
        };
        NeighbourKey::new(IfIndex(interface as u32), address)
    }

    #[inline]
    fn port_words(&self, number: u16, vlan: u16) -> &[AtomicU64; 2] {
        &self.ports[usize::from(vlan) % VLANS * MAX_PORTS + usize::from(number)]
    }

    pub fn set_port(&self, number: u16, vlan: u16, port: Port) {
        let [mac, rest] = self.port_words(number, vlan);
        let roots = Root::pack([port.ipv4, port.ipv6]);
        rest.store(
            u64::from(roots) | u64::from(port.interface.0) << 32,
            Release,
        );
        mac.store(pack_mac(port.mac, 0), Relaxed);
    }

    /// Leaves alone an entry that another interface has taken over.
    pub fn clear_port(&self, number: u16, vlan: u16, interface: IfIndex) {
        let port = self.port(number, vlan);
        if port.interface == interface {
            let interface = IfIndex(0);
            self.set_port(number, vlan, Port { interface, ..port });
        }
    }

    /// The interface is 0 where there is none.
    #[inline]
    pub fn port(&self, number: u16, vlan: u16) -> Port {
        let [mac, rest] = self.port_words(number, vlan);
        let rest = rest.load(Acquire);
        let [ipv4, ipv6] = Root::unpack(rest as u32);
        Port {
            interface: IfIndex((rest >> 32) as u32),
            mac: unpack_mac(mac.load(Relaxed)),
            ipv4,
            ipv6,
        }
    }
}

impl ReaderState {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            presence: Presence::default(),
            packets: Region::new(HOPS as usize)?,
        })
    }
}
