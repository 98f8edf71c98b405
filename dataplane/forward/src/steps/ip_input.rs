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

/// One vector of packets.
struct Parsed<L: Lanes> {
    is_valid: L::Mask,
    has_plain_addresses: L::Mask,
    has_plain_transport: L::Mask,
    may_leave: L::Mask,
    /// The first word of each address.
    addresses: [L; 2],
    ports: L,
    hashed_ports: L,
    protocol: L,
    length: L,
    ttl_word: L,
}

/// The packets that need each kind of further work.
#[derive(Default)]
struct Unfinished {
    header: u64,
    addresses: u64,
    transport: u64,
}

#[inline(always)]
pub fn run<'a, L: Lanes>(
    batch: &mut Batch,
    context: &Context,
    (frames, heads, short): (&'a [Frame], &mut Heads<'a>, &'a mut ShortFrames),
    upcoming: &mut Upcoming,
) {
    let lanes = batch.is.live & !batch.is.invalid;
    aim(batch, frames, heads, short, heads.misplaced & lanes);
    let unfinished = read::<L, false>(batch, context, heads, lanes, upcoming);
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
    let mut heads = Heads {
        of: [&BLANK; BATCH],
        misplaced: lanes,
    };
    let is = &mut batch.is;
    for mask in [
        &mut is.suspect,
        &mut is.link_scoped,
        &mut is.hashed_as_other,
        &mut is.spread_by_flow_label,
    ] {
        *mask &= !lanes;
    }
    aim(batch, frames, &mut heads, short, lanes);
    let unfinished = read::<L, true>(batch, context, &heads, lanes, &mut Upcoming::default());
    finish(batch, frames, unfinished);
}

/// Places these heads so that the IP header is where it would be in an untagged frame.
#[inline(always)]
fn aim<'a>(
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
        heads.of[lane] = rest.first_chunk().unwrap_or_else(|| {
            let copy = copies.next().expect("there is one for each lane");
            copy[..rest.len()].copy_from_slice(rest);
            copy
        });
    }
}

/// With `KEEP_OTHERS`, the columns of the packets outside `lanes` stay as they are.
#[inline(always)]
fn read<L: Lanes, const KEEP_OTHERS: bool>(
    batch: &mut Batch,
    context: &Context,
    heads: &Heads,
    lanes: u64,
    upcoming: &mut Upcoming,
) -> Unfinished {
    let (mut unfinished, own_sources) = (Unfinished::default(), context.view.own_sources().words());
    let (ipv4_lanes, ipv6_lanes) = (lanes & !batch.is.ipv6, lanes & batch.is.ipv6);
    for at in vectors::<L>(lanes) {
        upcoming.fetch(L::COUNT / 4);
        macro_rules! store {
            ($($column:expr => $value:expr),*) => {{$(
                match KEEP_OTHERS {
                    true => $value.store_where(L::Mask::from_bits(lanes >> at), &mut $column, at),
                    false => $value.store(&mut $column, at),
                }
            )*}};
        }
        let [first, second, third, fourth] = L::transpose::<14>(&heads.of, at);
        let [fifth, sixth, seventh, eighth] = L::transpose::<30>(&heads.of, at);
        let room = L::load(&batch.frame_len, at).sub(L::load(&batch.network, at));

        let mut parsed = if any::<L>(ipv4_lanes, at) {
            let mut parsed = ipv4([first, second, third, fourth, fifth, sixth]);
            parsed.may_leave = parsed.may_leave & !may_be_in(own_sources, fourth);
            Some(parsed)
        } else {
            None
        };
        let mut ttl_word_at = L::splat(IPV4_TTL_WORD as u32);
        if any::<L>(ipv6_lanes, at) {
            let [_, ninth, tenth, ports] = L::transpose::<42>(&heads.of, at);
            let (six, is_ipv6) = (
                ipv6([first, second], [third, seventh], ports),
                L::Mask::from_bits(ipv6_lanes >> at),
            );
            parsed = Some(match parsed {
                Some(four) => six.or_else(is_ipv6, four),
                None => six,
            });
            ttl_word_at = L::select(is_ipv6, L::splat(IPV6_TTL_WORD as u32), ttl_word_at);
            store!(
                batch.key[SOURCE + 1] => fourth,
                batch.key[SOURCE + 2] => fifth,
                batch.key[SOURCE + 3] => sixth,
                batch.key[DESTINATION + 1] => eighth,
                batch.key[DESTINATION + 2] => ninth,
                batch.key[DESTINATION + 3] => tenth
            );
        }
        let Some(parsed) = parsed else { continue };
        store!(
            batch.key[SOURCE] => parsed.addresses[0],
            batch.key[DESTINATION] => parsed.addresses[1],
            batch.key[PORTS] => parsed.ports,
            batch.key[PROTOCOL] => parsed.protocol,
            batch.hashed_ports => parsed.hashed_ports,
            batch.first_word => first.swap_bytes(),
            batch.length => parsed.length,
            batch.ttl_word => parsed.ttl_word,
            batch.ttl_word_at => ttl_word_at
        );
        let is_valid = parsed.is_valid & parsed.length.le(room);
        let is_finished = is_valid & parsed.has_plain_addresses & parsed.has_plain_transport;
        if (is_finished & parsed.may_leave).bits() != all_of(L::COUNT) {
            unfinished.header |= (!is_valid).bits() << at & lanes;
            unfinished.addresses |= (!parsed.has_plain_addresses).bits() << at & lanes;
            unfinished.transport |= (!parsed.has_plain_transport).bits() << at & lanes;
            batch.is.suspect |= (!parsed.may_leave).bits() << at & lanes;
        }
    }
    unfinished
}

impl<L: Lanes> Parsed<L> {
    #[inline(always)]
    fn or_else(self, mask: L::Mask, other: Self) -> Self {
        Self {
            is_valid: mask & self.is_valid | !mask & other.is_valid,
            has_plain_addresses: mask & self.has_plain_addresses
                | !mask & other.has_plain_addresses,
            has_plain_transport: mask & self.has_plain_transport
                | !mask & other.has_plain_transport,
            may_leave: mask & self.may_leave | !mask & other.may_leave,
            addresses: [
                L::select(mask, self.addresses[0], other.addresses[0]),
                L::select(mask, self.addresses[1], other.addresses[1]),
            ],
            ports: L::select(mask, self.ports, other.ports),
            hashed_ports: L::select(mask, self.hashed_ports, other.hashed_ports),
            protocol: L::select(mask, self.protocol, other.protocol),
            length: L::select(mask, self.length, other.length),
            ttl_word: L::select(mask, self.ttl_word, other.ttl_word),
        }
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
fn ipv4<L: Lanes>(words: [L; 6]) -> Parsed<L> {
    const FRAGMENT_OFFSET: u32 = 0xff1f_0000;
    const MORE_FRAGMENTS: u32 = 0x0020_0000;
    let [first, fragment, ttl_word, source, destination, ports] = words;
    let mut sum = L::splat(0);
    for word in [first, fragment, ttl_word, source, destination] {
        sum = sum.add(word.keep(0xffff)).add(word.shr(16));
    }
    let (protocol, length) = (ttl_word.shr(8).keep(0xff), first.swap_bytes().keep(0xffff));
    let shows_ports = has_ports(protocol) & fragment.keep(FRAGMENT_OFFSET).is(0);
    let is_error = L::splat(ICMP_ERRORS).shr_by(ports.keep(0xff)).keep(1).is(1);
    Parsed {
        // A packet that ends within its ports is left to the scalar code as well.
        is_valid: first.keep(0xff).is(0x45)
            & sum.keep(0xffff).add(sum.shr(16)).is(0xffff)
            & L::splat(24).le(length),
        has_plain_addresses: is_plain_ipv4(source) & is_plain_ipv4(destination),
        has_plain_transport: !(protocol.is(ICMP.into()) & is_error),
        may_leave: !ttl_word.keep(0xfe).is(0),
        addresses: [source, destination],
        ports,
        // All fragments of a datagram hash alike, so even the first goes without its ports.
        hashed_ports: ports.only(shows_ports & fragment.keep(MORE_FRAGMENTS).is(0)),
        protocol: protocol.or(L::splat(HAS_PORTS).only(shows_ports)),
        length,
        ttl_word: lowered_ttl(ttl_word),
    }
}

#[inline(always)]
fn ipv6<L: Lanes>([first, ttl_word]: [L; 2], addresses: [L; 2], ports: L) -> Parsed<L> {
    let (protocol, payload_len) = (ttl_word.shr(16).keep(0xff), ttl_word.swap_bytes().shr(16));
    let is_extension = protocol.is(HOP_BY_HOP.into())
        | protocol.within(ROUTING.into(), FRAGMENT.into())
        | protocol.is(DESTINATION_OPTIONS.into());
    let is_error = protocol.is(ICMPV6.into()) & ports.keep(ICMPV6_INFORMATIONAL.into()).is(0);
    Parsed {
        is_valid: first.keep(0xf0).is(0x60),
        has_plain_addresses: is_plain_ipv6(addresses[0]) & is_plain_ipv6(addresses[1]),
        has_plain_transport: L::splat(4).le(payload_len) & !(is_extension | is_error),
        may_leave: !ttl_word.keep(0xfe00_0000).is(0),
        addresses,
        ports,
        hashed_ports: ports.only(has_ports(protocol)),
        protocol: protocol.or(L::splat(HAS_PORTS).only(has_ports(protocol))),
        length: payload_len.plus(IPV6_LEN as u32),
        ttl_word: lowered_hop_limit(ttl_word),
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
    for lane in each_bit(unfinished.transport & batch.is.live & !batch.is.invalid) {
        read_transport(batch, lane, &frames[lane][batch.packet(lane)]);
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
pub fn read_transport(batch: &mut Batch, lane: usize, packet: &[u8]) {
    let family = batch.family(lane);
    let Some(mut transport) = Transport::of(family, packet, MAX_EXTENSIONS) else {
        return;
    };
    let has_options = match family {
        Family::Ipv4 => ipv4_header_len(packet) > IPV4_LEN,
        Family::Ipv6 => packet[6] == HOP_BY_HOP,
    };
    batch.is.suspect |= u64::from(has_options) << lane;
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
