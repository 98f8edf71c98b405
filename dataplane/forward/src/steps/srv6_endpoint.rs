//! SRv6 endpoints (RFC 8986, section 4): End and End.X, and those that decapsulate.

use holdfast_buffer::Frame;
use holdfast_fib::classifier::DESTINATION;
use holdfast_fib::mix::address_words;
use holdfast_fib::{AdjacencyRef, EncapKind, NextStep};
use holdfast_fpm::Family;

use super::ip_input::{check_addresses, is_plain_ipv6, lowered_hop_limit, read_transport};
use crate::batch::{Batch, Context, has, replace};
use crate::lanes::{Lanes, each_bit};
use crate::parse::{IPV6_LEN, IPV6_TTL_WORD, srv6};
use crate::{Flow, Verdict};

/// Returns the packets to look up again, and the inner packets that are yet to be validated.
#[inline(always)]
pub fn run<L: Lanes>(
    batch: &mut Batch,
    context: &Context,
    frames: &mut [Frame],
    lanes: u64,
) -> (u64, u64) {
    let lanes = lanes & !batch.is.plain;
    let ends = batch.route.with_encap::<L>(lanes, EncapKind::Srv6End);
    let inner = batch
        .route
        .with_encap::<L>(lanes, EncapKind::Srv6Decapsulate);
    match ends | inner {
        0 => (0, 0),
        _ => process(batch, context, frames, ends, inner),
    }
}

#[inline(never)]
fn process(
    batch: &mut Batch,
    context: &Context,
    frames: &mut [Frame],
    ends: u64,
    inner: u64,
) -> (u64, u64) {
    let mut onward = 0;
    batch.sids.own_sids_seen = context.routes_generation;
    batch.is.spread_by_flow_label |= ends;
    for lane in each_bit(ends) {
        match end(batch, context, lane, &mut frames[lane]) {
            Ok(needs_lookup) => onward |= u64::from(needs_lookup) << lane,
            Err(verdict) => batch.finish(lane, verdict),
        }
    }
    for lane in each_bit(inner) {
        if let Err(verdict) = decapsulate(batch, context, lane, &frames[lane]) {
            batch.finish(lane, verdict);
        }
    }
    (onward, inner & batch.is.live)
}

/// Returns whether the packet needs another lookup.
#[inline(always)]
fn end(
    batch: &mut Batch,
    context: &Context,
    lane: usize,
    frame: &mut [u8],
) -> Result<bool, Verdict> {
    let adjacency = batch.route.adjacency(lane);
    let slot = context.view.slot(adjacency.slot);
    let packet = &mut frame[batch.packet(lane)];
    let removed = srv6::advance(packet, slot.micro_sid(), slot.pops_header())?;
    let packet = &packet[removed..];
    let header: &[u8; IPV6_LEN] = packet.first_chunk().ok_or(Verdict::Truncated)?;
    let word = |at: usize| u32::from_le_bytes(header.as_chunks().0[at / 4]);
    batch.set_address(lane, DESTINATION, [24, 28, 32, 36].map(word));
    if removed > 0 {
        batch.is.decapsulated |= 1 << lane;
        batch.network[lane] += removed as u32;
        batch.length[lane] -= removed as u32;
        batch.ttl_word[lane] = lowered_hop_limit(word(IPV6_TTL_WORD));
    }
    if !is_plain_ipv6(word(24)) {
        // Linux must not get the packet as if it had come from the link.
        let was_decapsulated = batch.is.decapsulated;
        batch.is.decapsulated |= 1 << lane;
        check_addresses(batch, lane);
        batch.is.decapsulated = was_decapsulated;
        if !has(batch.is.live, lane) {
            return Ok(false);
        }
    }
    if adjacency.step() != NextStep::Lookup {
        batch.route.summary[lane] &= !AdjacencyRef::ENCAP_MASK;
        return Ok(false);
    }
    context.view.count_packet(batch.route.member(lane));
    batch.table[lane] = batch.own_table[lane];
    if has(batch.is.hashed_as_other, lane) || slot.toward().is_some() {
        hash_by_packet(batch, lane, packet);
    }
    if let Some(neighbour) = slot.toward() {
        batch.set_address(lane, DESTINATION, address_words(neighbour.into()));
    }
    Ok(true)
}

/// For a packet whose key will not say what it hashes as.
#[inline(never)]
fn hash_by_packet(batch: &mut Batch, lane: usize, packet: &[u8]) {
    read_transport(batch, lane, Family::Ipv6, packet);
    if let Some(flow) = Flow::hashed(Family::Ipv6, packet) {
        batch.hashed_as.0[lane] = flow.spread();
        batch.is.hashed_as_other |= 1 << lane;
    }
}

#[inline(always)]
fn decapsulate(
    batch: &mut Batch,
    context: &Context,
    lane: usize,
    frame: &[u8],
) -> Result<(), Verdict> {
    let (slot, packet) = (
        context.view.slot(batch.route.slot[lane]),
        batch.packet(lane),
    );
    let (outer_len, family) = srv6::inner_packet(&frame[packet.clone()], slot.inner_families())?;
    context.view.count_packet(batch.route.member(lane));
    batch.is.decapsulated |= 1 << lane;
    replace(&mut batch.is.ipv6, 1 << lane, (family as u64) << lane);
    // The inner packet may not reach into the outer one's padding.
    (batch.network[lane], batch.frame_len[lane]) =
        ((packet.start + outer_len) as u32, packet.end as u32);
    (batch.own_table[lane], batch.table[lane]) = (slot.table().0, slot.table().0);
    Ok(())
}
