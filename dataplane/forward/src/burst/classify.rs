//! Finds the ordinary packets, and works out their hash and their new TTL and checksum.
//!
//! Ordinary means valid, unfragmented unicast TCP, UDP, GRE or ESP with no options or extension
//! headers. The tests may be stricter than `parse`, which gets the rest, but never more lenient.
//! Words hold the packet's bytes in little-endian order.

use holdfast_fib::node::DIRECT_BITS;
use holdfast_fib::{Arrays, OwnAddresses, Port};

use super::{Burst, Upcoming};
use crate::BURST;
use crate::flow::Hasher;
use crate::lanes::{HEAD_LEN, Head, Lanes, Mask};
use crate::parse::{ESP, ETHERNET_LEN, ETHERTYPE_IPV4, ETHERTYPE_IPV6, GRE, TCP, UDP};

/// Stands in for a frame that is absent or too short. It has no known ethertype.
static BLANK: Head = [0; HEAD_LEN];

const IPV4_TTL_WORD: u32 = 22;
const IPV6_HOP_LIMIT_WORD: u32 = 18;

/// One vector of packets of one family.
struct Classified<L: Lanes> {
    ordinary: L::Mask,
    length: L,
    hash: L,
    patch: L,
}

impl Burst {
    /// Also begins each vector's lookup, whose cache misses then hide behind the next vector.
    #[inline(always)]
    pub(super) fn classify<L: Lanes>(
        &mut self,
        arrays: &Arrays,
        port: &Port,
        hasher: &Hasher,
        frames: &[&mut [u8]],
        upcoming: &mut Upcoming,
    ) {
        let mut heads = [&BLANK; BURST];
        for ((frame, head), room) in frames.iter().zip(&mut heads).zip(&mut self.length.0) {
            *head = frame.first_chunk().unwrap_or(&BLANK);
            *room = frame.len().wrapping_sub(ETHERNET_LEN) as u32;
        }
        self.lanes = frames.len().next_multiple_of(L::COUNT);
        (self.ordinary, self.padded) = (0, 0);

        let [a, b, c, d, e, f] = port.mac;
        let (mac, mac_end) = (u32::from_le_bytes([a, b, c, d]), [e, f]);
        let (ipv4_word, ipv6_word) = (
            with_type(mac_end, ETHERTYPE_IPV4),
            with_type(mac_end, ETHERTYPE_IPV6),
        );
        for at in self.vectors::<L>() {
            upcoming.fetch(L::COUNT / 4);
            let heads = &heads[at..at + L::COUNT];
            let words = L::transpose::<6>(heads);
            let room = L::load(&self.length, at);
            let is_ipv4 = words[0].is(mac) & words[1].is(ipv4_word);
            let is_ipv6 = words[0].is(mac) & words[1].is(ipv6_word);

            let mut all = Classified {
                ordinary: is_ipv4,
                length: room,
                hash: room,
                patch: room,
            };
            let mut first_word = words[6].swap_bytes();
            if is_ipv4.bits() != 0 {
                all = ipv4(&words, hasher);
                all.ordinary = all.ordinary & is_ipv4 & !may_be_own(arrays, words[5], is_ipv4);
            }
            if is_ipv6.bits() != 0 {
                let [.., d0, d1, d2, d3, ports] = L::transpose::<26>(heads);
                let six = ipv6(&words, &[d0, d1, d2, d3], ports, hasher);
                all = Classified {
                    ordinary: all.ordinary | six.ordinary & is_ipv6,
                    length: L::select(is_ipv6, six.length, all.length),
                    hash: L::select(is_ipv6, six.hash, all.hash),
                    patch: L::select(is_ipv6, six.patch, all.patch),
                };
                first_word = L::select(is_ipv6, d0.swap_bytes(), first_word);
                d1.swap_bytes().store(&mut self.address[1], at);
                d2.swap_bytes().store(&mut self.address[2], at);
                d3.swap_bytes().store(&mut self.address[3], at);
            }

            self.ordinary |= (all.ordinary & all.length.le(room)).bits() << at;
            self.padded |= (!room.le(all.length)).bits() << at;
            let root = L::select(
                is_ipv6,
                L::splat(port.ipv6.offset()),
                L::splat(port.ipv4.offset()),
            );
            root.add(first_word.shr(32 - DIRECT_BITS))
                .store(&mut self.entry, at);
            first_word.store(&mut self.address[0], at);
            all.length.store(&mut self.length, at);
            all.hash.store(&mut self.hash, at);
            all.patch.store(&mut self.patch, at);
            let patch_at = L::select(
                is_ipv6,
                L::splat(IPV6_HOP_LIMIT_WORD),
                L::splat(IPV4_TTL_WORD),
            );
            patch_at.store(&mut self.patch_at, at);

            self.read_direct::<L>(arrays, at);
        }
    }
}

fn with_type([e, f]: [u8; 2], ethertype: u16) -> u32 {
    let [high, low] = ethertype.to_be_bytes();
    u32::from_le_bytes([e, f, high, low])
}

/// Says which protocols are ordinary, and gives the ports of those that have any.
#[inline(always)]
fn transport<L: Lanes>(protocol: L, first_word: L) -> (L::Mask, L) {
    let has_ports = protocol.is(TCP.into()) | protocol.is(UDP.into());
    let is_tunnel = protocol.is(GRE.into()) | protocol.is(ESP.into());
    (
        has_ports | is_tunnel,
        L::select(has_ports, first_word, L::splat(0)),
    )
}

#[inline(always)]
fn is_plain_ipv4<L: Lanes>(address: L) -> L::Mask {
    const LINK_LOCAL: u32 = u32::from_le_bytes([169, 254, 0, 0]);
    address.keep(0xff).within(1, 223)
        & !address.keep(0xff).is(127)
        & !address.keep(0xffff).is(LINK_LOCAL)
}

#[inline(always)]
fn may_be_own<L: Lanes>(arrays: &Arrays, address: L, wanted: L::Mask) -> L::Mask {
    let product = address.mul(L::splat(OwnAddresses::MULTIPLIER));
    let bit = product.shr(32 - OwnAddresses::BITS);
    // SAFETY: the filter has a bit for every number of `BITS` bits.
    let word = unsafe { L::gather(arrays.own_addresses, bit.shr(5), wanted) };
    word.shr_by(bit.keep(31)).keep(1).is(1)
}

#[inline(always)]
fn ipv4<L: Lanes>(words: &[L; 8], hasher: &Hasher) -> Classified<L> {
    let &[_, _, first, fragment, ttl_word, source, destination, ports] = words;
    let mut sum = L::splat(0);
    for word in [first, fragment, ttl_word, source, destination] {
        sum = sum.add(word.keep(0xffff)).add(word.shr(16));
    }
    let protocol = ttl_word.shr(8).keep(0xff);
    let (known, ports) = transport(protocol, ports);
    let length = first.swap_bytes().keep(0xffff);
    let ordinary = first.keep(0xff).is(0x45)
        & sum.keep(0xffff).add(sum.shr(16)).is(0xffff)
        & L::splat(24).le(length)
        & fragment.keep(0xff3f_0000).is(0)
        & !ttl_word.keep(0xfe).is(0)
        & is_plain_ipv4(source)
        & is_plain_ipv4(destination)
        & known;

    // One less in the TTL is 0x100 more in the checksum, whose carry wraps round.
    let checksum = ttl_word.swap_bytes().keep(0xffff).plus(0x100);
    let checksum = checksum.add(checksum.plus(1).shr(16)).keep(0xffff);
    Classified {
        ordinary,
        length,
        hash: hasher.ipv4(source, destination, ports, protocol),
        patch: ttl_word
            .keep(0xffff)
            .sub(L::splat(1))
            .or(checksum.swap_bytes()),
    }
}

#[inline(always)]
fn ipv6<L: Lanes>(
    words: &[L; 8],
    destination: &[L; 4],
    ports: L,
    hasher: &Hasher,
) -> Classified<L> {
    let &[_, _, first, second, s0, s1, s2, s3] = words;
    let protocol = second.shr(16).keep(0xff);
    let (known, ports) = transport(protocol, ports);
    let payload = second.swap_bytes().shr(16);
    // Every special address starts with 00, fe or ff.
    let ordinary = first.keep(0xf0).is(0x60)
        & L::splat(4).le(payload)
        & !second.keep(0xfe00_0000).is(0)
        & s0.keep(0xff).within(1, 0xfd)
        & destination[0].keep(0xff).within(1, 0xfd)
        & known;
    Classified {
        ordinary,
        length: payload.plus(40),
        hash: hasher.ipv6(
            &[s0, s1, s2, s3],
            destination,
            ports,
            protocol,
            first.swap_bytes(),
        ),
        patch: second.sub(L::splat(1 << 24)),
    }
}
