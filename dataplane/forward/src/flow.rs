//! The flow hash, and the choice of a path by it.
//!
//! The hash is a contract: routers with one seed must agree on it, whatever their CPU or release.

use std::net::IpAddr;

use holdfast_fib::{HashFields, HashProfile, HopId, Root, Selector, SetId, View};

use crate::lanes::Lanes;
use crate::parse::has_ports;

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

/// Where a flow goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Choice {
    pub set: SetId,
    pub hash: u32,
    pub bucket: u32,
    pub hop: HopId,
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

    /// What a frame's headers say, for a filter to match.
    pub fn in_frame(frame: &[u8]) -> Option<Self> {
        let headers = crate::parse::headers_in(frame)?;
        let [from, to] = headers.ports.unwrap_or_default();
        let (source, destination) = ((headers.source, from), (headers.destination, to));
        Some(Self::new(source, destination, headers.protocol, 0))
    }

    /// What a worker would choose for the flow's packets, without marking the bucket busy.
    pub fn choose(&self, view: &View, root: Root) -> Choice {
        let (set, selector) = view.route(root, self.destination, self.source);
        let hash = self.hash_for(view, selector);
        Choice {
            set,
            hash,
            bucket: selector.bucket(hash),
            hop: view.peek_bucket(selector, hash),
        }
    }

    #[inline]
    pub(crate) fn hash_for(&self, view: &View, selector: Selector) -> u32 {
        self.hash(view.hash_profile(selector.profile()))
    }

    pub fn hash(&self, profile: HashProfile) -> u32 {
        let hasher = Hasher::new(profile);
        let ports = u32::from(self.source_port) << 16 | u32::from(self.destination_port);
        let (ports, protocol) = (ports.swap_bytes(), u32::from(self.protocol));
        match (self.source, self.destination) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                let [source, destination] =
                    [source, destination].map(|it| it.to_bits().swap_bytes());
                hasher.ipv4(source, destination, ports, protocol)
            }
            (source, destination) => {
                let [source, destination] = [source, destination].map(ipv6_words);
                hasher.ipv6(&source, &destination, ports, protocol, self.flow_label)
            }
        }
    }

    /// The flow that runs the other way.
    pub(crate) fn reversed(self) -> Self {
        Self {
            source: self.destination,
            destination: self.source,
            source_port: self.destination_port,
            destination_port: self.source_port,
            ..self
        }
    }
}

fn ipv6_words(address: IpAddr) -> [u32; 4] {
    let bits = match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
        IpAddr::V6(address) => address.to_bits(),
    };
    [96, 64, 32, 0].map(|shift| ((bits >> shift) as u32).swap_bytes())
}

/// Hashes addresses and ports as little-endian words of the packet's own bytes.
#[derive(Clone, Copy)]
pub(crate) struct Hasher {
    seed: u32,
    source: u32,
    destination: u32,
    ports: u32,
    ipv4_protocol: u32,
    ipv6_protocol: u32,
    flow_label: u32,
}

/// Odd multipliers with about half of their bits set: from the golden ratio, and MurmurHash3's.
const MULTIPLIERS: [u32; 3] = [0x9e37_79b1, 0x85eb_ca6b, 0xc2b2_ae35];

impl Hasher {
    #[inline]
    pub fn new(HashProfile { fields, seed }: HashProfile) -> Self {
        let mask = |field, bits: u32| if fields.has_any(field) { bits } else { 0 };
        Self {
            // Without this, seeds that differ in a few bits would act like addresses that do.
            seed: Self::finish(Self::absorb(MULTIPLIERS[1], seed)),
            source: mask(HashFields::SOURCE, !0),
            destination: mask(HashFields::DESTINATION, !0),
            ports: mask(HashFields::SOURCE_PORT, 0xffff)
                | mask(HashFields::DESTINATION_PORT, 0xffff_0000),
            ipv4_protocol: mask(HashFields::PROTOCOL, 0xff),
            ipv6_protocol: mask(HashFields::PROTOCOL.with(HashFields::NEXT_HEADER), 0xff),
            flow_label: mask(HashFields::FLOW_LABEL, 0xf_ffff),
        }
    }

    #[inline(always)]
    fn absorb<L: Lanes>(state: L, word: L) -> L {
        let product = state.xor(word).mul(L::splat(MULTIPLIERS[0]));
        product.xor(product.shr(15))
    }

    /// Buckets are chosen by the top bits, which a last multiplication mixes best.
    #[inline(always)]
    fn finish<L: Lanes>(state: L) -> L {
        let product = state.mul(L::splat(MULTIPLIERS[1]));
        product.xor(product.shr(13)).mul(L::splat(MULTIPLIERS[2]))
    }

    #[inline(always)]
    pub fn ipv4<L: Lanes>(&self, source: L, destination: L, ports: L, protocol: L) -> L {
        let mut state = L::splat(self.seed);
        state = Self::absorb(state, source.keep(self.source));
        state = Self::absorb(state, destination.keep(self.destination));
        state = Self::absorb(state, ports.keep(self.ports));
        Self::finish(state.xor(protocol.keep(self.ipv4_protocol)))
    }

    #[inline(always)]
    pub fn ipv6<L: Lanes>(
        &self,
        source: &[L; 4],
        destination: &[L; 4],
        ports: L,
        protocol: L,
        flow_label: L,
    ) -> L {
        // Two chains run side by side, since each step waits for the last.
        let (mut from, mut to) = (L::splat(self.seed), L::splat(!self.seed));
        for word in 0..4 {
            from = Self::absorb(from, source[word].keep(self.source));
            to = Self::absorb(to, destination[word].keep(self.destination));
        }
        let state = Self::absorb(from.add(to), ports.keep(self.ports));
        let rest = flow_label.keep(self.flow_label).shl(8);
        Self::finish(state.xor(rest.or(protocol.keep(self.ipv6_protocol))))
    }
}
