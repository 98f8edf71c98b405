//! Hands the slow path the packets that workers cannot send.

use holdfast_buffer::Frame;
use holdfast_fib::EncapAction;
use holdfast_fib::classifier::INTERFACE;
use holdfast_fpm::IfIndex;

use super::encapsulate;
use crate::batch::{Batch, Context, has};
use crate::lanes::each_bit;
use crate::parse::{IPV6_LEN, LABEL_LEN, srv6::SRH_LEN};
use crate::{Punt, PuntReason, PuntSink, Verdict};

const LONGEST_HEADERS: usize =
    LABEL_LEN * EncapAction::MAX_LABELS + IPV6_LEN + SRH_LEN + 16 * EncapAction::MAX_SEGMENTS;

#[inline(always)]
pub fn run(
    batch: &mut Batch,
    context: &Context,
    frames: &mut [Frame],
    lanes: u64,
    sink: &mut dyn PuntSink,
) {
    for lane in each_bit(lanes) {
        let verdict = match punt(batch, context, lane, &mut frames[lane], sink) {
            true => Verdict::SlowPath,
            false => Verdict::SlowPathFull,
        };
        batch.finish(lane, verdict);
    }
}

#[inline(never)]
fn punt(
    batch: &Batch,
    context: &Context,
    lane: usize,
    frame: &mut [u8],
    sink: &mut dyn PuntSink,
) -> bool {
    context.view.count_packet(batch.route.member(lane));
    let (neighbour, packet) = (
        batch.neighbour(context.view, lane),
        &mut frame[batch.packet(lane)],
    );
    if !has(batch.is.switched, lane) {
        packet[batch.ttl_word_at(lane)..][..4].copy_from_slice(&batch.ttl_word[lane].to_le_bytes());
    }
    let punt = Punt {
        ingress: IfIndex(batch.key[INTERFACE][lane]),
        reason: match has(batch.is.rework, lane) {
            true => PuntReason::Rework(neighbour, batch.route_mtu[lane] as u16),
            false => PuntReason::Send(neighbour),
        },
        added: encapsulate::describe(batch, lane),
    };
    let headers = &mut [0; LONGEST_HEADERS][..punt.added.headers_len()];
    encapsulate::write_headers(batch, context.view, lane, headers);
    sink.punt(punt, [headers, packet])
}
