//! Sorts the frames for Linux into classes. Each has its own ring, so a flood fills only that.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use ipnet::IpNet;
use zerocopy::FromBytes;

use crate::attachment::VLAN_IDS;
use crate::headers::{
    ETHERTYPE_IPV4, ETHERTYPE_IPV6, ETHERTYPE_VLAN, Ethernet, Ipv4, Ipv6, VlanTag,
};

const ETHERTYPE_ARP: u16 = 0x0806;
const ICMPV6: u8 = 58;
/// The ICMPv6 types from router solicitation to redirect.
const NEIGHBOUR_DISCOVERY: RangeInclusive<u8> = 133..=137;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum TrafficClass {
    /// ARP and neighbour discovery.
    Discovery,
    /// Unicast for the router itself.
    Local,
    /// The multicast groups of routing and link protocols.
    Routing,
    /// For our MAC address, and for Linux to forward or refuse.
    Transit,
    /// Other MAC addresses and groups, broadcast, and unknown VLANs.
    Other,
}

impl TrafficClass {
    pub const ALL: [Self; 5] = [
        Self::Discovery,
        Self::Local,
        Self::Routing,
        Self::Transit,
        Self::Other,
    ];

    /// The frames that the class's ring holds.
    pub fn capacity(self) -> usize {
        match self {
            Self::Local => 1024,
            Self::Transit => 512,
            Self::Discovery | Self::Routing | Self::Other => 256,
        }
    }
}

const FILTER_BITS: u32 = 18;
const FILTER_WORDS: usize = (1 << FILTER_BITS) / 64;

/// A bit for the hash of each local address. A false match only puts a frame in a better class.
pub(super) struct LocalFilter(Box<[AtomicU64]>);

impl LocalFilter {
    pub fn new() -> Arc<Self> {
        Arc::new(Self((0..FILTER_WORDS).map(|_| AtomicU64::new(0)).collect()))
    }

    /// An address that stays is matched throughout. Of a wider prefix only the first is matched.
    pub fn set(&self, prefixes: impl Iterator<Item = IpNet>) {
        let mut words = vec![0; FILTER_WORDS];
        for prefix in prefixes {
            let (word, bit) = match prefix {
                IpNet::V4(prefix) => Self::word_and_bit(&prefix.addr().octets()),
                IpNet::V6(prefix) => Self::word_and_bit(&prefix.addr().octets()),
            };
            words[word] |= bit;
        }
        for (shared, word) in self.0.iter().zip(words) {
            shared.store(word, Relaxed);
        }
    }

    fn contains(&self, address: &[u8]) -> bool {
        let (word, bit) = Self::word_and_bit(address);
        self.0[word].load(Relaxed) & bit != 0
    }

    fn word_and_bit(address: &[u8]) -> (usize, u64) {
        let hash = address.as_chunks().0.iter().fold(0_u64, |hash, &word| {
            (hash.rotate_left(29) ^ u64::from(u32::from_be_bytes(word)))
                .wrapping_mul(0x9e37_79b9_7f4a_7c15)
        });
        let index = (hash >> (64 - FILTER_BITS)) as usize;
        (index / 64, 1 << (index % 64))
    }
}

/// What one port needs in order to tell the router's own traffic. Workers read it without a lock.
pub(super) struct Classifier {
    /// By VLAN id, and zero for one that is unknown.
    macs: Box<[AtomicU64]>,
    local: Arc<LocalFilter>,
}

impl Classifier {
    pub fn new(local: &Arc<LocalFilter>) -> Arc<Self> {
        Arc::new(Self {
            macs: (0..VLAN_IDS).map(|_| AtomicU64::new(0)).collect(),
            local: local.clone(),
        })
    }

    pub fn set_mac(&self, vlan: u16, mac: Option<[u8; 6]>) {
        self.macs[usize::from(vlan)].store(mac.map_or(0, packed), Relaxed);
    }

    pub fn classify(&self, frame: &[u8]) -> TrafficClass {
        self.class_if_known(frame).unwrap_or(TrafficClass::Other)
    }

    fn class_if_known(&self, frame: &[u8]) -> Option<TrafficClass> {
        let (ethernet, mut packet) = Ethernet::ref_from_prefix(frame).ok()?;
        let (to, mut ethertype, mut vlan) = (ethernet.destination, ethernet.ethertype.get(), 0);
        if ethertype == ETHERTYPE_VLAN {
            let tag;
            (tag, packet) = VlanTag::ref_from_prefix(packet).ok()?;
            (ethertype, vlan) = (tag.ethertype.get(), tag.priority_and_id.get() % VLAN_IDS);
        }
        let own = self.macs[usize::from(vlan)].load(Relaxed);
        let is_ours = own == packed(to);
        if own == 0 || !(is_ours || to[0] & 1 != 0) {
            return None;
        }
        let unicast = |address: &[u8]| {
            if self.local.contains(address) {
                TrafficClass::Local
            } else {
                TrafficClass::Transit
            }
        };
        match ethertype {
            ETHERTYPE_ARP => Some(TrafficClass::Discovery),
            ETHERTYPE_IPV4 => match Ipv4::ref_from_prefix(packet).ok()?.0.destination {
                address if is_ours => Some(unicast(&address)),
                [224, 0, 0, group] => is_routing_group(group).then_some(TrafficClass::Routing),
                _ => None,
            },
            ETHERTYPE_IPV6 => {
                let (header, payload) = Ipv6::ref_from_prefix(packet).ok()?;
                let icmp_type = payload.first().filter(|_| header.next_header == ICMPV6);
                match header.destination {
                    _ if icmp_type.is_some_and(|it| NEIGHBOUR_DISCOVERY.contains(it)) => {
                        Some(TrafficClass::Discovery)
                    }
                    [0xfe, 0x80..=0xbf, ..] if is_ours => Some(TrafficClass::Local),
                    address if is_ours => Some(unicast(&address)),
                    [0xff, 2, zeros @ .., group] if zeros == [0; 13] => {
                        is_routing_group(group).then_some(TrafficClass::Routing)
                    }
                    _ => None,
                }
            }
            _ if is_ours => Some(TrafficClass::Local),
            // LACP, LLDP and IS-IS.
            _ => matches!(to, [1, 0x80, 0xc2, 0, 0, _] | [9, 0, 0x2b, 0, 0, 5])
                .then_some(TrafficClass::Routing),
        }
    }
}

/// All routers (LDP), OSPF, RIP, EIGRP, PIM, VRRP, IGMPv3 or MLDv2, and Babel's IPv4 group.
fn is_routing_group(last_byte: u8) -> bool {
    matches!(last_byte, 2 | 5 | 6 | 9 | 10 | 13 | 18 | 22 | 111)
}

/// A MAC as one word. The extra bit keeps it apart from the zero of an unknown VLAN.
fn packed([a, b, c, d, e, f]: [u8; 6]) -> u64 {
    u64::from_le_bytes([a, b, c, d, e, f, 1, 0])
}

#[cfg(test)]
mod tests {
    use std::net::Ipv6Addr;

    use super::*;

    const OURS: [u8; 6] = [2, 0, 0, 0, 0, 1];
    const GROUP: [u8; 6] = [1, 0, 0x5e, 0, 0, 5];

    #[test]
    fn each_frame_has_its_class_and_no_truncation_panics() {
        let local = LocalFilter::new();
        local.set(
            ["192.0.2.1/32", "2001:db8::1/128"]
                .map(|text| text.parse().unwrap())
                .into_iter(),
        );
        let classifier = Classifier::new(&local);
        [0, 7]
            .into_iter()
            .for_each(|vlan| classifier.set_mac(vlan, Some(OURS)));
        let v4 = |to: [u8; 4]| [&[8, 0][..], &[0; 16], &to].concat();
        let v6 = |to: &str, kind| {
            let to = to.parse::<Ipv6Addr>().unwrap().octets();
            [&[0x86, 0xdd][..], &[58; 24], &to, &[kind]].concat()
        };
        let tagged = |vlan| [vec![0x81, 0, 0xe0, vlan], v4([192, 0, 2, 1])].concat();
        for (to, rest, class) in [
            ([0xff; 6], vec![8, 6], TrafficClass::Discovery),
            (GROUP, v6("ff02::1:ff00:1", 135), TrafficClass::Discovery),
            (OURS, v4([192, 0, 2, 1]), TrafficClass::Local),
            (OURS, tagged(7), TrafficClass::Local),
            (OURS, v6("2001:db8::1", 128), TrafficClass::Local),
            (OURS, v6("fe80::1", 128), TrafficClass::Local),
            (GROUP, v4([224, 0, 0, 5]), TrafficClass::Routing),
            (GROUP, v6("ff02::5", 128), TrafficClass::Routing),
            (OURS, v4([192, 0, 2, 2]), TrafficClass::Transit),
            (OURS, v6("2001:db8::2", 128), TrafficClass::Transit),
            (OURS, tagged(8), TrafficClass::Other),
            (GROUP, v4([224, 0, 0, 251]), TrafficClass::Other),
            ([2; 6], vec![8, 6], TrafficClass::Other),
        ] {
            let frame = [&to[..], &[0; 6], &rest].concat();
            assert_eq!(classifier.classify(&frame), class, "{frame:x?}");
            for len in 0..frame.len() {
                classifier.classify(&frame[..len]);
            }
        }
    }
}
