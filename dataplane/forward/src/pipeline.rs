//! One worker's pipeline.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use holdfast_fib::{FibReader, Root, SetId, Tick, View};

use crate::burst::{Burst, Context, Upcoming, each_bit};
use crate::flow::Hasher;
use crate::lanes::dispatch;
use crate::parse::ETHERNET_LEN;
use crate::{Exits, Reshape, Simd, Verdict, VerdictCounters, careful};

/// The number of packets that go through each stage together. Several times as many in one call
/// let each burst prefetch the next.
pub const BURST: usize = 64;

/// In place of a port: hand the frame to Linux.
pub const TO_KERNEL: u16 = 0xfffe;
/// In place of a port: free the frame.
pub const DISCARD: u16 = 0xffff;

pub struct Pipeline {
    reader: FibReader,
    simd: Simd,
    hasher: Hasher,
    burst: Box<Burst>,
    counters: Arc<VerdictCounters>,
}

impl Pipeline {
    pub fn new(mut reader: FibReader, simd: Simd) -> Self {
        let hasher = Hasher::new(reader.enter().hash_profile(0));
        Self {
            reader,
            simd,
            hasher,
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
        let context = Context {
            view: &view,
            ingress,
            port: view.port(ingress),
            hasher: &self.hasher,
            now,
        };
        let egress = &mut egress[..frames.len()];
        Upcoming(frames).fetch(BURST);
        let mut rest = frames;
        for (first, egress) in (0..).step_by(BURST).zip(egress.chunks_mut(BURST)) {
            let frames;
            (frames, rest) = rest.split_at_mut(egress.len());
            let upcoming = Upcoming(&rest[..rest.len().min(BURST)]);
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
                let result = careful::forward(&context, first + index, frames[index], exits);
                let verdict = result.err().unwrap_or(Verdict::Forwarded);
                self.counters.add(verdict, 1);
                egress[index] = match result {
                    Ok(port) => port,
                    Err(Verdict::Local | Verdict::NotTransit) => TO_KERNEL,
                    Err(_) => DISCARD,
                };
            }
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
