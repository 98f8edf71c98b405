//! Validates each IP header (RFC 1812, section 5.2.2; RFC 8200), and fills in the packet's key.
//!
//! The vector code takes the fixed header and the first word after it. It leaves three things to be
//! finished one packet at a time: a header that is faulty or has options, an address in a special
//! range, and a transport header that lies deeper or quotes another packet.
//!
//! Words hold the packet's bytes in little-endian order.

use holdfast_buffer::Frame;
use holdfast_fib::classifier::{DESTINATION, HAS_PORTS, PORTS, PROTOCOL, SOURCE};
use holdfast_fpm::Family;

use super::policy::may_be_in;
use crate::batch::{Batch, Context, has, replace};
use crate::lanes::*;
use crate::parse::{self, *};
use crate::upcoming::Upcoming;
use crate::{Flow, Verdict};

/// Room to copy the frames that end before a [`Head`] would.
pub struct ShortFrames([Head; BATCH]);

impl Default for ShortFrames {
    fn default() -> Self {
        Self([BLANK; BATCH])
    }
}

/// The packets that need each kind of further work.
#[derive(Default)]
struct Unfinished {
    header: u64,
    addresses: u64,
    transport: u64,
}

/// The `misplaced` heads are not yet where [`place_heads`] puts them.
#[inline(always)]
pub fn run<'a, L: Lanes>(
    batch: &mut Batch,
    context: &Context,
    (frames, short): (&'a [Frame], &'a mut ShortFrames),
    (heads, misplaced): (&mut Heads<'a>, u64),
    upcoming: &mut Upcoming,
) {
    let (lanes, mut unfinished) = (batch.is.live & !batch.is.invalid, Unfinished::default());
    place_heads(batch, frames, heads, short, misplaced & lanes);
    let (ipv4_lanes, ipv6_lanes) = (lanes & !batch.is.ipv6, lanes & batch.is.ipv6);
    ipv4::<L, false>(
        batch,
        context,
        heads,
        (ipv4_lanes, &mut unfinished),
        upcoming,
    );
    match ipv4_lanes {
        0 => ipv6::<L, false>(batch, heads, (ipv6_lanes, &mut unfinished), upcoming),
        _ => ipv6::<L, true>(batch, heads, (ipv6_lanes, &mut unfinished), upcoming),
    }
    finish(batch, frames, unfinished);
}

/// For the packets that another step has found inside an outer header.
#[inline(always)]
pub fn run_again<L: Lanes>(
    batch: &mut Batch,
    context: &Context,
    (frames, short): (&[Frame], &mut ShortFrames),
    lanes: u64,
) {
    if lanes == 0 {
        return;
    }
    let (mut heads, mut unfinished) = (Heads::blank(), Unfinished::default());
    let is = &mut batch.is;
    for mask in [
        &mut is.suspect,
        &mut is.link_scoped,
        &mut is.hashed_as_other,
        &mut is.spread_by_flow_label,
    ] {
        *mask &= !lanes;
    }
    place_heads(batch, frames, &mut heads, short, lanes);
    let (ipv6_lanes, none) = (lanes & batch.is.ipv6, &mut Upcoming::default());
    ipv4::<L, true>(
        batch,
        context,
        &heads,
        (lanes & !ipv6_lanes, &mut unfinished),
        none,
    );
    ipv6::<L, true>(batch, &heads, (ipv6_lanes, &mut unfinished), none);
    finish(batch, frames, unfinished);
}

/// Places these heads so that the IP header is where it would be in an untagged frame.
#[inline(always)]
fn place_heads<'a>(
    batch: &Batch,
    frames: &'a [Frame],
    heads: &mut Heads<'a>,
    short: &'a mut ShortFrames,
    lanes: u64,
) {
    let rest = |lane: usize| {
        let start = (batch.network[lane] as usize).wrapping_sub(ETHERNET_LEN);
        frames[lane].get(start..).unwrap_or_default()
    };
    let mut copies = short.0.iter_mut();
    for lane in each_bit(lanes) {
        let rest = rest(lane);
        let head = rest.first_chunk().unwrap_or_else(|| {
            let copy = copies.next().expect("there is one for each lane");
            copy[..rest.len()].copy_from_slice(rest);
            copy
        });
        heads.set(lane, head);
    }
}

#[inline(always)]
fn has_ports<L: Lanes>(protocol: L) -> L::Mask {
    protocol.is(TCP.into()) | protocol.is(UDP.into()) | protocol.is(SCTP.into())
}

#[inline(always)]
fn is_plain_ipv4<L: Lanes>(address: L) -> L::Mask {
    const LINK_LOCAL: u32 = u32::from_le_bytes([169, 254, 0, 0]);
    address.keep(0xff).within(1, 223)
        & !(address.keep(0xff).is(127) | address.keep(0xffff).is(LINK_LOCAL))
}

/// Every special address starts with 00, fe or ff.
#[inline(always)]
pub fn is_plain_ipv6<L: Lanes>(first_word: L) -> L::Mask {
    first_word.keep(0xff).within(1, 0xfd)
}

/// One less in the TTL is 0x100 more in the checksum, whose carry wraps round (RFC 1624).
#[inline(always)]
pub fn lowered_ttl<L: Lanes>(ttl_word: L) -> L {
    let checksum = ttl_word.swap_bytes().keep(0xffff).plus(0x100);
    let checksum = checksum.add(checksum.plus(1).shr(16)).keep(0xffff);
    ttl_word
        .keep(0xffff)
        .sub(L::splat(1))
        .or(checksum.swap_bytes())
}

#[inline(always)]
pub fn lowered_hop_limit<L: Lanes>(ttl_word: L) -> L {
    ttl_word.sub(L::splat(1 << 24))
}

#[inline(always)]
fn ipv4<L: Lanes, const MERGE: bool>(
    batch: &mut Batch,
    context: &Context,
    heads: &Heads,
    (lanes, unfinished): (u64, &mut Unfinished),
    upcoming: &mut Upcoming,
) {
    const FRAGMENT_OFFSET: u32 = 0xff1f_0000;
    const MORE_FRAGMENTS: u32 = 0x0020_0000;
    let own_sources = context.view.own_sources().words();
    for at in vectors::<L>(lanes) {
        upcoming.fetch(L::COUNT / 4);
        let [first, fragment, ttl_word, source] = L::transpose::<14>(heads, at);
        let [destination, ports, ..] = L::transpose::<30>(heads, at);
        let (protocol, length) = (ttl_word.shr(8).keep(0xff), first.swap_bytes().keep(0xffff));
        let shows_ports = has_ports(protocol) & fragment.keep(FRAGMENT_OFFSET).is(0);
        // All fragments of a datagram hash alike, so even the first goes without its ports.
        let hashed_ports = ports.only(shows_ports & fragment.keep(MORE_FRAGMENTS).is(0));
        first
            .swap_bytes()
            .store_lanes::<MERGE>(lanes, &mut batch.first_word, at);
        length.store_lanes::<MERGE>(lanes, &mut batch.length, at);
        lowered_ttl(ttl_word).store_lanes::<MERGE>(lanes, &mut batch.ttl_word, at);
        hashed_ports.store_lanes::<MERGE>(lanes, &mut batch.hashed_ports, at);
        let key = &mut batch.key;
        source.store_lanes::<MERGE>(lanes, &mut key[SOURCE], at);
        destination.store_lanes::<MERGE>(lanes, &mut key[DESTINATION], at);
        ports.store_lanes::<MERGE>(lanes, &mut key[PORTS], at);
        (protocol.or(L::splat(HAS_PORTS).only(shows_ports))).store_lanes::<MERGE>(
            lanes,
            &mut key[PROTOCOL],
            at,
        );

        let mut sum = L::splat(0);
        for word in [first, fragment, ttl_word, source, destination] {
            sum = sum.add(word.keep(0xffff)).add(word.shr(16));
        }
        let is_error = L::splat(ICMP_ERRORS).shr_by(ports.keep(0xff)).keep(1).is(1);
        let checks = Checks::<L> {
            // A packet that ends within its ports is left to the scalar code as well.
            is_valid: first.keep(0xff).is(0x45)
                & sum.keep(0xffff).add(sum.shr(16)).is(0xffff)
                & L::splat(24).le(length),
            has_plain_addresses: is_plain_ipv4(source) & is_plain_ipv4(destination),
            has_deep_transport: protocol.is(ICMP.into()) & is_error,
            is_suspect: ttl_word.keep(0xfe).is(0) | may_be_in(own_sources, source),
        };
        checks.note(batch, length, (lanes, unfinished), at);
    }
}

#[inline(always)]
fn ipv6<L: Lanes, const MERGE: bool>(
    batch: &mut Batch,
    heads: &Heads,
    (lanes, unfinished): (u64, &mut Unfinished),
    upcoming: &mut Upcoming,
) {
    for at in vectors::<L>(lanes) {
        upcoming.fetch(L::COUNT / 4);
        let [first, ttl_word, s0, s1] = L::transpose::<14>(heads, at);
        let [s2, s3, d0, _] = L::transpose::<30>(heads, at);
        let [d1, d2, d3, ports] = L::transpose::<42>(heads, at);
        let (protocol, payload_len) = (ttl_word.shr(16).keep(0xff), ttl_word.swap_bytes().shr(16));
        let (length, shows_ports) = (payload_len.plus(IPV6_LEN as u32), has_ports(protocol));
        let key = [
            s0,
            s1,
            s2,
            s3,
            d0,
            d1,
            d2,
            d3,
            ports,
            protocol.or(L::splat(HAS_PORTS).only(shows_ports)),
        ];
        for (value, column) in key.into_iter().zip(&mut batch.key) {
            value.store_lanes::<MERGE>(lanes, column, at);
        }
        first
            .swap_bytes()
            .store_lanes::<MERGE>(lanes, &mut batch.first_word, at);
        length.store_lanes::<MERGE>(lanes, &mut batch.length, at);
        lowered_hop_limit(ttl_word).store_lanes::<MERGE>(lanes, &mut batch.ttl_word, at);
        ports
            .only(shows_ports)
            .store_lanes::<MERGE>(lanes, &mut batch.hashed_ports, at);

        let is_extension = protocol.is(HOP_BY_HOP.into())
            | protocol.within(ROUTING.into(), FRAGMENT.into())
            | protocol.is(DESTINATION_OPTIONS.into());
        let is_error = protocol.is(ICMPV6.into()) & ports.keep(ICMPV6_INFORMATIONAL.into()).is(0);
        let checks = Checks::<L> {
            is_valid: first.keep(0xf0).is(0x60),
            has_plain_addresses: is_plain_ipv6(s0) & is_plain_ipv6(d0),
            has_deep_transport: payload_len.keep(!3).is(0) | is_extension | is_error,
            is_suspect: ttl_word.keep(0xfe00_0000).is(0),
        };
        checks.note(batch, length, (lanes, unfinished), at);
    }
}

/// What the vector code has found, for one vector of packets.
struct Checks<L: Lanes> {
    is_valid: L::Mask,
    has_plain_addresses: L::Mask,
    has_deep_transport: L::Mask,
    is_suspect: L::Mask,
}

impl<L: Lanes> Checks<L> {
    #[inline(always)]
    fn note(
        self,
        batch: &mut Batch,
        length: L,
        (lanes, unfinished): (u64, &mut Unfinished),
        at: usize,
    ) {
        let end = L::load(&batch.network, at).add(length);
        let is_valid = self.is_valid & end.le(L::load(&batch.frame_len, at));
        let is_done =
            is_valid & self.has_plain_addresses & !(self.has_deep_transport | self.is_suspect);
        if is_done.bits() != all_of(L::COUNT) {
            unfinished.header |= (!is_valid).bits() << at & lanes;
            unfinished.addresses |= (!self.has_plain_addresses).bits() << at & lanes;
            unfinished.transport |= self.has_deep_transport.bits() << at & lanes;
            batch.is.suspect |= self.is_suspect.bits() << at & lanes;
        }
    }
}

#[inline(always)]
fn finish(batch: &mut Batch, frames: &[Frame], mut unfinished: Unfinished) {
    batch.is.scalar |= unfinished.header | unfinished.addresses | unfinished.transport;
    for lane in each_bit(unfinished.header) {
        let rest = batch.network[lane] as usize..batch.frame_len[lane] as usize;
        match parse::check_header(
            batch.family(lane),
            frames[lane].get(rest).unwrap_or_default(),
        ) {
            Ok(()) => unfinished.transport |= 1 << lane,
            Err(verdict) => reject(batch, lane, verdict),
        }
    }
    for lane in each_bit(unfinished.addresses & batch.is.live & !batch.is.invalid) {
        check_addresses(batch, lane);
    }
    let lanes = unfinished.transport & batch.is.live & !batch.is.invalid;
    if lanes != 0 {
        read_transports(batch, frames, lanes);
    }
}

#[inline(never)]
fn read_transports(batch: &mut Batch, frames: &[Frame], lanes: u64) {
    for lane in each_bit(lanes & !batch.is.ipv6) {
        read_transport(batch, lane, Family::Ipv4, &frames[lane][batch.packet(lane)]);
    }
    // What follows an extension header is beyond the cache line that was prefetched.
    each_bit(lanes & batch.is.ipv6)
        .for_each(|lane| prefetch(frames[lane].as_ptr().wrapping_add(64)));
    for lane in each_bit(lanes & batch.is.ipv6) {
        read_transport(batch, lane, Family::Ipv6, &frames[lane][batch.packet(lane)]);
    }
}

/// A packet beneath labels may be switched all the same, so its fault waits until they are popped.
#[cold]
fn reject(batch: &mut Batch, lane: usize, verdict: Verdict) {
    let is_inner = has(batch.is.labelled | batch.is.decapsulated, lane);
    // Linux must not get an inner packet as if it had come from the link.
    let verdict = match verdict {
        Verdict::NotTransit if is_inner => Verdict::Martian,
        other => other,
    };
    match has(batch.is.labelled, lane) {
        true => {
            (batch.is.invalid, batch.verdicts.0[lane]) = (batch.is.invalid | 1 << lane, verdict)
        }
        false => batch.finish(lane, verdict),
    }
}

#[cold]
pub fn check_addresses(batch: &mut Batch, lane: usize) {
    match parse::scope(
        batch.address(lane, SOURCE),
        batch.address(lane, DESTINATION),
    ) {
        Ok(Scope::Global) => {}
        Ok(Scope::Link) => {
            batch.is.link_scoped |= 1 << lane;
            batch.is.suspect |= 1 << lane;
        }
        Err(verdict) => reject(batch, lane, verdict),
    }
}

#[inline(always)]
pub fn read_transport(batch: &mut Batch, lane: usize, family: Family, packet: &[u8]) {
    let Some(mut transport) = Transport::of(family, packet, MAX_EXTENSIONS) else {
        return;
    };
    let has_options = match family {
        Family::Ipv4 => ipv4_header_len(packet) > IPV4_LEN,
        Family::Ipv6 => packet[6] == HOP_BY_HOP,
    };
    if has_options {
        batch.is.suspect |= 1 << lane;
    }
    if transport.is_icmp_error(family) || transport.is_extension(family) {
        transport = hash_otherwise(batch, lane, packet).unwrap_or(transport);
    }
    let ports = transport.ports();
    batch.key[PROTOCOL][lane] = u32::from(transport.protocol) | ports.map_or(0, |_| HAS_PORTS);
    batch.key[PORTS][lane] = ports.unwrap_or(0);
    batch.hashed_ports[lane] = ports
        .filter(|_| transport.fragment == Fragment::Whole)
        .unwrap_or(0);
}

/// For a packet that does not hash as a rule sees it. Returns what the rule sees.
#[cold]
fn hash_otherwise<'a>(batch: &mut Batch, lane: usize, packet: &'a [u8]) -> Option<Transport<'a>> {
    batch.hashed_as.0[lane] = Flow::hashed(batch.family(lane), packet)?;
    replace(&mut batch.is.hashed_as_other, 1 << lane, !0);
    // No chain of headers may hide the ports from a rule.
    Transport::of(batch.family(lane), packet, usize::MAX)
}
