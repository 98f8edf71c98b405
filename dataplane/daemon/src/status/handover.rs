//! Handover's totals.

use holdfast_api::{HandoverTotals, record};
use holdfast_fib::Fib;

pub fn totals(fib: &Fib) -> HandoverTotals {
    let totals = fib.handover_totals();
    record!(HandoverTotals {
        drains: fib.drains().len() as u64,
        pins: totals.pins,
        learning_buckets: totals.learning_buckets,
        stalled_buckets: totals.stalled_buckets,
        stalls: totals.stalls,
        cut_short: totals.cut_short,
        pins_refused: totals.pins_refused,
        pin_memory_failures: totals.pin_memory_failures,
    })
}
