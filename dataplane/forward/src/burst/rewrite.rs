//! Writes each ordinary packet's new headers.

use std::sync::atomic::Ordering::{Acquire, Relaxed};

use holdfast_fib::{Arrays, Hop, MAX_PORTS};

use super::{Burst, Upcoming, each_bit};

const MAC_BITS: u64 = (1 << 48) - 1;

impl Burst {
    /// A hop that does anything but forward, or a packet over its MTU, is not ordinary after all.
    #[inline(always)]
    pub(super) fn rewrite(
        &mut self,
        arrays: &Arrays,
        frames: &mut [&mut [u8]],
        egress: &mut [u16],
        upcoming: &mut Upcoming,
    ) {
        let egress = &mut egress[..frames.len()];
        for lane in each_bit(self.ordinary) {
            upcoming.fetch(1);
            let id = self.hop.0[lane] as usize;
            // SAFETY: the hop is from a bucket, and only the lane of a frame can be ordinary.
            let ([destination, source], packets, frame, egress) = unsafe {
                (
                    arrays.hops.get_unchecked(id),
                    arrays.packets.get_unchecked(id),
                    frames.get_unchecked_mut(lane).as_mut_ptr(),
                    egress.get_unchecked_mut(lane),
                )
            };
            let hop = Hop {
                destination: destination.load(Acquire),
                source: source.load(Relaxed),
            };
            if usize::from(hop.code()) >= MAX_PORTS || self.length.0[lane] > hop.mtu().into() {
                self.ordinary &= !(1 << lane);
                continue;
            }
            // SAFETY: an ordinary frame has a whole head, in which all of these bytes lie.
            unsafe {
                let patch = frame.add(self.patch_at.0[lane] as usize);
                patch
                    .cast::<[u8; 4]>()
                    .write(self.patch.0[lane].to_le_bytes());
                let both = hop.destination & MAC_BITS | hop.source << 48;
                frame.cast::<[u8; 8]>().write(both.to_le_bytes());
                let rest = (hop.source >> 16) as u32;
                frame.add(8).cast::<[u8; 4]>().write(rest.to_le_bytes());
            }
            *egress = hop.code();
            packets.store(packets.load(Relaxed) + 1, Relaxed);
        }
    }
}
