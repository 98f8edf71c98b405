//! What a hop does to a packet besides sending it, kept as words among the trie's nodes.
//!
//! The first word has a byte each for the kind, the number of words that follow, and three values.

use std::net::Ipv6Addr;
use std::sync::atomic::Ordering::Relaxed;

use holdfast_fpm::MicroSid;

use super::atomic::AtomicU64;

#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum Treatment<'a> {
    /// Without a TTL the labels take the packet's.
    Push { labels: Words<'a>, ttl: Option<u8> },
    /// H.Encaps. If `reduced`, the header leaves out the first segment.
    Encapsulate { segments: Words<'a>, reduced: bool },
    /// The packet goes on to its next segment: by this hop, or else by the route to `toward`, or
    /// else by the route to that segment.
    End {
        micro_sid: Option<MicroSid>,
        pops_header: bool,
        toward: Option<Ipv6Addr>,
    },
    /// With the families that may be inside.
    Decapsulate { ipv4: bool, ipv6: bool },
}

#[derive(Clone, Copy)]
pub struct Words<'a>(&'a [AtomicU64]);

impl<'a> Words<'a> {
    pub const NONE: Self = Self(&[]);

    pub(super) fn new(words: &'a [AtomicU64]) -> Self {
        Self(words)
    }

    /// Outermost first.
    pub fn labels(self) -> impl DoubleEndedIterator<Item = u32> + ExactSizeIterator + use<'a> {
        self.0.iter().map(|word| word.load(Relaxed) as u32)
    }

    /// In the order in which they are visited.
    pub fn addresses(self) -> impl ExactSizeIterator<Item = Ipv6Addr> + use<'a> {
        self.0.as_chunks().0.iter().map(|[high, low]| {
            let bits = u128::from(high.load(Relaxed)) << 64 | u128::from(low.load(Relaxed));
            Ipv6Addr::from_bits(bits)
        })
    }
}

const PUSH: u8 = 0;
const ENCAPSULATE: u8 = 1;
const END: u8 = 2;
const DECAPSULATE: u8 = 3;

fn words(kind: u8, [a, b, c]: [u8; 3], rest: impl IntoIterator<Item = u64>) -> Vec<u64> {
    let mut words: Vec<_> = [0].into_iter().chain(rest).collect();
    words[0] = u64::from_le_bytes([kind, words.len() as u8 - 1, a, b, c, 0, 0, 0]);
    words
}

fn halves(address: &Ipv6Addr) -> [u64; 2] {
    super::layout::address_words((*address).into())
}

impl<'a> Treatment<'a> {
    pub const MAX_LABELS: usize = 30;
    pub const MAX_SEGMENTS: usize = 16;

    pub(crate) fn push(labels: impl Iterator<Item = u32>, ttl: Option<u8>) -> Vec<u64> {
        words(PUSH, [ttl.unwrap_or(0), 0, 0], labels.map(u64::from))
    }

    pub(crate) fn encapsulate(segments: &[Ipv6Addr], reduced: bool) -> Vec<u64> {
        words(
            ENCAPSULATE,
            [reduced.into(), 0, 0],
            segments.iter().flat_map(halves),
        )
    }

    pub(crate) fn end(micro: Option<MicroSid>, pops: bool, toward: Option<Ipv6Addr>) -> Vec<u64> {
        let [block, function] = micro.map_or([0; 2], |it| [it.block, it.function]);
        words(
            END,
            [block, function, pops.into()],
            toward.iter().flat_map(halves),
        )
    }

    pub(crate) fn decapsulate(ipv4: bool, ipv6: bool) -> Vec<u64> {
        words(DECAPSULATE, [ipv4.into(), ipv6.into(), 0], [])
    }

    pub(super) fn read(words: &'a [AtomicU64]) -> Self {
        let [kind, count, a, b, c, ..] = words[0].load(Relaxed).to_le_bytes();
        let rest = Words(&words[1..=count.into()]);
        match kind {
            PUSH => Self::Push {
                labels: rest,
                ttl: (a != 0).then_some(a),
            },
            ENCAPSULATE => Self::Encapsulate {
                segments: rest,
                reduced: a != 0,
            },
            END => Self::End {
                micro_sid: (b != 0).then_some(MicroSid {
                    block: a,
                    function: b,
                }),
                pops_header: c != 0,
                toward: rest.addresses().next(),
            },
            _ => Self::Decapsulate {
                ipv4: a != 0,
                ipv6: b != 0,
            },
        }
    }
}
