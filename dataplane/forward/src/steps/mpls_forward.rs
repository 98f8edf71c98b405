//! Label switching (RFC 3031), with the TTL as Linux treats it by default: each router takes one
//! from the top label's, and the last label's becomes the packet's.

use holdfast_buffer::Frame;
use holdfast_fib::{EncapKind, NextStep};
use holdfast_fpm::{Family, IfIndex, Label};

use super::ip_input::{lowered_hop_limit, lowered_ttl};
use crate::Verdict;
use crate::batch::{Batch, Context, has, replace};
use crate::lanes::each_bit;
use crate::parse::{self, IPV4_MIN_MTU, LABEL_LEN, LabelEntry};

const LOOPBACK: IfIndex = IfIndex(1);

/// Pops each top label. Returns the packets to look up again, by their next label or their address.
#[inline(never)]
pub fn run(batch: &mut Batch, context: &Context, frames: &mut [Frame], lanes: u64) -> u64 {
    let mut again = 0;
    for lane in each_bit(lanes) {
        match pop(batch, context, lane, &mut frames[lane]) {
            Ok(is_ours) => again |= u64::from(is_ours) << lane,
            Err(verdict) => batch.finish(lane, verdict),
        }
    }
    batch.is.decapsulated |= lanes;
    batch.is.switched |= lanes & !again;
    again
}

/// Returns whether the label only led to this router.
#[inline(always)]
fn pop(
    batch: &mut Batch,
    context: &Context,
    lane: usize,
    frame: &mut [u8],
) -> Result<bool, Verdict> {
    let (top, adjacency) = (
        LabelEntry(batch.top_label[lane]),
        batch.route.adjacency(lane),
    );
    // An explicit null needs no route.
    let is_null = [Label::IPV4_NULL.0, Label::IPV6_NULL.0].contains(&top.label());
    let is_swap = !is_null && adjacency.has(EncapKind::PushLabels);
    let step = adjacency.step();
    match step {
        _ if is_null => {}
        NextStep::Output | NextStep::Attached | NextStep::SlowPath | NextStep::Lookup => {
            if !is_swap && !adjacency.has(EncapKind::None) {
                return Err(Verdict::UnsupportedEncap);
            }
        }
        NextStep::LinkDown => return Err(Verdict::LinkDown),
        NextStep::UnsupportedEncap => return Err(Verdict::UnsupportedEncap),
        _ => return Err(Verdict::NoRoute),
    }
    if top.ttl() <= 1 {
        return Err(Verdict::TtlExpired);
    }
    let rest = batch.top_label_at[lane] + LABEL_LEN as u32;
    let is_exposed = !is_swap && top.is_bottom();
    if is_exposed {
        expose(batch, lane, frame, top)?;
    }

    if !is_null {
        let slot = context.view.slot(adjacency.slot);
        let has_gateway = step == NextStep::Output || slot.gateway().is_some();
        if step != NextStep::Lookup && (has_gateway || slot.interface() != LOOPBACK) {
            if !is_exposed {
                (batch.network[lane], batch.length[lane]) = (rest, batch.frame_len[lane] - rest);
                batch.label_tail[lane] = (top.0 - 1) & (LabelEntry::BOTTOM | 0xff);
            }
            let room = u32::from(adjacency.mtu()).saturating_sub(adjacency.rewrite_len() as u32);
            return match batch.length[lane] > room.max(IPV4_MIN_MTU) {
                _ if !is_exposed && !has_gateway => Err(Verdict::NoRoute),
                true => Err(Verdict::TooBig),
                false => Ok(false),
            };
        }
        if is_swap {
            return Err(Verdict::UnsupportedEncap);
        }
        if step == NextStep::Lookup {
            batch.own_table[lane] = slot.table().0;
        }
        context.view.count_packet(batch.route.member(lane));
    }
    if is_exposed {
        prepare_to_route(batch, lane, frame, top.ttl() - 1);
    } else {
        let next = frame.get(rest as usize..).and_then(LabelEntry::first);
        (batch.top_label[lane], batch.top_label_at[lane]) =
            (next.ok_or(Verdict::Truncated)?.0, rest);
    }
    Ok(true)
}

/// Gives the packet beneath the last label that label's TTL.
#[inline(always)]
fn expose(
    batch: &mut Batch,
    lane: usize,
    frame: &mut [u8],
    top: LabelEntry,
) -> Result<(), Verdict> {
    let family = batch.family(lane);
    match (Label(top.label()), family) {
        (Label::IPV4_NULL, Family::Ipv6) | (Label::IPV6_NULL, Family::Ipv4) => {
            return Err(Verdict::BadHeader);
        }
        _ if has(batch.is.invalid, lane) => return Err(batch.verdicts.0[lane]),
        _ => batch.is.labelled &= !(1 << lane),
    }
    parse::set_ttl(
        family,
        &mut frame[batch.network[lane] as usize..],
        top.ttl() - 1,
    );
    Ok(())
}

fn prepare_to_route(batch: &mut Batch, lane: usize, frame: &[u8], ttl: u8) {
    let at = batch.network[lane] as usize + batch.ttl_word_at(lane);
    let word = u32::from_le_bytes(std::array::from_fn(|byte| frame[at + byte]));
    batch.ttl_word[lane] = match batch.family(lane) {
        Family::Ipv4 => lowered_ttl(word),
        Family::Ipv6 => lowered_hop_limit(word),
    };
    batch.table[lane] = batch.own_table[lane];
    if ttl <= 1 {
        replace(&mut batch.is.suspect, 1 << lane, !0);
    }
}
