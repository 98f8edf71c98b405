//! Where Holdfast may differ from Linux: a rule for each entry of the list in docs/forwarding.md.

use std::collections::BTreeSet;
use std::net::IpAddr;

use etherparse::IpNumber;
use etherparse::ip_number::{IPV6_DEST_OPTIONS, IPV6_FRAG, IPV6_HOP_BY_HOP, IPV6_ICMP, IPV6_ROUTE};
use holdfast_tests::packet::{ETHERNET_LEN, Heard, checksum};

use super::corpus::{BACK_THE_WAY_IT_CAME, Case, expiring_from_subnet_broadcast};
use super::router::{Output, ROUTE_MTU, Router};

const IPV4_LEN: usize = 20;
const IPV6_LEN: usize = 40;
const ICMP_LEN: usize = 8;
const LONGEST_IPV4_ERROR: usize = 576;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Linux,
    Holdfast,
}

enum Rule {
    /// Linux sends such frames. From Holdfast, one is a failure.
    OnlyLinuxSends(fn(&Output) -> bool),
    /// The same, but only some kernels do: those that send one for the probe, which is a packet.
    SomeKernelsSend(fn(&Output) -> bool, fn() -> Case),
    /// Holdfast sends such frames. From Linux, one is a failure.
    OnlyHoldfastSends(fn(&Output) -> bool),
    /// Rewrites Linux's frames to what Holdfast's must be, given the corpus.
    LinuxWritesOtherwise(fn(&mut Output, &[Case])),
    /// Blanks a field that is free on both sides.
    Free(fn(&mut Output)),
}
use Rule::*;

const RULES: [(&str, Rule); 15] = [
    ("no redirects", OnlyLinuxSends(is_redirect)),
    (
        "169.254/16 is not forwarded",
        OnlyLinuxSends(is_for_ipv4_link_local),
    ),
    (
        "no error for a later IPv6 fragment",
        OnlyLinuxSends(answers_later_ipv6_fragment),
    ),
    (
        "errors echo no IPv4 options",
        LinuxWritesOtherwise(strip_echoed_options),
    ),
    (
        "errors quote IPv4 options as they came",
        LinuxWritesOtherwise(restore_quoted_options),
    ),
    (
        "too big for a route quotes the hop limit as it came",
        LinuxWritesOtherwise(restore_quoted_hop_limit),
    ),
    (
        "no error to a subnet's broadcast address",
        SomeKernelsSend(answers_subnet_broadcast, expiring_from_subnet_broadcast),
    ),
    (
        "a subnet's broadcast address as a source may turn back",
        OnlyHoldfastSends(turns_back_from_subnet_broadcast),
    ),
    (
        "nothing from or to :: or fe80::/10 is forwarded",
        OnlyLinuxSends(is_beyond_ipv6_scope),
    ),
    (
        "a link-local source is beyond scope on its own link too",
        OnlyHoldfastSends(refuses_to_turn_back),
    ),
    ("jumbograms are dropped", OnlyLinuxSends(is_for_jumbogram)),
    (
        "no error for ICMPv6 that ends before its type",
        OnlyLinuxSends(answers_icmpv6_without_type),
    ),
    ("the IP id of errors", Free(blank_error_id)),
    ("the flow label of errors", Free(blank_error_flow_label)),
    ("timestamps' values", Free(blank_timestamp)),
];

/// The differences that the kernel behind `linux` does not have. A version number would not tell,
/// as stable kernels take fixes from later ones.
pub fn absent_from(linux: &mut Router) -> BTreeSet<&'static str> {
    let absent = RULES.into_iter().filter(|(_, rule)| match rule {
        SomeKernelsSend(is_such, probe) => !linux.pass(&[probe()]).iter().any(is_such),
        _ => false,
    });
    absent.map(|(name, _)| name).collect()
}

/// Gives what is left to compare, and the rules that found nothing to do.
pub fn set_aside(
    side: Side,
    corpus: &[Case],
    outputs: &[Output],
) -> (Vec<Output>, BTreeSet<&'static str>) {
    let (mut outputs, mut unused) = (outputs.to_vec(), BTreeSet::new());
    for (name, rule) in RULES {
        let before = outputs.clone();
        match (rule, side) {
            (OnlyLinuxSends(is_such) | SomeKernelsSend(is_such, _), Side::Linux)
            | (OnlyHoldfastSends(is_such), Side::Holdfast) => outputs.retain(|it| !is_such(it)),
            (LinuxWritesOtherwise(edit), Side::Linux) => {
                outputs.iter_mut().for_each(|it| edit(it, corpus))
            }
            (Free(blank), _) => outputs.iter_mut().for_each(blank),
            _ => continue,
        }
        if outputs == before {
            unused.insert(name);
        }
    }
    (outputs, unused)
}

fn is_ipv4(output: &Output) -> bool {
    output.packet().is_some_and(Heard::is_ipv4)
}

fn is_redirect(output: &Output) -> bool {
    let redirect = if is_ipv4(output) { 5 } else { 137 };
    output.error().is_some_and(|(kind, _)| kind == redirect)
}

fn is_for_ipv4_link_local(output: &Output) -> bool {
    let is_link_local = |address| matches!(address, IpAddr::V4(it) if it.is_link_local());
    (output.subject())
        .is_some_and(|it| is_link_local(it.source()) || is_link_local(it.destination()))
}

fn answers_later_ipv6_fragment(output: &Output) -> bool {
    let quoted = output.error().and(output.subject());
    let Some(Heard(packet)) = quoted.filter(|it| !it.is_ipv4()) else {
        return false;
    };
    let (mut kind, mut rest) = (IpNumber(packet[6]), &packet[IPV6_LEN..]);
    loop {
        match (kind, rest) {
            (IPV6_FRAG, &[_, _, high, low, ..]) => return u16::from_be_bytes([high, low]) >> 3 > 0,
            (IPV6_HOP_BY_HOP | IPV6_ROUTE | IPV6_DEST_OPTIONS, &[next, length, ..]) => {
                kind = IpNumber(next);
                rest = rest
                    .get((usize::from(length) + 1) * 8..)
                    .unwrap_or_default();
            }
            _ => return false,
        }
    }
}

fn is_ipv6_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(it) if it.is_unicast_link_local())
}

/// Linux routes any destination, and checks no source of a packet that goes back the way it came.
fn is_beyond_ipv6_scope(output: &Output) -> bool {
    let is_scoped = |address: IpAddr| address.is_unspecified() || is_ipv6_link_local(address);
    let turns_back = output.link == 0 && output.error().is_none();
    let subject = output.subject().filter(|it| !it.is_ipv4());
    subject.is_some_and(|it| is_scoped(it.destination()) || (turns_back && is_scoped(it.source())))
}

fn refuses_to_turn_back(output: &Output) -> bool {
    let turns_back = |it: Heard| it.destination().to_string() == BACK_THE_WAY_IT_CAME;
    let is_beyond_scope = !is_ipv4(output) && output.error() == Some((1, 2));
    is_beyond_scope && output.subject().is_some_and(turns_back)
}

/// Its payload length is zero, and a hop-by-hop header follows.
fn is_for_jumbogram(output: &Output) -> bool {
    output
        .subject()
        .is_some_and(|it| !it.is_ipv4() && it.0[4..7] == [0, 0, IPV6_HOP_BY_HOP.0])
}

/// It might be an error itself.
fn answers_icmpv6_without_type(output: &Output) -> bool {
    let quoted = output.error().and(output.subject());
    quoted
        .filter(|it| !it.is_ipv4())
        .is_some_and(|Heard(packet)| {
            let next_headers = (IpNumber(packet[6]), &packet[IPV6_LEN..]);
            match next_headers {
                (IPV6_ICMP, []) => true,
                (
                    IPV6_FRAG | IPV6_HOP_BY_HOP | IPV6_ROUTE | IPV6_DEST_OPTIONS,
                    &[next, 0, _, _, _, _, _, _],
                ) => next == IPV6_ICMP.0,
                _ => false,
            }
        })
}

fn is_from_subnet_broadcast(output: &Output) -> bool {
    let broadcasts = [0, 1].map(|link| IpAddr::from([198, 18, link, 255]));
    output
        .subject()
        .is_some_and(|it| broadcasts.contains(&it.source()))
}

fn answers_subnet_broadcast(output: &Output) -> bool {
    output.error().is_some() && is_from_subnet_broadcast(output)
}

/// Linux forwards these too, but for the way they came, where it checks the source for a redirect.
fn turns_back_from_subnet_broadcast(output: &Output) -> bool {
    output.error().is_none() && output.link == 0 && is_from_subnet_broadcast(output)
}

/// Linux meets a link's MTU before it counts the hop, but a route's only afterwards.
fn restore_quoted_hop_limit(output: &mut Output, _: &[Case]) {
    const ICMP: usize = ETHERNET_LEN + IPV6_LEN;
    let is_too_big = !is_ipv4(output) && output.error() == Some((2, 0));
    let frame = &mut output.frame;
    if is_too_big && frame[ICMP + 4..][..4] == (ROUTE_MTU as u32).to_be_bytes() {
        frame[ICMP + ICMP_LEN + 7] += 1;
        let length = ((frame.len() - ICMP) as u16).to_be_bytes();
        frame[ICMP + 2..][..2].fill(0);
        let summed = [&length[..], &[0, IPV6_ICMP.0], &frame[ICMP - 32..]].concat();
        frame[ICMP + 2..][..2].copy_from_slice(&checksum(&summed));
    }
}

fn answered_packet<'a>(error: &Output, corpus: &'a [Case]) -> &'a [u8] {
    let case = corpus.iter().find(|it| Some(it.serial) == error.cause());
    let sent = &case.expect("an error's cause").frame[ETHERNET_LEN..];
    &sent[..usize::from(u16::from_be_bytes([sent[2], sent[3]]))]
}

/// The room that the options took goes to the quotation.
fn strip_echoed_options(output: &mut Output, corpus: &[Case]) {
    if output.error().is_some() && is_ipv4(output) {
        let sent = answered_packet(output, corpus);
        edit_ipv4(output, |packet| {
            let was_full = packet.len() == LONGEST_IPV4_ERROR;
            let options = packet.drain(IPV4_LEN..Heard(packet).header_len()).len();
            if was_full {
                let unquoted = &sent[packet.len() - IPV4_LEN - ICMP_LEN..];
                packet.extend(unquoted.iter().take(options));
            }
            packet[0] = 0x45;
            let length = packet.len() as u16;
            packet[2..4].copy_from_slice(&length.to_be_bytes());
        });
    }
}

/// Linux has begun to fill them in by then, and quotes them with a checksum that no longer fits.
fn restore_quoted_options(output: &mut Output, corpus: &[Case]) {
    if output.error().is_some() && is_ipv4(output) {
        let sent = answered_packet(output, corpus);
        let options = IPV4_LEN..Heard(sent).header_len();
        edit_ipv4(output, |packet| {
            packet[IPV4_LEN + ICMP_LEN..][options.clone()].copy_from_slice(&sent[options]);
        });
    }
}

fn blank_error_id(output: &mut Output) {
    if output.error().is_some() && is_ipv4(output) {
        edit_ipv4(output, |packet| packet[4..6].fill(0));
    }
}

fn blank_error_flow_label(output: &mut Output) {
    if output.error().is_some() && !is_ipv4(output) {
        let packet = &mut output.frame[ETHERNET_LEN..];
        packet[1] &= 0xf0;
        packet[2..4].fill(0);
    }
}

/// The stamp before the pointer, which the corpus always puts in the first option.
fn blank_timestamp(output: &mut Output) {
    if is_ipv4(output) {
        edit_ipv4(output, |packet| {
            if let Some(&[0x46..=0x4f, .., 68, 12, pointer @ (9 | 13)]) = packet.get(..23) {
                let end = IPV4_LEN + usize::from(pointer) - 1;
                packet[end - 4..end].fill(0);
            }
        });
    }
}

/// Keeps the checksums right. A packet with a wrong one is left alone, and so will not match.
fn edit_ipv4(output: &mut Output, edit: impl FnOnce(&mut Vec<u8>)) {
    let is_error = output.error().is_some();
    let mut packet = output.frame[ETHERNET_LEN..].to_vec();
    let (header, payload) = packet.split_at(Heard(&packet).header_len());
    if checksum(header) != [0, 0] || (is_error && checksum(payload) != [0, 0]) {
        return;
    }
    edit(&mut packet);
    if packet == output.frame[ETHERNET_LEN..] {
        return;
    }
    let header_len = Heard(&packet).header_len();
    let (header, payload) = packet.split_at_mut(header_len);
    set_checksum(header, 10);
    if is_error {
        set_checksum(payload, 2);
    }
    output.frame.splice(ETHERNET_LEN.., packet);
}

fn set_checksum(bytes: &mut [u8], at: usize) {
    bytes[at..at + 2].fill(0);
    let sum = checksum(bytes);
    bytes[at..at + 2].copy_from_slice(&sum);
}
