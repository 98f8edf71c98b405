//! One worker's queues on the ports of one kind: receive, decide, sort by egress, send.

use std::os::fd::RawFd;

use super::assign::QueueSet;
use super::driver::{Driver, gather, room};
use super::output::{CopySink, Output};
use super::queue_updates::{Channel, Replaced};
use crate::counters::SharedCounters;
use crate::state::Link;
use crate::{BURST, DISCARD, Egress, Frame, PortId, TO_KERNEL, checksum};

/// Frames are sorted by egress this many at a time, with a bit for each.
const SORTED: usize = u64::BITS as usize;

/// A receive queue.
pub(super) struct Input<D: Driver> {
    pub port: PortId,
    pub queue: D::Rx,
    pub partial_checksums: bool,
    pub link: Link,
    pub counters: SharedCounters,
}

pub(crate) struct Poller<D: Driver> {
    /// By port number.
    inputs: Vec<Vec<Input<D>>>,
    pub(crate) output: Output<D>,
    channel: Channel<QueueSet<D>, Replaced<D>>,
}

impl<D: Driver> Poller<D> {
    pub(super) fn new(driver: D, ports: usize, channel: Channel<QueueSet<D>, Replaced<D>>) -> Self {
        Self {
            inputs: Vec::with_capacity(ports),
            output: Output {
                driver,
                tx_paths: Vec::with_capacity(ports),
                backlog: false,
            },
            channel,
        }
    }

    /// Takes up a queue set of a port, and returns the one that it replaces.
    pub fn install(&mut self, set: QueueSet<D>) -> Option<QueueSet<D>> {
        let index = usize::from(set.port.0);
        if index >= self.inputs.len() {
            // Within the capacity, so this allocates nothing, and spare numbers cost a poll nothing.
            self.inputs.resize_with(index + 1, Vec::new);
            self.output.tx_paths.resize_with(index + 1, || None);
        }
        Some(QueueSet {
            port: set.port,
            inputs: std::mem::replace(&mut self.inputs[index], set.inputs),
            tx_path: self.output.tx_paths[index].replace(set.tx_path)?,
        })
    }

    /// Installs a queue set that the control side has posted, and says whether there was one.
    #[inline]
    pub(crate) fn apply_queue_update(&mut self) -> bool {
        let changed = !self.channel.incoming.is_empty();
        if changed {
            self.exchange_queue_set();
        }
        changed
    }

    #[cold]
    fn exchange_queue_set(&mut self) {
        if let Ok(set) = self.channel.incoming.pop() {
            let old = self.install(set);
            // There is room for the answer to every queue set that can be posted.
            let _ = self.channel.outgoing.push(old);
        }
    }

    pub(crate) fn has_pending(&self) -> bool {
        self.output.has_pending() || !self.channel.incoming.is_empty()
    }

    pub(crate) fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        self.inputs
            .iter()
            .flatten()
            .filter_map(|input| D::descriptor(&input.queue))
    }

    /// Whether there can be work that wakes nobody.
    pub(crate) fn needs_polling(&self) -> bool {
        let mut inputs = self.inputs.iter().flatten();
        self.output.backlog || inputs.any(|input| D::descriptor(&input.queue).is_none())
    }

    #[inline]
    pub(crate) fn poll(
        &mut self,
        mut other_kind: Option<&mut dyn CopySink>,
        decide: &mut impl FnMut(PortId, &mut [Frame], &mut [Egress]) -> bool,
    ) -> usize {
        let mut moved = 0;
        for input in self.inputs.iter_mut().flatten() {
            let mut room = room();
            let buffers = self.output.driver.receive(&mut input.queue, &mut room);
            if !buffers.is_empty() {
                moved += buffers.len();
                // SAFETY: the buffers were just received, so they are ours.
                unsafe { input.forward(buffers, &mut self.output, &mut other_kind, decide) };
            }
        }
        moved + self.output.serve_inboxes()
    }
}

impl<D: Driver> Input<D> {
    /// # Safety
    /// The caller gives up between 1 and [`BURST`] buffers that it owns.
    #[inline]
    unsafe fn forward(
        &mut self,
        buffers: &mut [D::Buffer],
        output: &mut Output<D>,
        other_kind: &mut Option<&mut dyn CopySink>,
        decide: &mut impl FnMut(PortId, &mut [Frame], &mut [Egress]) -> bool,
    ) {
        if !self.link.is_admin_up() {
            self.counters.rx_dropped.add(buffers.len());
            // SAFETY: the caller's promise.
            return unsafe { output.driver.free(buffers) };
        }
        let mut bytes = 0;
        let mut frames = room();
        let frames = gather(
            &mut frames,
            buffers.iter().map(|&buffer| {
                // SAFETY: the buffers are ours and distinct, and no frame is read after `decide`.
                let (contents, headroom) = unsafe { output.driver.contents(buffer) };
                let frame = Frame::new(contents, headroom);
                bytes += frame.len();
                frame
            }),
        );
        self.counters.rx_packets.add(buffers.len());
        self.counters.rx_bytes.add(bytes);
        if self.partial_checksums {
            frames
                .iter_mut()
                .for_each(|frame| checksum::complete(frame));
        }
        let mut egress = [DISCARD; BURST];
        if decide(self.port, frames, &mut egress[..buffers.len()]) {
            bytes = 0;
            for (buffer, frame) in buffers.iter_mut().zip(frames) {
                // SAFETY: the buffer is ours. Even if `decide` has swapped frames, the new bounds
                // end no later than the old.
                unsafe {
                    let end = output.driver.contents(*buffer).0.len();
                    let (headroom, len) = frame.bounds();
                    let len = len.min(end);
                    *buffer = output
                        .driver
                        .set_bounds(*buffer, headroom.min(end - len), len);
                    bytes += len;
                }
            }
        }
        let buffers = &*buffers;

        let mut unsent = [0; BURST / SORTED];
        for (bits, part) in unsent.iter_mut().zip(buffers.chunks(SORTED)) {
            *bits = u64::MAX >> (SORTED - part.len());
        }
        while let Some(part) = unsent.iter().position(|&bits| bits != 0) {
            let target = egress[part * SORTED + unsent[part].trailing_zeros() as usize];
            let mut chosen = unsent;
            for ((chosen, unsent), egress) in
                chosen.iter_mut().zip(&mut unsent).zip(egress.as_chunks().0)
            {
                *chosen &= positions(egress, target);
                *unsent ^= *chosen;
            }
            let count: u32 = chosen.iter().map(|bits| bits.count_ones()).sum();
            let mut room = room();
            // SAFETY: each buffer is chosen once, so it is still ours.
            unsafe {
                let (group, bytes) = if count as usize == buffers.len() {
                    (buffers, bytes)
                } else {
                    let parts = chosen.into_iter().zip(buffers.chunks(SORTED));
                    let picked =
                        parts.flat_map(|(bits, part)| set_bits(bits).map(|index| part[index]));
                    let group = &*gather(&mut room, picked);
                    (group, output.driver.bytes(group))
                };
                if output.serves(target) {
                    output.send(target, group, bytes);
                } else {
                    self.divert(target, group, &mut output.driver, other_kind);
                }
            }
        }
    }

    /// Disposes of buffers that are not for a port of this kind.
    ///
    /// # Safety
    /// The caller gives up buffers that it owns.
    unsafe fn divert(
        &mut self,
        egress: Egress,
        buffers: &[D::Buffer],
        driver: &mut D,
        other_kind: &mut Option<&mut dyn CopySink>,
    ) {
        match (egress, other_kind) {
            (TO_KERNEL, _) => {
                // SAFETY: the caller's promise.
                let dropped = unsafe { driver.pass_to_kernel(&mut self.queue, buffers) };
                return self.counters.to_kernel_dropped.add(dropped);
            }
            (DISCARD, _) | (_, None) => {}
            (_, Some(sink)) => {
                // SAFETY: the frames are read before the buffers are freed.
                let frames = buffers
                    .iter()
                    .map(|&buffer| &*unsafe { driver.frame(buffer) });
                sink.send_copies(egress, gather(&mut room(), frames));
            }
        }
        // SAFETY: the caller's promise.
        unsafe { driver.free(buffers) };
    }
}

/// A bit for each entry that equals `target`.
#[inline]
fn positions(egress: &[Egress; SORTED], target: Egress) -> u64 {
    let mut bits = 0;
    for (index, chunk) in egress.as_chunks::<16>().0.iter().enumerate() {
        bits |= u64::from(positions_in_chunk(chunk, target)) << (index * 16);
    }
    bits
}

#[cfg(target_arch = "x86_64")]
#[inline]
fn positions_in_chunk(chunk: &[Egress; 16], target: Egress) -> u16 {
    use std::arch::x86_64::*;
    // SAFETY: every x86-64 has SSE2, and each load reads one half of `chunk`.
    unsafe {
        let equal = |half: &[Egress]| {
            _mm_cmpeq_epi16(
                _mm_loadu_si128(half.as_ptr().cast()),
                _mm_set1_epi16(target as i16),
            )
        };
        _mm_movemask_epi8(_mm_packs_epi16(equal(&chunk[..8]), equal(&chunk[8..]))) as u16
    }
}

#[cfg(not(target_arch = "x86_64"))]
#[inline]
fn positions_in_chunk(chunk: &[Egress; 16], target: Egress) -> u16 {
    chunk
        .iter()
        .rev()
        .fold(0, |bits, &egress| bits << 1 | u16::from(egress == target))
}

#[inline]
fn set_bits(mut bits: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let index = std::num::NonZero::new(bits)?.trailing_zeros();
        bits &= bits - 1;
        Some(index as usize)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sorting_finds_each_frame_of_an_egress_in_order() {
        let targets = [0, 1, 0x100, TO_KERNEL, DISCARD];
        let egress = std::array::from_fn(|index| targets[(index * index / 3) % targets.len()]);
        for target in targets {
            let expected = (0..SORTED).filter(|&index| egress[index] == target);
            assert!(set_bits(positions(&egress, target)).eq(expected));
        }
    }
}
