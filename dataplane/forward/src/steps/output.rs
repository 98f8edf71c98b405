//! Gives each packet its Ethernet header and its port, and counts it for its member.

use holdfast_buffer::{Egress, Frame};
use holdfast_fib::AdjacencyRef;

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
) {
    let is = batch.is;
    for (lanes, send) in [
        (
            !is.ipv6 & !is.to_host,
            in_place::<IPV4_TTL_WORD, false> as InPlace,
        ),
        (is.ipv6 & !is.to_host, in_place::<IPV6_TTL_WORD, false>),
        (!is.ipv6 & is.to_host, in_place::<IPV4_TTL_WORD, true>),
        (is.ipv6 & is.to_host, in_place::<IPV6_TTL_WORD, true>),
    ] {
        if lanes & is.live & is.in_place != 0 {
            send(
                batch,
                context,
                frames,
                egress,
                lanes & is.live & is.in_place,
            );
        }
    }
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
    new_header::<ETHERNET_LEN>(
        batch,
        context,
        (frames, egress),
        &ethertypes,
        lanes & !tagged,
    );
    new_header::<{ ETHERNET_LEN + TAG_LEN }>(batch, context, (frames, egress), &ethertypes, tagged);
}

type InPlace = fn(&Batch, &Context, &mut [Frame], &mut [Egress; BATCH], u64);

/// For frames that keep their length and their ethertype. It also writes the new TTL.
#[inline(never)]
fn in_place<const TTL_WORD: usize, const TO_HOST: bool>(
    batch: &Batch,
    context: &Context,
    frames: &mut [Frame],
    egress: &mut [Egress; BATCH],
    lanes: u64,
) {
    let (slots, count) = (context.view.slots(), context.view.packet_counter());
    let mut send = |lane: usize, frame: &mut Frame| {
        let head: &mut [u8; ETHERNET_LEN + 16] =
            frame.first_chunk_mut().expect("it has an IP header");
        let slot = slots(batch.route.slot[lane]);
        let (mut start, (rest, port, _)) = (slot.ethernet_start(), slot.ethernet_rest());
        if TO_HOST {
            start = start & !MAC_BITS | batch.host_mac.0[lane];
        }
        head[..8].copy_from_slice(&start.to_le_bytes());
        head[8..12].copy_from_slice(&rest.to_le_bytes());
        let at = ETHERNET_LEN + TTL_WORD;
        head[at..at + 4].copy_from_slice(&batch.ttl_word[lane].to_le_bytes());
        egress[lane] = port;
        count(batch.route.member(lane));
    };
    match frames.first_chunk_mut::<BATCH>() {
        // The usual case under load, which unrolls.
        Some(all) if lanes == u64::MAX => {
            for group in 0..BATCH / 4 {
                for lane in (0..4).map(|it| 4 * group + it) {
                    send(lane, &mut all[lane]);
                }
            }
        }
        _ => each_bit(lanes).for_each(|lane| send(lane, &mut frames[lane])),
    }
}

/// For frames that [`super::encapsulate`] has left room in for a header of `LEN` bytes.
#[inline(never)]
fn new_header<const LEN: usize>(
    batch: &Batch,
    context: &Context,
    (frames, egress): (&mut [Frame], &mut [Egress; BATCH]),
    ethertypes: &Column,
    lanes: u64,
) {
    let (slots, count) = (context.view.slots(), context.view.packet_counter());
    for lane in each_bit(lanes) {
        let header: &mut [u8; LEN] = frames[lane].first_chunk_mut().expect("it has the room");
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
}
