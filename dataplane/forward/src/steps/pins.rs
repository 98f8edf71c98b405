//! For packets in a bucket that is changing hands: finds or makes the flow's pin, which decides the
//! member. The rule is [`View::choose_by_pin`](holdfast_fib::View::choose_by_pin)'s.
//!
//! The vector code finishes the packets that change nothing: those of a flow that is pinned, or that
//! needs no pin. The rest take the whole rule, one at a time.

use holdfast_buffer::Frame;
use holdfast_fib::classifier::{DESTINATION, PROTOCOL, SOURCE};
use holdfast_fib::{
    Digest, HandoverWord, PacketKind, PinKey, PinLines, Selector, TableIndex, Tick,
};
use holdfast_fpm::TableId;

use super::hash;
use super::select::bucket;
use crate::batch::{Batch, Context, has};
use crate::flow::Hasher;
use crate::lanes::{BATCH, Column, Kernel, Lanes, Mask, all_of, any, each_bit, prefetch, vectors};
use crate::parse::{Fragment, MAX_EXTENSIONS, TCP, Transport};
use crate::upcoming::Upcoming;

const TCP_FLAGS: usize = 13;
const FIN: u8 = 0x01;
const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;

/// A longer search is left to the whole rule.
const MOST_LINES: usize = 6;

/// Each packet's [`Digest`], and the two halves of what its search has found: a pin, or else the
/// count of the last line.
#[derive(Default)]
struct Search {
    place: Column,
    check: Column,
    low: Column,
    high: Column,
    /// Of its bucket: the previous member and its tag, and the high half of the [`HandoverWord`].
    previous: Column,
    previous_tag: Column,
    flags: Column,
}

#[inline(always)]
pub fn run(batch: &mut Batch, context: &Context, frames: &[Frame], lanes: u64) {
    /// A call of its own keeps the code small.
    struct Pins<'a>(&'a Context<'a>, &'a [Frame<'a>], u64);

    impl Kernel<Batch> for Pins<'_> {
        #[inline(always)]
        fn run<L: Lanes>(self, batch: &mut Batch) {
            let (Self(context, frames, lanes), search) = (self, &mut Search::default());
            batch.expects_pins |= lanes.count_ones() as usize > BATCH / 2;
            // The columns do not give the key of these, and the router's own packets make no pin.
            let others = match context.now {
                Tick::NEVER => lanes,
                _ => lanes & (batch.is.own_hash | batch.is.hashed_as_other),
            };
            prepare::<L>(batch, context, search, lanes & !others);
            find::<L>(context.view.pins().lines(), search, lanes & !others);
            let open = follow::<L>(batch, context, frames, search, lanes & !others);
            if open | others != 0 {
                decide(batch, context, frames, search, (open, others));
            }
        }
    }

    context.simd.run(batch, Pins(context, frames, lanes));
}

/// Asks for the pins that the packets would have under the global hash, so that they arrive while
/// the trie is walked.
#[inline(always)]
pub fn foresee(batch: &mut Batch, context: &Context) {
    struct Foresee<'a>(&'a Context<'a>);

    impl Kernel<Batch> for Foresee<'_> {
        #[inline(always)]
        fn run<L: Lanes>(self, batch: &mut Batch) {
            let lanes = batch.is.live & !(batch.is.labelled | batch.is.hashed_as_other);
            let (lines, mut places) = (self.0.view.pins().lines(), Column::default());
            hash::run::<L, false>(batch, self.0, lanes, &mut Upcoming::default());
            for at in vectors::<L>(lanes) {
                digest::<L>(batch, self.0, lanes, at)[0].store(&mut places, at);
            }
            batch.is.pin_asked_for = lanes;
            for place in places.0 {
                prefetch(lines.address(lines.home(place)));
            }
        }
    }

    context.simd.run(batch, Foresee(context));
}

/// The pins are too many for the caches, so each is asked for long before it is read.
#[inline(always)]
fn prepare<L: Lanes>(batch: &mut Batch, context: &Context, search: &mut Search, lanes: u64) {
    const BITS: u32 = HandoverWord::MEMBER_BITS;
    let (view, lines) = (context.view, context.view.pins().lines());
    for at in vectors::<L>(lanes) {
        let [place, check] = digest::<L>(batch, context, lanes, at);
        place.store(&mut search.place, at);
        check.store(&mut search.check, at);
        for lane in each_bit(lanes & !batch.is.pin_asked_for & all_of(L::COUNT) << at) {
            prefetch(lines.address(lines.home(search.place[lane])));
        }
        let [members, flags] = L::gather_wide(view.handovers(), bucket::<L>(batch, at));
        let previous = (members.shr(BITS).or(flags.shl(32 - BITS))).keep((1 << BITS) - 1);
        (members.keep((1 << BITS) - 1)).store_lanes::<true>(lanes, &mut batch.route.member, at);
        previous.store(&mut search.previous, at);
        L::gather_wide(view.member_tags(), previous)[0].store(&mut search.previous_tag, at);
        flags.store(&mut search.flags, at);
    }
}

/// As [`Pins::digest`](holdfast_fib::Pins::digest) of each packet's [`key`].
#[inline(always)]
fn digest<L: Lanes>(batch: &Batch, context: &Context, lanes: u64, at: usize) -> [L; 2] {
    #[inline(always)]
    fn mix<L: Lanes>([place, check]: [L; 2], word: L) -> [L; 2] {
        [place.mix(word), check.mix(word.swap_bytes())]
    }

    let (key, ipv6) = (&batch.key, lanes & batch.ipv6_keys());
    let (is_ipv6, [first, second]) = (L::Mask::from_bits(ipv6 >> at), context.view.pins().secret());
    let (source, ports, protocol) = context.hasher.splat::<L>().masks(is_ipv6);
    let mut state = [L::splat(first), L::splat(second)];
    if any::<L>(ipv6, at) {
        let mut longer = state;
        for word in 1..4 {
            longer = mix(longer, L::load(&key[SOURCE + word], at).and(source));
            longer = mix(longer, L::load(&key[DESTINATION + word], at));
        }
        state = [
            L::select(is_ipv6, longer[0], state[0]),
            L::select(is_ipv6, longer[1], state[1]),
        ];
    }
    let table = L::load(&batch.table, at);
    let table = match (!table.is(TableIndex::MAIN.0)).bits() {
        0 => L::splat(TableId::MAIN.0),
        _ => L::gather(context.view.table_ids(), table),
    };
    for word in [
        L::load(&key[SOURCE], at).and(source),
        L::load(&key[DESTINATION], at),
        table,
        L::load(&key[PROTOCOL], at).and(protocol),
        L::load(&batch.hashed_ports, at).and(ports),
        L::load(&batch.hash, at),
    ] {
        state = mix(state, word);
    }
    state
}

#[inline(always)]
fn fingerprint<L: Lanes>(check: L) -> L {
    check.shr(PinLines::FINGERPRINT_SHIFT).maximum(L::splat(1))
}

#[inline(always)]
fn find<L: Lanes>(lines: PinLines, search: &mut Search, lanes: u64) {
    let mut unfinished = lanes;
    for later in 0..MOST_LINES {
        for lane in each_bit(std::mem::take(&mut unfinished)) {
            unfinished |= scan::<L>(lines, search, lane, later);
        }
    }
}

/// Reads the line that is so many `later` than the packet's first. Returns the packet's bit if its
/// search must go on.
#[inline(always)]
fn scan<L: Lanes>(lines: PinLines, search: &mut Search, lane: usize, later: usize) -> u64 {
    const HIGH_HALVES: u64 = 0x2aaa;
    let number = lines.home(search.place[lane]) + later;
    let Some(line) = lines.get(number) else {
        return 0;
    };
    let (wanted, mut matches) = (fingerprint(search.check[lane]), 0);
    for at in (0..16).step_by(L::COUNT) {
        let fingerprints = L::load_line(line, at).shr(PinLines::FINGERPRINT_SHIFT);
        matches |= fingerprints.is(wanted).bits() << at;
    }
    // Read again, so that the two halves belong together.
    let word = line.get((matches & HIGH_HALVES | 1 << (2 * PinLines::SLOTS)).trailing_zeros() / 2);
    (search.low[lane], search.high[lane]) = (word as u32, (word >> 32) as u32);
    let goes_on = word.wrapping_sub(1) < u32::MAX.into();
    prefetch(lines.address(number + usize::from(goes_on)));
    prefetch(lines.address(number + 2 * usize::from(goes_on)));
    u64::from(goes_on) << lane
}

/// Returns the packets that need the whole rule.
#[inline(always)]
fn follow<L: Lanes>(
    batch: &mut Batch,
    context: &Context,
    frames: &[Frame],
    search: &Search,
    lanes: u64,
) -> u64 {
    let (mut pinned, mut unpinned, mut tcp) = (0, 0, 0);
    for at in vectors::<L>(lanes) {
        let (owner, flags) = (L::load(&batch.route.member, at), L::load(&search.flags, at));
        let (tag, rest) = (L::load(&search.low, at), L::load(&search.high, at));
        let wanted = fingerprint(L::load(&search.check, at)).shl(PinLines::FINGERPRINT_SHIFT);
        let is_open = rest.eq(wanted.or(L::splat(PinLines::SEEN)));
        let is_previous = is_open & tag.eq(L::load(&search.previous_tag, at));
        let member = L::select(is_previous, L::load(&search.previous, at), owner);
        member.store_lanes::<true>(lanes, &mut batch.route.member, at);

        let mut is_pinned = is_previous;
        if (is_open & !is_previous).bits() != 0 {
            is_pinned =
                is_pinned | is_open & tag.eq(L::gather_wide(context.view.member_tags(), owner)[0]);
        }
        let is_tcp = L::load(&batch.key[PROTOCOL], at).keep(0xff).is(TCP.into());
        let is_protected = is_tcp | flags.keep((HandoverWord::TCP_ONLY >> 32) as u32).is(0);
        let has_learnt = flags.keep((HandoverWord::LEARNING >> 32) as u32).is(0);
        pinned |= (is_pinned & is_protected).bits() << at;
        unpinned |= (tag.or(rest).is(0) & has_learnt).bits() << at;
        tcp |= is_tcp.bits() << at;
    }
    for lane in each_bit(lanes & pinned & tcp) {
        pinned &= !(u64::from(kind(batch, context, frames, lane) != PacketKind::Segment) << lane);
    }
    lanes & !(pinned | unpinned)
}

/// In the packets' order, since one may make the pin that the next follows.
#[inline(never)]
fn decide(
    batch: &mut Batch,
    context: &Context,
    frames: &[Frame],
    search: &mut Search,
    (open, undigested): (u64, u64),
) {
    let (view, pins) = (context.view, context.view.pins());
    for lane in each_bit(undigested) {
        let Digest { place, check } = pins.digest(&key(batch, context, lane));
        (search.place[lane], search.check[lane]) = (place, check);
        prefetch(pins.lines().address(pins.lines().home(place)));
    }
    for lane in each_bit(open | undigested) {
        let (place, check) = (search.place[lane], search.check[lane]);
        let pin = (Digest { place, check }, || key(batch, context, lane));
        let kind = kind(batch, context, frames, lane);
        batch.route.member[lane] = view
            .choose_by_pin(bucket(batch, lane), pin, kind, context.now)
            .0;
    }
}

fn key(batch: &Batch, context: &Context, lane: usize) -> PinKey {
    let (view, is_ipv6) = (context.view, has(batch.ipv6_keys(), lane));
    let profile = view.hash_profile(batch.selector[lane] >> Selector::PROFILE_SHIFT);
    let table = view.table_id(TableIndex(batch.table[lane]));
    let address = |first: usize| {
        std::array::from_fn(|word| match word == 0 || is_ipv6 {
            true => batch.key[first + word][lane],
            false => 0,
        })
    };
    let hashed = match has(batch.is.hashed_as_other, lane) {
        true => batch.hashed_as.0[lane].pin_key(profile, table),
        false => Hasher::of(profile).keep_hashed(PinKey {
            source: address(SOURCE),
            destination: [0; 4],
            ports: batch.hashed_ports[lane],
            table,
            flow_hash: batch.hash[lane],
            protocol: batch.key[PROTOCOL][lane] as u8,
            is_ipv6,
        }),
    };
    // The one that was looked up, which leads back to the route.
    let destination = address(DESTINATION);
    PinKey {
        destination,
        ..hashed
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
