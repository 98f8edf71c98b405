//! Gives each packet its Ethernet header and its port, and counts it for its member.

use holdfast_buffer::{Egress, Frame};
use holdfast_fib::AdjacencyRef;

use super::punt;
use crate::PuntSink;
use crate::batch::{Batch, Context, has};
use crate::lanes::{BATCH, Column, Lanes, Mask, each_bit, vectors};
use crate::parse::*;

const MAC_BITS: u64 = (1 << 48) - 1;

#[inline(always)]
pub fn run<L: Lanes>(
    batch: &mut Batch,
    context: &Context,
    frames: &mut [Frame],
    egress: &mut [Egress; BATCH],
    punts: &mut dyn PuntSink,
) {
    let is = batch.is;
    in_place::<false>(
        batch,
        context,
        frames,
        egress,
        is.live & is.in_place & !is.to_host,
    );
    in_place::<true>(
        batch,
        context,
        frames,
        egress,
        is.live & is.in_place & is.to_host,
    );
    let lanes = is.live & !is.in_place;
    if lanes == 0 {
        return;
    }
    let mut ethertypes = Column::default();
    for at in vectors::<L>(lanes) {
        let mut ethertype = L::splat(ETHERTYPE_IPV4.swap_bytes().into());
        for (lanes, its) in [
            (batch.ipv6_keys(), ETHERTYPE_IPV6),
            (is.labelled, ETHERTYPE_MPLS),
        ] {
            ethertype = L::select(
                L::Mask::from_bits(lanes >> at),
                L::splat(its.swap_bytes().into()),
                ethertype,
            );
        }
        ethertype.store(&mut ethertypes, at);
    }
    let tagged = batch
        .route
        .having::<L>(lanes, AdjacencyRef::TAGGED, AdjacencyRef::TAGGED);
    let mut no_room = reframed::<ETHERNET_LEN>(
        batch,
        context,
        (frames, egress),
        &ethertypes,
        lanes & !tagged,
    );
    no_room |= reframed::<{ ETHERNET_LEN + TAG_LEN }>(
        batch,
        context,
        (frames, egress),
        &ethertypes,
        tagged,
    );
    batch.is_resized = true;
    punt::run(batch, context, frames, no_room, punts);
}

/// For frames that keep their length and their ethertype. It also writes the new TTL.
#[inline(always)]
fn in_place<const TO_HOST: bool>(
    batch: &Batch,
    context: &Context,
    frames: &mut [Frame],
    egress: &mut [Egress; BATCH],
    lanes: u64,
) {
    let (slots, count) = (context.view.slots(), context.view.packet_counter());
    for lane in each_bit(lanes) {
        let frame = frames.get_mut(lane);
        let Some(head) = frame.and_then(|it| it.first_chunk_mut::<{ ETHERNET_LEN + 16 }>()) else {
            continue;
        };
        let slot = slots(batch.route.slot[lane]);
        let (mut start, (rest, port, _)) = (slot.ethernet_start(), slot.ethernet_rest());
        if TO_HOST {
            start = start & !MAC_BITS | batch.host_mac.0[lane];
        }
        head[..8].copy_from_slice(&start.to_le_bytes());
        head[8..12].copy_from_slice(&rest.to_le_bytes());
        // The mask changes neither offset, and spares a bounds check.
        let at = ETHERNET_LEN + (batch.ttl_word_at[lane] & 12) as usize;
        head[at..at + 4].copy_from_slice(&batch.ttl_word[lane].to_le_bytes());
        egress[lane] = port;
        count(batch.route.member(lane));
    }
}

/// Makes each frame its packet behind a header of `LEN` bytes. Returns those without the headroom.
#[inline(always)]
fn reframed<const LEN: usize>(
    batch: &Batch,
    context: &Context,
    (frames, egress): (&mut [Frame], &mut [Egress; BATCH]),
    ethertypes: &Column,
    lanes: u64,
) -> u64 {
    let (slots, count, mut no_room) = (context.view.slots(), context.view.packet_counter(), 0);
    for lane in each_bit(lanes) {
        let (frame, network) = (&mut frames[lane], batch.network[lane]);
        let has_room = frame.reframe(network as i32 - LEN as i32, network + batch.length[lane]);
        let Some(header) = frame.first_chunk_mut::<LEN>().filter(|_| has_room) else {
            no_room |= 1 << lane;
            continue;
        };
        let slot = slots(batch.route.slot[lane]);
        let (mut start, (rest, port, vlan)) = (slot.ethernet_start(), slot.ethernet_rest());
        if has(batch.is.to_host, lane) {
            start = start & !MAC_BITS | batch.host_mac.0[lane];
        }
        header[..8].copy_from_slice(&start.to_le_bytes());
        header[8..12].copy_from_slice(&rest.to_le_bytes());
        if LEN > ETHERNET_LEN {
            let tag = u32::from(ETHERTYPE_VLAN) << 16 | u32::from(vlan);
            header[12..LEN - 2].copy_from_slice(&tag.to_be_bytes());
        }
        header[LEN - 2..].copy_from_slice(&(ethertypes[lane] as u16).to_le_bytes());
        egress[lane] = port;
        count(batch.route.member(lane));
    }
    no_room
}
