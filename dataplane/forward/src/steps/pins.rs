//! For packets in a bucket that is changing hands: finds or makes the flow's pin, which decides the
//! member. The rule is [`View::choose_by_pin`](holdfast_fib::View::choose_by_pin)'s.

use holdfast_buffer::Frame;
use holdfast_fib::classifier::{DESTINATION, PROTOCOL, SOURCE};
use holdfast_fib::{Digest, PacketKind, PinKey, Selector, TableIndex, Tick};

use super::select::selector;
use crate::batch::{Batch, Context, has};
use crate::flow::Hasher;
use crate::lanes::{BATCH, Kernel, Lanes, each_bit, prefetch};
use crate::parse::{Fragment, MAX_EXTENSIONS, TCP, Transport};

const TCP_FLAGS: usize = 13;
const FIN: u8 = 0x01;
const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;

/// The pins are too many for the caches, so each is asked for this many packets ahead.
const AHEAD: usize = 20;

type Digests = [Digest; BATCH];

#[inline(always)]
pub fn run(batch: &mut Batch, context: &Context, frames: &[Frame], lanes: u64) {
    /// A call of its own keeps the code small, and this way it has the CPU's newer instructions.
    struct Pins<'a>(&'a Context<'a>, &'a [Frame<'a>], u64);

    impl Kernel<Batch> for Pins<'_> {
        #[inline(always)]
        fn run<L: Lanes>(self, batch: &mut Batch) {
            let (Self(context, frames, lanes), digests) = (self, &mut [Digest::default(); BATCH]);
            let (unusual, ipv6) = (lanes & unusual(batch, context), batch.ipv6_keys());
            let first =
                guess_all::<false>(batch, context, frames, digests, lanes & !unusual & !ipv6)
                    | guess_all::<true>(batch, context, frames, digests, lanes & !unusual & ipv6);
            let mut open = 0;
            for lane in each_bit(first) {
                open |= guess(batch, context, frames, lane, (digests[lane], 1));
            }
            if open | unusual != 0 {
                decide(batch, context, frames, digests, (open, unusual));
            }
        }
    }

    context.simd.run(batch, Pins(context, frames, lanes));
}

#[inline(always)]
fn bucket(batch: &Batch, lane: usize) -> u32 {
    let selector = selector(batch, lane);
    selector.base() + selector.bucket(batch.hash[lane])
}

/// Returns the packets for which the guess does not hold.
#[inline(always)]
fn guess_all<const IPV6: bool>(
    batch: &mut Batch,
    context: &Context,
    frames: &[Frame],
    digests: &mut Digests,
    lanes: u64,
) -> u64 {
    let (mut ahead, mut open) = (each_bit(lanes), 0);
    for lane in ahead.by_ref().take(AHEAD) {
        digests[lane] = ask::<IPV6>(batch, context, lane);
    }
    for lane in each_bit(lanes) {
        if let Some(lane) = ahead.next() {
            digests[lane] = ask::<IPV6>(batch, context, lane);
        }
        open |= guess(batch, context, frames, lane, (digests[lane], 0));
    }
    open
}

#[inline(always)]
fn ask<const IPV6: bool>(batch: &Batch, context: &Context, lane: usize) -> Digest {
    let pins = context.view.pins();
    let digest = pins.digest(&usual_key(batch, context, context.hasher, lane, IPV6));
    prefetch(pins.address(digest, 0));
    digest
}

/// Returns the packet's bit unless the guess holds.
#[inline(always)]
fn guess(
    batch: &mut Batch,
    context: &Context,
    frames: &[Frame],
    lane: usize,
    (digest, later): (Digest, usize),
) -> u64 {
    let kind = match batch.key[PROTOCOL][lane] as u8 {
        TCP => kind(batch, context, frames, lane),
        _ => PacketKind::Datagram,
    };
    let (member, holds) = (context.view).guess_by_pin(bucket(batch, lane), (digest, later), kind);
    batch.route.member[lane] = member.0;
    // Its pin may have found this line full.
    prefetch(
        context
            .view
            .pins()
            .address(digest, later + usize::from(!holds)),
    );
    u64::from(!holds) << lane
}

/// In the packets' order, since one may make the pin that the next follows.
#[inline(never)]
fn decide(
    batch: &mut Batch,
    context: &Context,
    frames: &[Frame],
    digests: &mut Digests,
    (open, unusual): (u64, u64),
) {
    let (view, pins) = (context.view, context.view.pins());
    for lane in each_bit(unusual) {
        digests[lane] = pins.digest(&key(batch, context, lane));
        prefetch(pins.address(digests[lane], 0));
    }
    for lane in each_bit(open | unusual) {
        let pin = (digests[lane], || key(batch, context, lane));
        let kind = kind(batch, context, frames, lane);
        batch.route.member[lane] =
            (view.choose_by_pin(bucket(batch, lane), pin, kind, context.now)).0;
    }
}

/// The packets whose key or kind the batch's columns do not give directly.
#[inline(always)]
fn unusual(batch: &Batch, context: &Context) -> u64 {
    let is_the_routers_own = context.now == Tick::NEVER;
    batch.is.own_hash | batch.is.hashed_as_other | if is_the_routers_own { !0 } else { 0 }
}

#[inline(always)]
fn usual_key(
    batch: &Batch,
    context: &Context,
    hasher: &Hasher<u32>,
    lane: usize,
    is_ipv6: bool,
) -> PinKey {
    let address = |first: usize| {
        std::array::from_fn(|word| match word == 0 || is_ipv6 {
            true => batch.key[first + word][lane],
            false => 0,
        })
    };
    hasher.keep_hashed(PinKey {
        source: address(SOURCE),
        destination: address(DESTINATION),
        ports: batch.hashed_ports[lane],
        table: context.view.table_id(TableIndex(batch.table[lane])),
        flow_hash: batch.hash[lane],
        protocol: batch.key[PROTOCOL][lane] as u8,
        is_ipv6,
    })
}

#[inline(never)]
fn key(batch: &Batch, context: &Context, lane: usize) -> PinKey {
    let profile = (context.view).hash_profile(batch.selector[lane] >> Selector::PROFILE_SHIFT);
    let is_ipv6 = has(batch.ipv6_keys(), lane);
    let own = usual_key(batch, context, &Hasher::of(profile), lane, is_ipv6);
    match has(batch.is.hashed_as_other, lane) {
        true => PinKey {
            destination: own.destination,
            ..batch.hashed_as.0[lane].pin_key(profile, own.table)
        },
        false => own,
    }
}

#[inline(always)]
fn kind(batch: &Batch, context: &Context, frames: &[Frame], lane: usize) -> PacketKind {
    let (family, is_quoting) = (batch.family(lane), has(batch.is.hashed_as_other, lane));
    let packet = (frames.get(lane)).and_then(|frame| frame.get(batch.packet(lane)));
    let transport = packet.and_then(|it| Transport::of(family, it, MAX_EXTENSIONS));
    let is_error = || is_quoting && transport.is_some_and(|it| it.is_icmp_error(family));
    if context.now == Tick::NEVER || is_error() {
        let is_tcp = is_quoting && batch.hashed_as.0[lane].protocol == TCP;
        return PacketKind::Passive { is_tcp };
    }
    // An outer header's flow is no TCP connection, whatever is inside.
    let Some(tcp) = transport.filter(|it| it.protocol == TCP && !has(batch.is.tunnelled, lane))
    else {
        return PacketKind::Datagram;
    };
    // The fragments of all a client's connections share one pin, so no flag speaks for it.
    match (tcp.payload.get(TCP_FLAGS)).filter(|_| tcp.fragment == Fragment::Whole) {
        Some(flags) if flags & (FIN | SYN | RST) == 0 => PacketKind::Segment,
        Some(flags) if flags & RST != 0 => PacketKind::Reset,
        Some(flags) if flags & (SYN | ACK) == SYN => PacketKind::Syn,
        Some(flags) if flags & FIN != 0 => PacketKind::Fin,
        _ => PacketKind::Segment,
    }
}
