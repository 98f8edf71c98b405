//! The steps, and their order.
//!
//! ```text
//! ethernet_input -> mpls_input -> ip_input -> policy
//!                                               |
//!        +--------------------------------------+
//!        v
//!     lookup -> hash -> select -> pins -> adjacency -+-> ip_forward -> neighbour -> encapsulate -> output
//!        ^                                           |       |             |            |
//!        +-- leak, policy, mpls_forward, <-----------+       +-------------+------------+--> punt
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
mod pins;
mod policy;
mod punt;
mod select;
mod srv6_endpoint;
mod srv6_headend;

use holdfast_buffer::{Egress, Frame};

use crate::batch::{Batch, Context, Masks};
use crate::lanes::{BATCH, Heads, Kernel, Lanes, all_of, are_sparse};
use crate::upcoming::Upcoming;
use crate::{PuntSink, Verdict};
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
        let mut heads = Heads::blank();
        let misplaced = ethernet_input::run::<L>(batch, context, frames, &mut heads);
        mpls_input::run(batch, frames);
        ip_input::run::<L>(
            batch,
            context,
            (frames, short_frames),
            (&mut heads, misplaced),
            &mut upcoming,
        );
        policy::classify::<L>(batch, context);
        if std::mem::take(&mut batch.expects_pins) {
            pins::foresee(batch, context);
        }
        let leaked =
            find_adjacency::<L, false>(batch, context, frames, batch.is.live, &mut upcoming);
        upcoming.fetch_rest();
        route_at_most(batch, context, frames, leaked, MAX_LOOKUPS - 1);

        while batch.is.by_rule != 0 {
            let passed_over = policy::review::<L>(batch, context);
            route(batch, context, frames, passed_over);
        }
        if batch.is.labelled != 0 {
            switch_labels(batch, context, frames);
        }
        if batch.is.live & !batch.is.plain != 0 {
            follow_segments::<L>(batch, context, (frames, short_frames));
            enter_tunnels::<L>(batch, context, frames);
        }

        let mut to_punt = ip_forward::run::<L>(batch, context, frames, punts);
        if batch.is.live & !(batch.is.plain & batch.is.in_place) != 0 {
            to_punt |= neighbour::run::<L>(batch, context, batch.is.live & !to_punt);
            to_punt |= encapsulate::run::<L>(batch, context, frames, to_punt);
            punt::run(batch, context, frames, to_punt, punts);
        }
        output::run::<L>(batch, context, frames, egress);
    }
}

/// From a packet's key or top label to its adjacency. Returns the packets that leak into another
/// table. With `MERGE`, the packets outside `lanes` keep the route that they have.
#[inline(always)]
fn find_adjacency<L: Lanes, const MERGE: bool>(
    batch: &mut Batch,
    context: &Context,
    frames: &[Frame],
    lanes: u64,
    upcoming: &mut Upcoming,
) -> u64 {
    lookup::run::<L>(batch, context, lanes, upcoming);
    hash::run::<L, MERGE>(batch, context, lanes, upcoming);
    let pinned = select::run::<L, MERGE>(batch, context, lanes, upcoming);
    if pinned != 0 {
        pins::run(batch, context, frames, pinned);
    }
    adjacency::run::<L, MERGE>(batch, context, lanes, upcoming);
    leak::run::<L>(batch, context, lanes & !batch.is.plain)
}

/// Finds the adjacency of some packets of the batch, through any routes that leak.
#[inline(always)]
pub fn route(batch: &mut Batch, context: &Context, frames: &[Frame], lanes: u64) {
    route_at_most(batch, context, frames, lanes, MAX_LOOKUPS);
}

#[inline(always)]
fn route_at_most(
    batch: &mut Batch,
    context: &Context,
    frames: &[Frame],
    lanes: u64,
    lookups: usize,
) {
    /// A call of its own keeps the code small.
    struct Route<'a>(&'a Context<'a>, &'a [Frame<'a>], u64, usize);

    impl Kernel<Batch> for Route<'_> {
        #[inline(always)]
        fn run<L: Lanes>(self, batch: &mut Batch) {
            let (Self(context, frames, mut lanes, lookups), none) =
                (self, &mut Upcoming::default());
            for _ in 0..lookups {
                lanes = match are_sparse::<L>(lanes) {
                    _ if lanes == 0 => return,
                    true => find_adjacency::<u32, true>(batch, context, frames, lanes, none),
                    false => find_adjacency::<L, true>(batch, context, frames, lanes, none),
                };
            }
        }
    }

    if lanes != 0 {
        context
            .simd
            .run(batch, Route(context, frames, lanes, lookups));
    }
}

#[inline(always)]
fn switch_labels(batch: &mut Batch, context: &Context, frames: &mut [Frame]) {
    let mut lanes = batch.is.labelled & batch.is.live;
    for _ in 0..MAX_LOOKUPS {
        let popped = mpls_forward::run(batch, context, frames, lanes);
        route(batch, context, frames, popped);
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
        route(batch, context, frames, lanes);
    }
    batch.finish_all(lanes, Verdict::NoRoute);
}

#[inline(always)]
pub fn enter_tunnels<L: Lanes>(batch: &mut Batch, context: &Context, frames: &[Frame]) {
    srv6_headend::begin::<L>(batch, context);
    encapsulate::prefetch_headroom(frames, batch.is.tunnelled);
    route(batch, context, frames, batch.is.tunnelled);
    srv6_headend::finish::<L>(batch);
}
