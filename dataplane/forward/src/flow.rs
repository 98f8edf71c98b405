//! The flow hash, and the choice of a path by it.
//!
//! The hash is a contract: routers with one seed must agree on it, whatever their CPU or release.

use std::net::{IpAddr, Ipv4Addr};

use holdfast_fib::mix::{self, address_words};
use holdfast_fib::{HashFields, HashProfile, LeafId, MemberIndex, PinKey, View};
use holdfast_fpm::{Family, TableId};

use crate::lanes::Lanes;
use crate::parse::{self, Fragment, MAX_EXTENSIONS, Transport, has_ports};

/// An ICMP error quotes the offending packet after this many bytes.
const ICMP_HEADER_LEN: usize = 8;

/// The header fields that can decide a packet's path. Those that it lacks are zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flow {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    pub source_port: u16,
    pub destination_port: u16,
    pub flow_label: u32,
}

impl Default for Flow {
    fn default() -> Self {
        let nobody = (Ipv4Addr::UNSPECIFIED.into(), 0);
        Self::new(nobody, nobody, 0, 0)
    }
}

/// Where a flow goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Choice {
    pub hash: u32,
    pub bucket: u32,
    /// The bucket's owner.
    pub member: MemberIndex,
}

impl Flow {
    /// The flow of such a packet: it has ports only if its protocol does.
    pub fn new(from: (IpAddr, u16), to: (IpAddr, u16), protocol: u8, flow_label: u32) -> Self {
        let port = |port| if has_ports(protocol) { port } else { 0 };
        Self {
            source: from.0,
            destination: to.0,
            protocol,
            source_port: port(from.1),
            destination_port: port(to.1),
            flow_label,
        }
    }

    /// A packet's own addresses and ports, and what follows its IP headers.
    fn read(family: Family, packet: &[u8], extensions: usize) -> Option<(Self, Transport<'_>)> {
        let transport = Transport::of(family, packet, extensions)?;
        let [source, destination] = parse::addresses(packet)?;
        let ports = transport.ports().unwrap_or(0).swap_bytes();
        let flow_label = match family {
            Family::Ipv4 => 0,
            Family::Ipv6 => u32::from_be_bytes(*packet.first_chunk()?) & FLOW_LABEL_BITS,
        };
        let (from, to) = ((source, (ports >> 16) as u16), (destination, ports as u16));
        Some((
            Self::new(from, to, transport.protocol, flow_label),
            transport,
        ))
    }

    /// What a frame's headers say, for a filter to match.
    pub fn in_frame(frame: &[u8]) -> Option<Self> {
        let (family, packet) = parse::packet_in(frame)?;
        Some(Self::read(family, packet, usize::MAX)?.0)
    }

    /// What an IP packet hashes as. All fragments of a datagram hash alike, so even the first goes
    /// without its ports. An ICMP error hashes as the flow that it quotes, reversed, and so reaches
    /// that flow's server.
    pub fn hashed(family: Family, packet: &[u8]) -> Option<Self> {
        let (flow, transport) = Self::read(family, packet, MAX_EXTENSIONS)?;
        if transport.fragment != Fragment::Whole {
            return Some(Self {
                source_port: 0,
                destination_port: 0,
                ..flow
            });
        }
        let quote = transport.payload.get(ICMP_HEADER_LEN..);
        let quote = quote.filter(|_| transport.is_icmp_error(family));
        Some(
            match quote.and_then(|it| Self::read(family, it, MAX_EXTENSIONS)) {
                Some((quoted, _)) => Self {
                    source: quoted.destination,
                    destination: quoted.source,
                    source_port: quoted.destination_port,
                    destination_port: quoted.source_port,
                    ..quoted
                },
                None => flow,
            },
        )
    }

    /// What a worker would choose for the flow's packets, without marking the bucket busy.
    pub fn choose(&self, view: &View, leaf: LeafId) -> Choice {
        let selector = view.selector(leaf);
        let hash = self.hash(view.hash_profile(selector.profile()));
        Choice {
            hash,
            bucket: selector.bucket(hash),
            member: view.peek_bucket(selector, hash),
        }
    }

    /// The member that the flow is pinned to, in a route of the routing table `table`.
    pub fn pinned_to(&self, view: &View, table: TableId, leaf: LeafId) -> Option<MemberIndex> {
        let selector = view.selector(leaf);
        let key = self.pin_key(view.hash_profile(selector.profile()), table);
        view.pinned_member(selector.base() + selector.bucket(key.flow_hash), &key)
    }

    pub(crate) fn pin_key(&self, profile: HashProfile, table: TableId) -> PinKey {
        Hasher::of(profile).keep_hashed(PinKey {
            source: address_words(self.source),
            destination: address_words(self.destination),
            ports: self.ports(),
            table,
            flow_hash: self.hash(profile),
            protocol: self.protocol,
            is_ipv6: self.destination.is_ipv6(),
        })
    }

    fn ports(&self) -> u32 {
        (u32::from(self.source_port) << 16 | u32::from(self.destination_port)).swap_bytes()
    }

    /// See [`spread`].
    pub(crate) fn spread(self) -> Self {
        let ports = spread(self.ports(), self.flow_label).swap_bytes();
        Self {
            source_port: (ports >> 16) as u16,
            destination_port: ports as u16,
            ..self
        }
    }

    pub fn hash(&self, profile: HashProfile) -> u32 {
        let (hasher, ports, protocol) = (Hasher::of(profile), self.ports(), self.protocol.into());
        let ends = [self.source, self.destination];
        if ends.iter().all(IpAddr::is_ipv4) {
            let [[source, ..], [destination, ..]] = ends.map(address_words);
            return hasher.ipv4(source, destination, ports, protocol);
        }
        let [source, destination] = ends.map(|address| match address {
            IpAddr::V4(address) => address_words(address.to_ipv6_mapped().into()),
            address => address_words(address),
        });
        hasher.ipv6(&source, &destination, ports, protocol, self.flow_label)
    }
}

const FLOW_LABEL_BITS: u32 = 0xf_ffff;

/// All flows between two SRv6 endpoints have one 5-tuple, so the flow label stands in for ports:
/// its low half for the source's, and the rest for the destination's.
#[inline(always)]
pub(crate) fn spread<L: Lanes>(ports: L, flow_label: L) -> L {
    ports.xor(
        flow_label
            .shl(16)
            .or(flow_label.keep(FLOW_LABEL_BITS).shr(16))
            .swap_bytes(),
    )
}

/// Hashes addresses and ports as little-endian words of the packet's own bytes. Besides the seed,
/// each lane has a mask for each field.
#[derive(Clone, Copy)]
pub(crate) struct Hasher<L> {
    seed: L,
    source: L,
    destination: L,
    ports: L,
    ipv4_protocol: L,
    ipv6_protocol: L,
    flow_label: L,
}

/// MurmurHash3's: odd, with about half of their bits set.
const MULTIPLIERS: [u32; 2] = [0x85eb_ca6b, 0xc2b2_ae35];
// The flow hash shares its first stage with the tables' own, and must never change.
const _: () = assert!(mix::MULTIPLIER == 0x9e37_79b1 && mix::SHIFT == 15);

impl Hasher<u32> {
    pub fn of(HashProfile { fields, seed }: HashProfile) -> Self {
        Self::new(seed, fields.bits())
    }

    /// Clears the fields that the hash leaves out, but for the destination.
    pub fn keep_hashed(&self, key: PinKey) -> PinKey {
        let (source, ports, protocol) = self.masks(key.is_ipv6);
        PinKey {
            source: key.source.map(|word| word & source),
            ports: key.ports & ports,
            protocol: key.protocol & protocol as u8,
            ..key
        }
    }

    #[inline(always)]
    pub fn splat<L: Lanes>(&self) -> Hasher<L> {
        Hasher {
            seed: L::splat(self.seed),
            source: L::splat(self.source),
            destination: L::splat(self.destination),
            ports: L::splat(self.ports),
            ipv4_protocol: L::splat(self.ipv4_protocol),
            ipv6_protocol: L::splat(self.ipv6_protocol),
            flow_label: L::splat(self.flow_label),
        }
    }
}

impl<L: Lanes> Hasher<L> {
    /// `fields` has the bits of [`HashFields`].
    #[inline(always)]
    pub fn new(seed: L, fields: L) -> Self {
        #[inline(always)]
        fn mask<L: Lanes>(fields: L, field: HashFields, bits: u32) -> L {
            L::splat(bits).only(!fields.keep(field.bits()).is(0))
        }
        Self {
            // Without this, seeds that differ in a few bits would act like addresses that do.
            seed: Self::finish(L::splat(MULTIPLIERS[0]).mix(seed)),
            source: mask(fields, HashFields::SOURCE, !0),
            destination: mask(fields, HashFields::DESTINATION, !0),
            ports: mask(fields, HashFields::SOURCE_PORT, 0xffff).or(mask(
                fields,
                HashFields::DESTINATION_PORT,
                0xffff_0000,
            )),
            ipv4_protocol: mask(fields, HashFields::PROTOCOL, 0xff),
            ipv6_protocol: mask(
                fields,
                HashFields::PROTOCOL.with(HashFields::NEXT_HEADER),
                0xff,
            ),
            flow_label: mask(fields, HashFields::FLOW_LABEL, FLOW_LABEL_BITS),
        }
    }

    /// The bits that it reads of the source, the ports and the protocol.
    #[inline(always)]
    pub fn masks(&self, is_ipv6: L::Mask) -> (L, L, L) {
        let protocol = L::select(is_ipv6, self.ipv6_protocol, self.ipv4_protocol);
        (self.source, self.ports, protocol)
    }

    /// Buckets are chosen by the top bits, which a last multiplication mixes best.
    #[inline(always)]
    fn finish(state: L) -> L {
        let product = state.mul(L::splat(MULTIPLIERS[0]));
        product.xor(product.shr(13)).mul(L::splat(MULTIPLIERS[1]))
    }

    #[inline(always)]
    pub fn ipv4(&self, source: L, destination: L, ports: L, protocol: L) -> L {
        let state = self.seed.mix(source.and(self.source));
        let state = state
            .mix(destination.and(self.destination))
            .mix(ports.and(self.ports));
        Self::finish(state.xor(protocol.and(self.ipv4_protocol)))
    }

    #[inline(always)]
    pub fn ipv6(
        &self,
        source: &[L; 4],
        destination: &[L; 4],
        ports: L,
        protocol: L,
        flow_label: L,
    ) -> L {
        // Two chains run side by side, since each step waits for the last.
        let (mut from, mut to) = (self.seed, self.seed.xor(L::splat(!0)));
        for word in 0..4 {
            from = from.mix(source[word].and(self.source));
            to = to.mix(destination[word].and(self.destination));
        }
        let state = from.add(to).mix(ports.and(self.ports));
        let rest = flow_label.and(self.flow_label).shl(8);
        Self::finish(state.xor(rest.or(protocol.and(self.ipv6_protocol))))
    }
}
