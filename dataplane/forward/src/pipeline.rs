//! One worker's pipeline.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use holdfast_fib::{FibReader, HashProfile, Root, SetId, Tick, View};

use crate::burst::{Burst, Context, Upcoming, each_bit};
use crate::flow::Hasher;
use crate::lanes::dispatch;
use crate::parse::{self, ETHERNET_LEN};
use crate::{Exits, Reshape, Routed, Simd, Verdict, VerdictCounters, careful};

/// The number of packets that go through each stage together. Several times as many in one call
/// let each burst prefetch the next.
pub const BURST: usize = 64;

/// In place of a port: hand the frame to Linux.
pub const TO_KERNEL: u16 = 0xfffe;
/// In place of a port: free the frame.
pub const DISCARD: u16 = 0xffff;

/// What became of one frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Trace {
    /// As [`Pipeline::process`] gives it.
    pub egress: u16,
    pub verdict: Verdict,
    pub routed: Option<Routed>,
}

pub struct Pipeline {
    reader: FibReader,
    simd: Simd,
    /// The global one, which `hasher` is made from.
    profile: HashProfile,
    hasher: Hasher,
    burst: Box<Burst>,
    counters: Arc<VerdictCounters>,
}

impl Pipeline {
    pub fn new(mut reader: FibReader, simd: Simd) -> Self {
        let profile = reader.enter().hash_profile(0);
        Self {
            reader,
            simd,
            profile,
            hasher: Hasher::new(profile),
            burst: Box::default(),
            counters: Arc::default(),
        }
    }

    pub fn counters(&self) -> Arc<VerdictCounters> {
        Arc::clone(&self.counters)
    }

    pub fn view(&mut self) -> View<'_> {
        self.reader.enter()
    }

    /// Routes frames that came in on port `ingress`, and rewrites them in place.
    ///
    /// Each frame's port goes into `egress`, or [`TO_KERNEL`] or [`DISCARD`]. Nothing here takes
    /// a lock or allocates.
    pub fn process(
        &mut self,
        ingress: u16,
        frames: &mut [&mut [u8]],
        egress: &mut [u16],
        now: Tick,
        exits: &mut impl Exits,
    ) {
        let view = self.reader.enter();
        let profile = view.hash_profile(0);
        if profile != self.profile {
            (self.profile, self.hasher) = (profile, Hasher::new(profile));
        }
        let context = Context {
            view: &view,
            ingress,
            port: view.port(ingress),
            hasher: &self.hasher,
            now,
        };
        let egress = &mut egress[..frames.len()];
        Upcoming(frames).fetch(BURST);
        let has_rules = view.steering().concerns(context.port.interface);
        let mut rest = frames;
        for (first, egress) in (0..).step_by(BURST).zip(egress.chunks_mut(BURST)) {
            let frames;
            (frames, rest) = rest.split_at_mut(egress.len());
            let upcoming = Upcoming(&rest[..rest.len().min(BURST)]);
            self.burst.steered = if has_rules {
                steered(&context, frames)
            } else {
                0
            };
            let left = dispatch::forward(
                self.simd,
                &mut self.burst,
                &context,
                frames,
                egress,
                upcoming,
            );
            let forwarded = frames.len() as u32 - left.count_ones();
            self.counters.add(Verdict::Forwarded, forwarded);

            for (index, length) in self.burst.padded() {
                exits.reshape(Reshape {
                    index: first + index,
                    length: ETHERNET_LEN + length,
                    remove_tag: false,
                    add_tag: None,
                });
            }
            for index in each_bit(left) {
                let result = careful::forward(&context, first + index, frames[index], exits, None);
                egress[index] = conclude(&self.counters, result).0;
            }
        }
    }

    /// As [`Self::process`] for a single frame, and tells its way.
    pub fn trace(
        &mut self,
        ingress: u16,
        frame: &mut [u8],
        now: Tick,
        exits: &mut impl Exits,
    ) -> Trace {
        let view = self.reader.enter();
        let context = Context {
            view: &view,
            ingress,
            port: view.port(ingress),
            hasher: &self.hasher,
            now,
        };
        let mut routed = None;
        let result = careful::forward(&context, 0, frame, exits, Some(&mut routed));
        let (egress, verdict) = conclude(&self.counters, result);
        Trace {
            egress,
            verdict,
            routed,
        }
    }

    /// The pipeline's lookup stage alone. `root` is an IPv4 root of this pipeline's tables.
    pub fn lookup_ipv4(&mut self, root: Root, addresses: &[Ipv4Addr], sets: &mut [SetId]) {
        let view = self.reader.enter();
        for (addresses, sets) in addresses.chunks(BURST).zip(sets.chunks_mut(BURST)) {
            dispatch::lookup_ipv4(self.simd, &mut self.burst, &view, root, addresses, sets);
        }
    }

    /// The pipeline's lookup stage alone. `root` is an IPv6 root of this pipeline's tables.
    pub fn lookup_ipv6(&mut self, root: Root, addresses: &[Ipv6Addr], sets: &mut [SetId]) {
        let view = self.reader.enter();
        for (addresses, sets) in addresses.chunks(BURST).zip(sets.chunks_mut(BURST)) {
            dispatch::lookup_ipv6(self.simd, &mut self.burst, &view, root, addresses, sets);
        }
    }
}

/// A bit for each frame that some policy rule matches.
#[inline(never)]
fn steered(context: &Context, frames: &[&mut [u8]]) -> u64 {
    let (steering, input) = (context.view.steering(), context.port.interface);
    frames.iter().rev().fold(0, |bits, frame| {
        let first = parse::headers_in(frame).and_then(|it| steering.matching(input, it).next());
        bits << 1 | u64::from(first.is_some())
    })
}

/// Counts a frame that went through on its own, and gives its egress.
#[inline]
fn conclude(counters: &VerdictCounters, result: Result<u16, Verdict>) -> (u16, Verdict) {
    let verdict = result.err().unwrap_or(Verdict::Forwarded);
    counters.add(verdict, 1);
    let egress = match result {
        Ok(port) => port,
        Err(Verdict::Local | Verdict::NotTransit) => TO_KERNEL,
        Err(_) => DISCARD,
    };
    (egress, verdict)
}
