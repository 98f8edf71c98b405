//! The steps, and their order.
//!
//! ```text
//! ethernet_input -> mpls_input -> ip_input -> policy
//!                                               |
//!        +--------------------------------------+
//!        v
//!     lookup -> hash -> select -> adjacency -+-> ip_forward -> neighbour -> encapsulate -> output
//!        ^                                   |       |             |            |
//!        +-- leak, policy, mpls_forward, <---+       +-------------+------------+--> punt
//!            srv6_endpoint, srv6_headend
//! ```
//!
//! A step that is generic over [`Lanes`] works on a vector of packets at a time. Where a packet
//! needs more than the vector code does, the step finishes its own work on that packet alone, and
//! the packet goes on with the batch.

mod adjacency;
pub mod encapsulate;
mod ethernet_input;
mod hash;
mod ip_forward;
mod ip_input;
mod leak;
pub mod lookup;
mod mpls_forward;
mod mpls_input;
mod neighbour;
mod output;
mod policy;
mod punt;
mod select;
mod srv6_endpoint;
mod srv6_headend;

use holdfast_buffer::{Egress, Frame};

use crate::batch::{Batch, Context, Masks};
use crate::lanes::{BATCH, Kernel, Lanes, all_of, vectors};
use crate::upcoming::Upcoming;
use crate::{PuntSink, Simd, Verdict};
pub use ip_input::ShortFrames;

/// Ends a loop of routes that leak between VRFs, or of labels or segments that are all our own.
pub const MAX_LOOKUPS: usize = 8;

/// Takes up to [`BATCH`] frames through every step. It fills in the egress of those that stay live.
pub struct Forward<'a, 'frame> {
    pub context: &'a Context<'a>,
    pub frames: &'a mut [Frame<'frame>],
    pub egress: &'a mut [Egress; BATCH],
    pub upcoming: Upcoming<'a, 'frame>,
    pub short_frames: &'a mut ShortFrames,
    pub punts: &'a mut dyn PuntSink,
}

impl Kernel<Batch> for Forward<'_, '_> {
    #[inline(always)]
    fn run<L: Lanes>(self, batch: &mut Batch) {
        let Self {
            context,
            frames,
            egress,
            mut upcoming,
            short_frames,
            punts,
        } = self;
        batch.is = Masks {
            live: all_of(frames.len()),
            ..Masks::default()
        };
        let mut heads = ethernet_input::run::<L>(batch, context, frames);
        mpls_input::run(batch, frames);
        ip_input::run::<L>(
            batch,
            context,
            (frames, &mut heads, short_frames),
            &mut upcoming,
        );
        policy::classify::<L>(batch, context);
        route::<L>(batch, context, batch.is.live, &mut upcoming);
        upcoming.fetch_rest();

        while batch.is.by_rule != 0 {
            let passed_over = policy::review::<L>(batch, context);
            route_again::<L>(batch, context, passed_over);
        }
        if batch.is.labelled != 0 {
            switch_labels::<L>(batch, context, frames);
        }
        if batch.is.live & !batch.is.plain != 0 {
            follow_segments::<L>(batch, context, (frames, short_frames));
            enter_tunnels::<L>(batch, context);
        }

        let mut to_punt = ip_forward::run::<L>(batch, context, frames, punts);
        if batch.is.live & !(batch.is.plain & batch.is.in_place) != 0 {
            to_punt |= neighbour::run::<L>(batch, context, batch.is.live & !to_punt);
            ip_forward::lower_ttl(batch, frames, to_punt | !batch.is.in_place);
            to_punt |= encapsulate::run::<L>(batch, context, frames, to_punt);
            punt::run(batch, context, frames, to_punt, punts);
        }
        output::run::<L>(batch, context, frames, egress, punts);
    }
}

/// From a packet's key or top label to its adjacency, through any routes that leak.
#[inline(always)]
pub fn route<L: Lanes>(batch: &mut Batch, context: &Context, mut lanes: u64, next: &mut Upcoming) {
    for lookups in 1..=MAX_LOOKUPS {
        lookup::run::<L>(batch, context, lanes, next);
        hash::run::<L>(batch, context, lanes, next);
        select::run::<L>(batch, context, lanes, next);
        adjacency::run::<L>(batch, context, lanes, next);
        lanes &= !batch.is.plain;
        if lanes == 0 || lookups == MAX_LOOKUPS {
            return;
        }
        lanes = leak::run::<L>(batch, context, lanes);
    }
}

/// [`route`] for some packets of the batch, as a call of its own to keep the code small.
#[inline(always)]
fn route_again<L: Lanes>(batch: &mut Batch, context: &Context, lanes: u64) {
    struct Again<'a>(&'a Context<'a>, u64);

    impl Kernel<Batch> for Again<'_> {
        #[inline(always)]
        fn run<L: Lanes>(self, batch: &mut Batch) {
            route::<L>(batch, self.0, self.1, &mut Upcoming::default());
        }
    }

    if lanes != 0 {
        // A vector costs as much with few lanes in use as with all.
        let is_sparse = 4 * (lanes.count_ones() as usize) < vectors::<L>(lanes).count() * L::COUNT;
        let simd = if is_sparse {
            Simd::PORTABLE
        } else {
            context.simd
        };
        simd.run(batch, Again(context, lanes));
    }
}

#[inline(always)]
fn switch_labels<L: Lanes>(batch: &mut Batch, context: &Context, frames: &mut [Frame]) {
    let mut lanes = batch.is.labelled & batch.is.live;
    for _ in 0..MAX_LOOKUPS {
        let popped = mpls_forward::run(batch, context, frames, lanes);
        route_again::<L>(batch, context, popped);
        lanes = popped & batch.is.labelled;
        if lanes == 0 {
            return;
        }
    }
    batch.finish_all(lanes, Verdict::NoRoute);
}

#[inline(always)]
fn follow_segments<L: Lanes>(
    batch: &mut Batch,
    context: &Context,
    (frames, short_frames): (&mut [Frame], &mut ShortFrames),
) {
    let mut lanes = batch.is.live & !batch.is.switched;
    for _ in 0..MAX_LOOKUPS {
        let (onward, inner) = srv6_endpoint::run::<L>(batch, context, frames, lanes);
        ip_input::run_again::<L>(batch, context, (frames, short_frames), inner);
        lanes = (onward | inner) & batch.is.live;
        if lanes == 0 {
            return;
        }
        route_again::<L>(batch, context, lanes);
    }
    batch.finish_all(lanes, Verdict::NoRoute);
}

#[inline(always)]
pub fn enter_tunnels<L: Lanes>(batch: &mut Batch, context: &Context) {
    srv6_headend::begin::<L>(batch, context);
    route_again::<L>(batch, context, batch.is.tunnelled);
    srv6_headend::finish::<L>(batch);
}
