//! Reads each label stack (RFC 3032): its top, and what the packet hashes as.
//!
//! An entropy label stands for the flow. Otherwise the IP packet beneath does, so that a flow
//! hashes as it would without labels. Failing that, the innermost label does.

use holdfast_buffer::Frame;
use holdfast_fpm::Family;

use crate::Verdict;
use crate::batch::Batch;
use crate::lanes::each_bit;
use crate::parse::{self, DEEPEST_STACK, LABEL_LEN, LabelEntry};

/// The next label is an entropy label (RFC 6790).
const ENTROPY_FOLLOWS: u32 = 7;

#[inline(always)]
pub fn run(batch: &mut Batch, frames: &[Frame]) {
    let mut ipv6 = batch.is.ipv6;
    for lane in each_bit(batch.is.labelled) {
        let start = batch.network[lane];
        let stack = frames[lane].get(start as usize..).unwrap_or_default();
        let Some(top) = LabelEntry::first(stack) else {
            batch.finish(lane, Verdict::Truncated);
            continue;
        };
        (batch.top_label[lane], batch.top_label_at[lane]) = (top.0, start);
        batch.hashed_label[lane] = top.label();
        let stack_len = match top.is_bottom() {
            true => LABEL_LEN,
            false => walk(batch, lane, stack).unwrap_or(stack.len()),
        };
        batch.network[lane] = start + stack_len as u32;
        match stack.get(stack_len..).and_then(parse::sniff) {
            Some(family) => ipv6 |= u64::from(family == Family::Ipv6) << lane,
            None => {
                batch.is.invalid |= 1 << lane;
                batch.verdicts.0[lane] = Verdict::BadHeader;
            }
        }
    }
    batch.is.ipv6 = ipv6;
}

/// Returns the length of the stack, unless it is cut short or too deep.
#[inline]
fn walk(batch: &mut Batch, lane: usize, stack: &[u8]) -> Option<usize> {
    let (mut previous, mut has_entropy) = (0, false);
    for at in (0..DEEPEST_STACK * LABEL_LEN).step_by(LABEL_LEN) {
        let entry = LabelEntry::first(stack.get(at..)?)?;
        if !has_entropy {
            has_entropy = previous == ENTROPY_FOLLOWS;
            (previous, batch.hashed_label[lane]) = (entry.label(), entry.label());
            batch.is.hashed_by_label |= u64::from(has_entropy) << lane;
        }
        if entry.is_bottom() {
            return Some(at + LABEL_LEN);
        }
    }
    None
}
