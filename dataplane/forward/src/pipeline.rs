//! One worker's pipeline.

use std::net::IpAddr;
use std::sync::Arc;

use holdfast_buffer::{DISCARD, Egress, Frame, TO_KERNEL};
use holdfast_fib::classifier::DESTINATION;
use holdfast_fib::mix::address_words;
use holdfast_fib::{FibReader, HashProfile, LeafId, TableIndex, Tick, View};

use crate::batch::{Batch, Context, Masks};
use crate::flow::Hasher;
use crate::lanes::{BATCH, Column, Kernel, Lanes, all_of, each_bit};
use crate::sid_cache::SidCache;
use crate::steps::{Forward, ShortFrames, lookup};
use crate::upcoming::Upcoming;
use crate::{PuntSink, Routed, Simd, Verdict, VerdictCounters};

/// What became of one frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Trace {
    pub egress: Egress,
    pub verdict: Verdict,
    pub routed: Option<Routed>,
}

pub struct Pipeline {
    reader: FibReader,
    simd: Simd,
    /// The global one, which `hasher` is made from.
    profile: HashProfile,
    hasher: Hasher<u32>,
    batch: Box<Batch>,
    short_frames: Box<ShortFrames>,
    counters: Arc<VerdictCounters>,
    scalar_packets: u64,
}

impl Pipeline {
    pub fn new(mut reader: FibReader, simd: Simd) -> Self {
        let profile = reader.enter().hash_profile(0);
        Self {
            reader,
            simd,
            profile,
            hasher: Hasher::of(profile),
            batch: Box::new(Batch {
                sids: SidCache::new(),
                ..Batch::default()
            }),
            short_frames: Box::default(),
            counters: Arc::default(),
            scalar_packets: 0,
        }
    }

    pub fn counters(&self) -> Arc<VerdictCounters> {
        Arc::clone(&self.counters)
    }

    /// How many packets had to be validated or checked one at a time, which is slower.
    pub fn scalar_packets(&self) -> u64 {
        self.scalar_packets
    }

    pub fn view(&mut self) -> View<'_> {
        self.reader.enter()
    }

    /// Routes frames that came in on `port`, rewrites them in place, and fills in their egress.
    /// Returns whether any has a new start or end.
    ///
    /// Several times [`BATCH`] frames in one call let each batch prefetch the next.
    #[inline]
    pub fn process(
        &mut self,
        port: u16,
        frames: &mut [Frame],
        egress: &mut [Egress],
        now: Tick,
        punts: &mut dyn PuntSink,
    ) -> bool {
        self.run((port, false), frames, egress, now, punts)
    }

    /// As [`Self::process`] for a single frame, and tells its way.
    pub fn trace(
        &mut self,
        port: u16,
        frame: &mut Frame,
        now: Tick,
        punts: &mut dyn PuntSink,
    ) -> Trace {
        let mut egress = [DISCARD];
        self.batch.routed = None;
        self.run(
            (port, true),
            std::slice::from_mut(frame),
            &mut egress,
            now,
            punts,
        );
        Trace {
            egress: egress[0],
            verdict: match self.batch.is.live {
                0 => self.batch.verdicts.0[0],
                _ => Verdict::Forwarded,
            },
            routed: self.batch.routed,
        }
    }

    fn run(
        &mut self,
        (port, is_traced): (u16, bool),
        mut rest: &mut [Frame],
        egress: &mut [Egress],
        now: Tick,
        punts: &mut dyn PuntSink,
    ) -> bool {
        let view = self.reader.enter();
        let profile = view.hash_profile(0);
        if profile != self.profile {
            (self.profile, self.hasher) = (profile, Hasher::of(profile));
        }
        let context = Context {
            view: &view,
            simd: self.simd,
            port,
            ingress: view.ingress(port, 0),
            hasher: &self.hasher,
            now,
            routes_generation: view.routes_generation(),
            is_traced,
        };
        let (batch, mut ports) = (&mut *self.batch, [DISCARD; BATCH]);
        batch.is_resized = false;
        Upcoming(&rest[..rest.len().min(BATCH)]).fetch_rest();
        for egress in egress[..rest.len()].chunks_mut(BATCH) {
            let frames;
            (frames, rest) = rest.split_at_mut(egress.len());
            let forward = Forward {
                context: &context,
                frames,
                egress: &mut ports,
                upcoming: Upcoming(&rest[..rest.len().min(BATCH)]),
                short_frames: &mut self.short_frames,
                punts,
            };
            self.simd.run(batch, forward);
            self.scalar_packets += u64::from(batch.is.scalar.count_ones());
            self.counters
                .add(Verdict::Forwarded, batch.is.live.count_ones());
            for lane in each_bit(all_of(egress.len()) & !batch.is.live) {
                self.counters.add(batch.verdicts.0[lane], 1);
                ports[lane] = match batch.verdicts.0[lane] {
                    Verdict::Local | Verdict::NotTransit => TO_KERNEL,
                    _ => DISCARD,
                };
            }
            egress.copy_from_slice(&ports[..egress.len()]);
        }
        batch.is_resized
    }

    /// The longest-prefix match of the lookup step alone, for addresses of one family.
    pub fn lookup<A: Copy + Into<IpAddr>>(
        &mut self,
        table: TableIndex,
        addresses: &[A],
        leaves: &mut [LeafId],
    ) {
        struct Match<'a>(&'a View<'a>, u64);

        impl Kernel<Batch> for Match<'_> {
            #[inline(always)]
            fn run<L: Lanes>(self, batch: &mut Batch) {
                lookup::longest_match::<L>(batch, self.0, self.1, &mut Upcoming::default());
            }
        }

        let (view, batch) = (self.reader.enter(), &mut *self.batch);
        let is_ipv6 = addresses.first().is_some_and(|&it| it.into().is_ipv6());
        batch.is = Masks {
            ipv6: if is_ipv6 { !0 } else { 0 },
            ..Masks::default()
        };
        batch.table = Column([table.0; BATCH]);
        for (addresses, leaves) in addresses.chunks(BATCH).zip(leaves.chunks_mut(BATCH)) {
            for (lane, &address) in (0..BATCH).zip(addresses) {
                match address.into() {
                    IpAddr::V4(it) => {
                        batch.key[DESTINATION][lane] = u32::from_le_bytes(it.octets())
                    }
                    address => batch.set_address(lane, DESTINATION, address_words(address)),
                }
            }
            self.simd.run(batch, Match(&view, all_of(addresses.len())));
            for (leaf, &found) in leaves.iter_mut().zip(&batch.leaf.0) {
                *leaf = LeafId(found);
            }
        }
    }
}
