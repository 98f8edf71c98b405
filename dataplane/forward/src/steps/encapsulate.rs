//! Gives each frame that does not leave in place its new bounds, and writes the headers that its
//! adjacencies add: SRv6's outer header, and labels.
//!
//! ```text
//! before   | headroom            | Ethernet | popped | packet | padding |
//! after    | headroom | Ethernet | labels | outer IPv6 | packet |
//! ```
//!
//! An adjacency's rewrite has the headers ready, but for the fields that depend on the packet.

use holdfast_buffer::Frame;
use holdfast_fib::{AdjacencyRef, EncapKind, View};

use crate::AddedHeaders;
use crate::batch::{Batch, Context, has};
use crate::lanes::{Column, Lanes, Mask, each_bit, prefetch, vectors};
use crate::parse::srv6::protocol_of;
use crate::parse::*;

const OUTER_HOP_LIMIT: u32 = 64;

/// Leaves alone the packets that are `to_punt`. Returns those whose buffer has too little headroom.
#[inline(always)]
pub fn run<L: Lanes>(
    batch: &mut Batch,
    context: &Context,
    frames: &mut [Frame],
    to_punt: u64,
) -> u64 {
    let (view, is) = (context.view, batch.is);
    let pushing = (batch.route).with_encap::<L>(is.live & !is.plain, EncapKind::PushLabels);
    choose_label_ttls::<L>(batch, pushing & !is.switched);
    batch.is.labelled |= pushing;
    for lane in each_bit(is.tunnelled & is.live) {
        if batch.tunnel.member[lane] != batch.route.member[lane] {
            view.count_packet(batch.tunnel.member(lane));
        }
    }

    let lanes = is.live & !(is.in_place | to_punt);
    let no_room = reframe::<L>(batch, frames, lanes);
    push_labels(batch, view, frames, lanes & !no_room & pushing);
    push_outer_headers(batch, view, frames, lanes & !no_room & is.tunnelled);
    no_room
}

/// An outer header reaches into cache lines that no driver has touched.
#[inline(always)]
pub fn prefetch_headroom(frames: &[Frame], lanes: u64) {
    for frame in each_bit(lanes).filter_map(|lane| frames.get(lane)) {
        prefetch(frame.as_ptr().wrapping_sub(IPV6_LEN));
    }
}

/// Also writes the new TTL. Returns the frames that have too little headroom.
#[inline(always)]
fn reframe<L: Lanes>(batch: &mut Batch, frames: &mut [Frame], lanes: u64) -> u64 {
    let [mut starts, mut ends, mut ttl_words] = [Column::default(); 3];
    for at in vectors::<L>(lanes) {
        let (network, summary) = (
            L::load(&batch.network, at),
            L::load(&batch.route.summary, at),
        );
        let tag_len = L::splat(TAG_LEN as u32).only(!summary.keep(AdjacencyRef::TAGGED).is(0));
        let link_len = tag_len.plus(ETHERNET_LEN as u32);
        link_len.store(&mut batch.link_len, at);
        network
            .sub(link_len.add(L::load(&batch.added, at)))
            .store(&mut starts, at);
        network.add(L::load(&batch.length, at)).store(&mut ends, at);
        let is_ipv6 = L::Mask::from_bits(batch.is.ipv6 >> at);
        let offset = L::select(
            is_ipv6,
            L::splat(IPV6_TTL_WORD as u32),
            L::splat(IPV4_TTL_WORD as u32),
        );
        // A switched packet keeps its TTL, so the word goes into the old Ethernet header.
        (network
            .add(offset)
            .only(!L::Mask::from_bits(batch.is.switched >> at)))
        .store(&mut ttl_words, at);
    }
    batch.is_resized |= lanes != 0;
    let mut no_room = 0;
    for lane in each_bit(lanes) {
        let (frame, at) = (&mut frames[lane], ttl_words[lane] as usize);
        frame[at..at + 4].copy_from_slice(&batch.ttl_word[lane].to_le_bytes());
        if !frame.reframe(starts[lane] as i32, ends[lane]) {
            no_room |= 1 << lane;
        }
    }
    no_room
}

#[inline(never)]
fn push_labels(batch: &Batch, view: &View, frames: &mut [Frame], lanes: u64) {
    for lane in each_bit(lanes) {
        let (start, len) = (
            batch.link_len[lane] as usize,
            batch.route.adjacency(lane).rewrite_len(),
        );
        write_labels(batch, view, lane, &mut frames[lane][start..start + len]);
    }
}

#[inline(never)]
fn push_outer_headers(batch: &Batch, view: &View, frames: &mut [Frame], lanes: u64) {
    for lane in each_bit(lanes) {
        let start = batch.link_len[lane] as usize + batch.route.adjacency(lane).rewrite_len();
        let len = batch.tunnel.adjacency(lane).rewrite_len();
        write_outer_header(batch, view, lane, &mut frames[lane][start..start + len]);
    }
}

/// New labels take the TTL of the header beneath them.
#[inline(always)]
fn choose_label_ttls<L: Lanes>(batch: &mut Batch, lanes: u64) {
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

/// What [`write_headers`] makes, as the slow path needs to know it.
pub fn describe(batch: &Batch, lane: usize) -> AddedHeaders {
    let labels_len = batch.route.adjacency(lane).rewrite_len();
    AddedHeaders {
        is_labelled: labels_len > 0 || has(batch.is.labelled, lane),
        labels_len: labels_len as u16,
        len: batch.added[lane] as u16,
    }
}

/// For a packet that does not leave in its frame. `headers` is as long as its `added`.
pub fn write_headers(batch: &Batch, view: &View, lane: usize, headers: &mut [u8]) {
    let (labels, outer) = headers.split_at_mut(batch.route.adjacency(lane).rewrite_len());
    write_labels(batch, view, lane, labels);
    write_outer_header(batch, view, lane, outer);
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
fn write_outer_header(batch: &Batch, view: &View, lane: usize, room: &mut [u8]) {
    if room.len() < IPV6_LEN {
        return;
    }
    let start = view.slot(batch.tunnel.slot[lane]).rewrite();
    view.rewrites().copy_to(start, room.as_chunks_mut().0);
    let payload_len = (room.len() - IPV6_LEN) as u32 + batch.length[lane];
    room[..4].copy_from_slice(&batch.first_word[lane].to_be_bytes());
    room[4..6].copy_from_slice(&(payload_len as u16).to_be_bytes());
    // The last of the headers names the packet inside.
    let next_header = if room.len() > IPV6_LEN { IPV6_LEN } else { 6 };
    room[next_header] = protocol_of(batch.family(lane));
}
