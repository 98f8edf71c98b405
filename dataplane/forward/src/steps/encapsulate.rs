//! Writes the headers that a packet's adjacencies put before it: SRv6's outer header, and labels.
//!
//! An adjacency's rewrite has them ready, but for the fields that depend on the packet.

use holdfast_buffer::Frame;
use holdfast_fib::{AdjacencyRef, EncapKind, View};

use crate::AddedHeaders;
use crate::batch::{Batch, Context, has};
use crate::lanes::{Lanes, Mask, each_bit, vectors};
use crate::parse::srv6::protocol_of;
use crate::parse::{self, ETHERNET_LEN, IPV6_LEN, LABEL_LEN, LabelEntry, TAG_LEN};

const OUTER_HOP_LIMIT: u32 = 64;

/// Leaves alone the packets that are `to_punt`. Returns those whose buffer has too little headroom.
#[inline(always)]
pub fn run<L: Lanes>(
    batch: &mut Batch,
    context: &Context,
    frames: &mut [Frame],
    to_punt: u64,
) -> u64 {
    let (view, live) = (context.view, batch.is.live);
    let pushing = batch
        .route
        .with_encap::<L>(live & !batch.is.plain, EncapKind::PushLabels);
    choose_label_ttls::<L>(batch, pushing & !batch.is.switched);
    for lane in each_bit(batch.is.tunnelled & live) {
        if batch.tunnel.member[lane] != batch.route.member[lane] {
            view.count_packet(batch.tunnel.member(lane));
        }
    }
    let (tunnelled, mut no_room) = (batch.is.tunnelled & live, 0);
    for lane in each_bit(pushing & !(tunnelled | to_punt)) {
        match prepend(batch, lane, &mut frames[lane]) {
            Some((headers, _)) => write_labels(batch, view, lane, headers),
            None => no_room |= 1 << lane,
        }
    }
    for lane in each_bit(tunnelled & !to_punt) {
        match prepend(batch, lane, &mut frames[lane]) {
            Some((headers, packet)) => write_headers(batch, view, lane, headers, packet),
            None => no_room |= 1 << lane,
        }
    }
    batch.is.labelled |= pushing;
    no_room
}

/// New labels take the TTL of the header beneath them.
#[inline(always)]
pub fn choose_label_ttls<L: Lanes>(batch: &mut Batch, lanes: u64) {
    for at in vectors::<L>(lanes) {
        let word = L::load(&batch.ttl_word, at);
        let ttl = L::select(
            L::Mask::from_bits(batch.is.ipv6 >> at),
            word.shr(24),
            word.keep(0xff),
        );
        let ttl = L::select(
            L::Mask::from_bits(batch.is.tunnelled >> at),
            L::splat(OUTER_HOP_LIMIT),
            ttl,
        );
        let tail = ttl.or(L::splat(LabelEntry::BOTTOM));
        tail.store_where(L::Mask::from_bits(lanes >> at), &mut batch.label_tail, at);
    }
}

/// Makes the frame the packet with room for its new headers and for the Ethernet header, and
/// returns the room for the first, and the packet.
#[inline(always)]
fn prepend<'a>(
    batch: &mut Batch,
    lane: usize,
    frame: &'a mut Frame,
) -> Option<(&'a mut [u8], &'a [u8])> {
    let is_tagged = batch.route.summary[lane] & AdjacencyRef::TAGGED != 0;
    let link_len = (ETHERNET_LEN + TAG_LEN * usize::from(is_tagged)) as u32;
    let (network, length, added) = (batch.network[lane], batch.length[lane], batch.added[lane]);
    if !frame.reframe(network as i32 - (link_len + added) as i32, network + length) {
        return None;
    }
    (batch.network[lane], batch.length[lane]) = (link_len, length + added);
    let (headers, packet) = frame[link_len as usize..].split_at_mut(added as usize);
    Some((headers, packet))
}

/// What [`write_headers`] makes, as the slow path needs to know it.
pub fn describe(batch: &Batch, lane: usize) -> AddedHeaders {
    let labels_len = batch.route.adjacency(lane).rewrite_len();
    AddedHeaders {
        is_labelled: labels_len > 0 || has(batch.is.labelled, lane),
        labels_len: labels_len as u16,
        len: batch.added[lane] as u16,
    }
}

/// `headers` is as long as the packet's `added`.
#[inline(always)]
pub fn write_headers(batch: &Batch, view: &View, lane: usize, headers: &mut [u8], packet: &[u8]) {
    let (labels, outer) = headers.split_at_mut(batch.route.adjacency(lane).rewrite_len());
    write_labels(batch, view, lane, labels);
    write_outer_header(batch, view, lane, outer, packet);
}

#[inline(always)]
fn write_labels(batch: &Batch, view: &View, lane: usize, room: &mut [u8]) {
    let Some((last, others)) = room.as_chunks_mut::<LABEL_LEN>().0.split_last_mut() else {
        return;
    };
    let (slot, mut tail) = (view.slot(batch.route.slot[lane]), batch.label_tail[lane]);
    if let Some(ttl) = slot.label_ttl().filter(|_| !has(batch.is.switched, lane)) {
        tail = LabelEntry::BOTTOM | u32::from(ttl);
    }
    let mut next = slot.rewrite();
    for entry in others {
        *entry = (view.rewrites().get(next) as u32 | tail & 0xff).to_be_bytes();
        next += 1;
    }
    *last = (view.rewrites().get(next) as u32 | tail).to_be_bytes();
}

#[inline(always)]
fn write_outer_header(batch: &Batch, view: &View, lane: usize, room: &mut [u8], packet: &[u8]) {
    let payload_len = (room.len() + packet.len()).wrapping_sub(IPV6_LEN) as u16;
    let Some((fixed, routing)) = room.split_first_chunk_mut::<IPV6_LEN>() else {
        return;
    };
    let (rewrites, start) = (
        view.rewrites(),
        view.slot(batch.tunnel.slot[lane]).rewrite(),
    );
    let (mut words, inner) = (
        rewrites.run::<5>(start),
        u64::from(protocol_of(batch.family(lane))),
    );
    let first_word = u32::from(parse::traffic_class(packet)) << 20 | batch.first_word[lane];
    words[0] |= u64::from(first_word.swap_bytes()) | u64::from(payload_len.swap_bytes()) << 32;
    match routing.split_first_chunk_mut::<8>() {
        None => words[0] |= inner << 48,
        Some((first, segments)) => {
            *first = (rewrites.get(start + 5) | inner).to_le_bytes();
            for (segment, at) in segments
                .as_chunks_mut::<16>()
                .0
                .iter_mut()
                .zip((start + 6..).step_by(2))
            {
                segment
                    .as_chunks_mut()
                    .0
                    .copy_from_slice(&rewrites.run::<2>(at).map(u64::to_le_bytes));
            }
        }
    }
    fixed
        .as_chunks_mut()
        .0
        .copy_from_slice(&words.map(u64::to_le_bytes));
}
