//! From leaf to hop: picks each packet's bucket and marks it busy.

use std::sync::atomic::Ordering::Relaxed;

use holdfast_fib::{Arrays, Selector, Tick};

use super::{Burst, Upcoming, each_bit};
use crate::lanes::{Lanes, Mask};

impl Burst {
    /// A route with its own hash or MTU, or with source prefixes, makes its packet not ordinary.
    #[inline(always)]
    pub(super) fn select<L: Lanes>(&mut self, arrays: &Arrays, now: Tick, upcoming: &mut Upcoming) {
        let (ordinary, mut unstamped) = (std::mem::take(&mut self.ordinary), 0);
        for at in self.vectors::<L>() {
            upcoming.fetch(L::COUNT / 4);
            let ordinary = L::Mask::from_bits(ordinary >> at);
            let leaf = L::load(&self.entry, at);
            // SAFETY: the lookup left a leaf in every lane.
            let [base, size] = unsafe { L::gather_wide(arrays.selectors, leaf, ordinary) };
            let ordinary = ordinary & size.shr(Selector::SIZE_BITS).is(0);

            // The high word of hash x size, in halves, since a size has at most 17 bits.
            let hash = L::load(&self.hash, at);
            let carry = hash.keep(0xffff).mul(size).shr(16);
            let bucket = base.add(hash.shr(16).mul(size).add(carry).shr(16));
            // SAFETY: for a plain selector, that is one of the selector's buckets.
            let (hop, stamp) = unsafe {
                let hop = L::gather(arrays.buckets, bucket, ordinary);
                (hop, L::gather(arrays.stamps, bucket, ordinary))
            };
            hop.store(&mut self.hop, at);
            bucket.store(&mut self.entry, at);
            self.ordinary |= ordinary.bits() << at;
            unstamped |= (ordinary & !L::splat(now.0).le(stamp)).bits() << at;
        }
        for lane in each_bit(unstamped) {
            arrays.stamps[self.entry.0[lane] as usize].store(now.0, Relaxed);
        }
    }
}
