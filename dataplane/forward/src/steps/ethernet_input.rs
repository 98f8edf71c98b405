//! Finds each frame's interface, and what its Ethernet header says comes next.

use holdfast_buffer::Frame;
use holdfast_fib::Ingress;
use holdfast_fib::classifier::INTERFACE;

use crate::Verdict;
use crate::batch::{Batch, Context};
use crate::lanes::{Heads, Lanes, Mask, each_bit, vectors};
use crate::parse::*;

/// Returns the packets whose head is not that of an untagged IP frame.
#[inline(always)]
pub fn run<'a, L: Lanes>(
    batch: &mut Batch,
    context: &Context,
    frames: &'a [Frame],
    heads: &mut Heads<'a>,
) -> u64 {
    heads.load::<L>(frames, &mut batch.frame_len);
    let Ingress {
        interface,
        mac: [a, b, c, d, e, f],
        table,
    } = context.ingress;
    let (mac, mac_end) = (u32::from_le_bytes([a, b, c, d]), u16::from_le_bytes([e, f]));
    let (mut ipv4, mut ipv6, mut labelled) = (0, 0, 0);
    for at in vectors::<L>(batch.is.live) {
        let [first, second, _, fourth] = L::transpose::<0>(heads, at);
        let is_ours = first.is(mac) & second.keep(0xffff).is(mac_end.into());
        let ethertype = fourth.keep(0xffff).only(is_ours);
        ipv4 |= ethertype.is(ETHERTYPE_IPV4.swap_bytes().into()).bits() << at;
        ipv6 |= ethertype.is(ETHERTYPE_IPV6.swap_bytes().into()).bits() << at;
        labelled |= ethertype.is(ETHERTYPE_MPLS.swap_bytes().into()).bits() << at;

        L::splat(ETHERNET_LEN as u32).store(&mut batch.network, at);
        L::splat(interface.0).store(&mut batch.key[INTERFACE], at);
        L::splat(table.0).store(&mut batch.ingress_table, at);
        L::splat(table.0).store(&mut batch.own_table, at);
        L::splat(table.0).store(&mut batch.table, at);
    }

    let others = batch.is.live & !(ipv4 | ipv6);
    let mut tagged = 0;
    // These have a tag, are too short for a head, or are not for the pipeline.
    for lane in each_bit(others & !labelled) {
        match ethertype(batch, context, lane, &frames[lane], &mut tagged) {
            Ok(ETHERTYPE_IPV4) => {}
            Ok(ETHERTYPE_IPV6) => ipv6 |= 1 << lane,
            Ok(ETHERTYPE_MPLS) => labelled |= 1 << lane,
            Ok(_) => batch.finish(lane, Verdict::NotTransit),
            Err(verdict) => batch.finish(lane, verdict),
        }
    }
    (batch.is.ipv6, batch.is.tagged, batch.is.labelled) = (ipv6, tagged, labelled);
    others
}

/// Of a frame that is addressed to its interface, which its tag chooses if it has one.
#[inline(always)]
fn ethertype(
    batch: &mut Batch,
    context: &Context,
    lane: usize,
    frame: &[u8],
    tagged: &mut u64,
) -> Result<u16, Verdict> {
    let Some(vlan) = vlan(frame) else {
        return addressed_to::<ETHERNET_LEN>(frame, context.ingress.mac);
    };
    let Ingress {
        interface,
        mac,
        table,
    } = context.view.ingress(context.port, vlan);
    if interface.0 == 0 {
        return Err(Verdict::NotTransit);
    }
    *tagged |= 1 << lane;
    batch.network[lane] = (ETHERNET_LEN + TAG_LEN) as u32;
    batch.key[INTERFACE][lane] = interface.0;
    (
        batch.ingress_table[lane],
        batch.own_table[lane],
        batch.table[lane],
    ) = (table.0, table.0, table.0);
    addressed_to::<{ ETHERNET_LEN + TAG_LEN }>(frame, mac)
}

#[inline(always)]
fn addressed_to<const LEN: usize>(frame: &[u8], mac: [u8; 6]) -> Result<u16, Verdict> {
    let header: &[u8; LEN] = frame.first_chunk().ok_or(Verdict::Truncated)?;
    match header.first_chunk() == Some(&mac) {
        true => Ok(u16::from_be_bytes([header[LEN - 2], header[LEN - 1]])),
        false => Err(Verdict::NotTransit),
    }
}
