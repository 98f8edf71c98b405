//! SRv6 head ends (RFC 8986, section 5): finds the route of the outer header that a packet is to
//! gain. [`super::encapsulate`] writes it.
//!
//! As in Linux the first segment is looked up. The path's own gateway serves where that fails.

use holdfast_fib::classifier::{DESTINATION, PROTOCOL, SOURCE};
use holdfast_fib::{AdjacencyRef, EncapKind, NextStep, TableIndex};

use crate::Verdict;
use crate::batch::{Batch, Context, replace};
use crate::lanes::{Lanes, Mask, each_bit, vectors};
use crate::parse::srv6::protocol_of;

/// Makes the key of each packet that is to be tunnelled that of its outer header.
#[inline(always)]
pub fn begin<L: Lanes>(batch: &mut Batch, context: &Context) {
    let candidates = batch.is.live & !(batch.is.plain | batch.is.switched);
    let lanes = batch
        .route
        .with_encap::<L>(candidates, EncapKind::Srv6Encapsulate);
    if lanes == 0 {
        return;
    }
    batch.tunnel = batch.route;
    for at in vectors::<L>(lanes) {
        let (wanted, has_mtu) = (
            L::Mask::from_bits(lanes >> at),
            L::Mask::from_bits(batch.is.own_mtu >> at),
        );
        L::select(has_mtu, L::load(&batch.route_mtu, at), L::splat(!0))
            .store(&mut batch.tunnel_mtu, at);
        // The label lets routers that hash it spread the flows inside (RFC 6438).
        let flow_label = L::load(&batch.hash, at).keep(0xf_ffff).maximum(L::splat(1));
        let shift = L::select(
            L::Mask::from_bits(batch.is.ipv6 >> at),
            L::splat(20),
            L::splat(16),
        );
        let traffic_class = L::load(&batch.first_word, at).shr_by(shift).keep(0xff);
        let first_word = L::splat(6 << 28).or(traffic_class.shl(20)).or(flow_label);
        first_word.store_where(wanted, &mut batch.first_word, at);
        L::splat(0).store_where(wanted, &mut batch.hashed_ports, at);
        L::splat(TableIndex::MAIN.0).store_where(wanted, &mut batch.table, at);
    }
    read_outer_addresses(batch, context, lanes);
    batch.is.tunnelled = lanes;
    batch.is.spread_by_flow_label |= lanes;
    batch.is.hashed_as_other &= !lanes;
}

#[inline(never)]
fn read_outer_addresses(batch: &mut Batch, context: &Context, lanes: u64) {
    let (slots, rewrites) = (context.view.slots(), context.view.rewrites());
    for lane in each_bit(lanes) {
        let start = slots(batch.tunnel.slot[lane]).rewrite();
        let [fixed, a, b, c, d] = rewrites.run(start);
        let halves = |low: u64, high: u64| [low, low >> 32, high, high >> 32].map(|it| it as u32);
        batch.set_address(lane, SOURCE, halves(a, b));
        batch.set_address(lane, DESTINATION, halves(c, d));
        batch.key[PROTOCOL][lane] = match (fixed >> 48) as u8 {
            0 => protocol_of(batch.family(lane)).into(),
            routing => routing.into(),
        };
    }
}

/// Settles on a route for each outer header.
#[inline(always)]
pub fn finish<L: Lanes>(batch: &mut Batch) {
    let lanes = batch.is.tunnelled;
    for lane in each_bit(lanes & !batch.is.plain) {
        let (found, own) = (batch.route.adjacency(lane), batch.tunnel.adjacency(lane));
        let has_failed = found.step() == NextStep::NoRoute || found.has(EncapKind::Srv6Encapsulate);
        if has_failed && own.step() != NextStep::Lookup {
            let rewrite = AdjacencyRef::ENCAP_MASK | 0xff << AdjacencyRef::REWRITE_SHIFT;
            batch.route.member[lane] = batch.tunnel.member[lane];
            (batch.route.slot[lane], batch.route.summary[lane]) =
                (own.slot, own.summary & !rewrite);
            batch.is.own_mtu &= !(1 << lane);
        } else if matches!(found.step(), NextStep::Local | NextStep::Lookup)
            || !(found.has(EncapKind::None) || found.has(EncapKind::PushLabels))
        {
            batch.finish(lane, Verdict::UnsupportedEncap);
        }
    }
    for at in vectors::<L>(lanes) {
        let (has_mtu, inner) = (
            L::Mask::from_bits(batch.is.own_mtu >> at),
            L::load(&batch.tunnel_mtu, at),
        );
        let mtu = L::select(has_mtu, L::load(&batch.route_mtu, at).minimum(inner), inner);
        mtu.store_where(L::Mask::from_bits(lanes >> at), &mut batch.route_mtu, at);
    }
    replace(&mut batch.is.own_mtu, lanes, !0);
}
