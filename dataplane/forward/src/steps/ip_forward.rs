//! Decides whether each IP packet may take its route.
//!
//! The vector code passes the packets that have nothing against them. The rest are checked one at a
//! time in Linux's order, so that a packet with two faults draws the same ICMP error.

use std::net::IpAddr;

use holdfast_buffer::Frame;
use holdfast_fib::classifier::INTERFACE;
use holdfast_fib::{AdjacencyRef, EncapKind, NextStep, TableIndex};
use holdfast_fpm::IfIndex;

use crate::batch::{Batch, Context, has};
use crate::fragment::overruns_offsets;
use crate::icmp::{self, Dropped, Problem};
use crate::lanes::{Lanes, Mask, each_bit, vectors};
use crate::parse::{self, ETHERNET_LEN, IPV4_MIN_MTU, TAG_LEN};
use crate::{AddedHeaders, Punt, PuntReason, PuntSink, Verdict, options};

/// Returns the packets that the slow path must rework.
#[inline(always)]
pub fn run<L: Lanes>(
    batch: &mut Batch,
    context: &Context,
    frames: &mut [Frame],
    punts: &mut dyn PuntSink,
) -> u64 {
    let is = batch.is;
    let is_all_plain = is.live & (!is.plain | is.own_mtu) == 0;
    let (mut passed, mut in_place) = (0, 0);
    for at in vectors::<L>(is.live) {
        let (summary, length) = (
            L::load(&batch.route.summary, at),
            L::load(&batch.length, at),
        );
        let mut mtu = summary.shr(AdjacencyRef::MTU_SHIFT);
        // A frame with a tag, a removed header or padding is longer.
        let mut is_in_place = length
            .plus(ETHERNET_LEN as u32)
            .eq(L::load(&batch.frame_len, at));
        let mut added = L::splat(0);
        let may_pass = if is_all_plain {
            length.le(mtu)
        } else {
            let has_mtu = L::Mask::from_bits(is.own_mtu >> at);
            mtu = L::select(has_mtu, mtu.minimum(L::load(&batch.route_mtu, at)), mtu);
            let outer =
                L::load(&batch.tunnel.summary, at).only(L::Mask::from_bits(is.tunnelled >> at));
            added = rewrite_len(summary).add(rewrite_len(outer));
            is_in_place = is_in_place & added.or(summary.keep(AdjacencyRef::TAGGED)).is(0);
            let step = summary.keep(AdjacencyRef::STEP_MASK);
            length.add(added).le(mtu)
                & step.within(NextStep::Output as u32, NextStep::SlowPath as u32)
        };
        added.store(&mut batch.added, at);
        passed |= may_pass.bits() << at;
        in_place |= is_in_place.bits() << at;
    }
    batch.is.in_place = in_place;
    for lane in each_bit(is.live & !is.switched & (!passed | is.suspect)) {
        batch.is.scalar |= 1 << lane;
        look_closer(batch, context, lane, &mut frames[lane], punts);
    }
    batch.is.in_place &= !batch.is.rework;
    batch.is.rework
}

#[inline(always)]
fn rewrite_len<L: Lanes>(summary: L) -> L {
    summary.shr(AdjacencyRef::REWRITE_SHIFT - 2).keep(0xff << 2)
}

#[inline(never)]
fn look_closer(
    batch: &mut Batch,
    context: &Context,
    lane: usize,
    frame: &mut Frame,
    punts: &mut dyn PuntSink,
) {
    let packet = &frame[batch.packet(lane)];
    let mut mtu = u32::from(batch.route.adjacency(lane).mtu());
    if has(batch.is.own_mtu, lane) {
        mtu = mtu.min(batch.route_mtu[lane]);
    }
    let mtu = mtu.saturating_sub(batch.added[lane]).max(IPV4_MIN_MTU);
    let Err(Dropped(verdict, problem)) = check(batch, context, lane, packet, mtu as u16) else {
        if packet.len() > mtu as usize || options::are_in_ipv4(packet) {
            batch.is.rework |= 1 << lane;
            batch.route_mtu[lane] = mtu;
        }
        return;
    };
    batch.finish(lane, verdict);
    // An error would go back by the table of the interface, which a VPN's hosts are not in.
    let has_way_back = batch.own_table[lane] == batch.ingress_table[lane];
    if let Some(problem) = problem.filter(|_| has_way_back && icmp::may_answer(packet)) {
        let punt = Punt {
            ingress: IfIndex(batch.key[INTERFACE][lane]),
            reason: PuntReason::Report(problem),
            added: AddedHeaders::default(),
        };
        punts.punt(punt, [&[], packet]);
    }
    if verdict == Verdict::Local && has(batch.is.decapsulated, lane) {
        remove_outer_headers(batch, lane, frame);
    }
}

fn check(
    batch: &Batch,
    context: &Context,
    lane: usize,
    packet: &[u8],
    mtu: u16,
) -> Result<(), Dropped> {
    use Verdict::*;
    let (adjacency, is_link_scoped) =
        (batch.route.adjacency(lane), has(batch.is.link_scoped, lane));
    match adjacency.step() {
        NextStep::Local => return Err(Dropped::quietly(Local)),
        NextStep::Lookup if !adjacency.has(EncapKind::None) => {
            return Err(Dropped::quietly(UnsupportedEncap));
        }
        _ => {}
    }
    let is_own = |source| (context.view).is_own_source(TableIndex(batch.own_table[lane]), source);
    if let Some([IpAddr::V4(source), _]) = parse::addresses(packet)
        && (is_link_scoped || is_own(source))
    {
        return Err(Dropped::quietly(Martian));
    }
    options::check(packet)?;
    let is_too_long = packet.len() > mtu.into();
    Err(match adjacency.step() {
        NextStep::NoRoute | NextStep::Lookup => Dropped::reporting(NoRoute, Problem::NoRoute),
        NextStep::Blackhole => Dropped::quietly(Blackhole),
        NextStep::Unreachable => Dropped::reporting(Unreachable, Problem::Rejected),
        NextStep::Prohibit => Dropped::reporting(Prohibit, Problem::Prohibited),
        NextStep::UnsupportedEncap => Dropped::quietly(UnsupportedEncap),
        _ if parse::ttl(packet) <= 1 => Dropped::reporting(TtlExpired, Problem::TimeExceeded),
        _ if is_link_scoped => Dropped::reporting(Martian, Problem::BeyondScope),
        NextStep::LinkDown => Dropped::reporting(LinkDown, Problem::NoNeighbour),
        _ if is_too_long && !parse::may_fragment(packet) => {
            Dropped::reporting(TooBig, Problem::TooBig(mtu))
        }
        _ if is_too_long && overruns_offsets(packet) => Dropped::quietly(BadHeader),
        _ => return Ok(()),
    })
}

/// Linux gets a packet for the router without the headers that brought it.
fn remove_outer_headers(batch: &mut Batch, lane: usize, frame: &mut Frame) {
    let link_len = ETHERNET_LEN + TAG_LEN * usize::from(has(batch.is.tagged, lane));
    let packet = batch.packet(lane);
    let start = packet.start - link_len;
    frame.copy_within(..link_len - 2, start);
    let ethertype = parse::ethertype_of(batch.family(lane)).to_be_bytes();
    frame[packet.start - 2..packet.start].copy_from_slice(&ethertype);
    batch.is_resized |= frame.reframe(start as i32, packet.end as u32);
}
