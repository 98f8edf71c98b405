//! A route out of a VRF's device leaks its packets into that VRF's table.

use holdfast_fib::{AdjacencyRef, NextStep};

use crate::batch::{Batch, Context};
use crate::lanes::{Lanes, each_bit};

/// Returns the packets to look up again.
#[inline(always)]
pub fn run<L: Lanes>(batch: &mut Batch, context: &Context, lanes: u64) -> u64 {
    let (lanes, field) = (
        lanes & !batch.is.labelled,
        AdjacencyRef::STEP_MASK | AdjacencyRef::ENCAP_MASK,
    );
    let leaked = batch
        .route
        .having::<L>(lanes, field, NextStep::Lookup as u32);
    for lane in each_bit(leaked) {
        batch.table[lane] = context.view.slot(batch.route.slot[lane]).table().0;
    }
    leaked
}
