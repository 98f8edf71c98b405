//! Picks each packet's bucket, marks it busy, and reads its owner.

use holdfast_fib::{MemberIndex, Selector};

use crate::batch::{Batch, Context};
use crate::lanes::{Lanes, Mask, each_bit, vectors};
use crate::upcoming::Upcoming;

/// Returns the packets whose bucket is learning or has pins.
#[inline(always)]
pub fn run<L: Lanes, const MERGE: bool>(
    batch: &mut Batch,
    context: &Context,
    lanes: u64,
    upcoming: &mut Upcoming,
) -> u64 {
    let &Context { view, now, .. } = context;
    let (buckets, stamps, mut unstamped) = (view.buckets(), view.stamps(), 0);
    let mut all_members = L::splat(0);
    for at in vectors::<L>(lanes) {
        upcoming.fetch(L::COUNT / 8);
        let bucket = bucket::<L>(batch, at);
        let member = L::gather(buckets, bucket);
        all_members = all_members.or(member);
        member.store_lanes::<MERGE>(lanes, &mut batch.route.member, at);
        unstamped |= (!L::splat(now.0).le(L::gather(stamps, bucket))).bits() << at;
    }
    for lane in each_bit(unstamped & lanes) {
        let selector = selector(batch, lane);
        view.stamp(selector.base() + selector.bucket(batch.hash[lane]), now);
    }
    let mut pinned = 0;
    if has_pins(all_members) != 0 {
        for at in vectors::<L>(lanes) {
            pinned |= has_pins(L::load(&batch.route.member, at)) << at;
        }
    }
    pinned & lanes
}

/// Its index in the whole array.
#[inline(always)]
pub fn bucket<L: Lanes>(batch: &Batch, at: usize) -> L {
    let size = L::load(&batch.selector, at).keep((1 << Selector::SIZE_BITS) - 1);
    // The high word of hash x size, in halves, since a size has at most 17 bits.
    let hash = L::load(&batch.hash, at);
    let carry = hash.keep(0xffff).mul(size).shr(16);
    L::load(&batch.first_bucket, at).add(hash.shr(16).mul(size).add(carry).shr(16))
}

#[inline(always)]
fn has_pins<L: Lanes>(member: L) -> u64 {
    L::splat(MemberIndex::HAS_PINS).le(member).bits()
}

#[inline(always)]
pub fn selector(batch: &Batch, lane: usize) -> Selector {
    Selector(u64::from(batch.first_bucket[lane]) | u64::from(batch.selector[lane]) << 32)
}
