//! SRv6 head ends and endpoints.

use std::net::Ipv6Addr;

use holdfast_fib::*;
use holdfast_forward::icmp::Problem;
use holdfast_forward::*;
use holdfast_fpm::*;

use crate::router::*;

/// The router's only IPv6 address.
const SOURCE: &str = "2001:db8:4::1";
/// Routed to gateway 1, and by ECMP.
const NEXT: &str = "2001:db8::5";
const SPREAD: &str = "2001:db8:1::5";
const SID: &str = "2001:db8:f::1";

fn v6(text: &str) -> Ipv6Addr {
    text.parse().unwrap()
}

fn router() -> Router {
    let mut router = Router::new(Simd::best(), &Policy::default());
    add_every_kind_of_route(&mut router);
    router
}

/// Only the second is resolved.
fn gateway6(n: u8) -> Path {
    Path::via(address(&format!("2001:db8:4::{n}")), IfIndex(2))
}

fn steer(router: &mut Router, mode: u32, segments: &[&str], path: Path) {
    let segments = segments.iter().map(|it| v6(it)).collect();
    let target = Target::Paths(vec![wrapped_in(Encap::Seg6 { mode, segments }, path)]);
    router.add("203.0.113.0/24", target.clone());
    router.add("2001:db8:a::/48", target);
}

fn bind(router: &mut Router, prefix: &str, endpoint: Endpoint) {
    let path = wrapped_in(endpoint.encap(), Path::direct(IfIndex(2)));
    router.add(prefix, Target::Paths(vec![path]));
}

/// `listed` is in the header's order, last segment first. Without any there is no routing header.
fn outer(to: &str, hop_limit: u8, (left, listed): (u8, &[&str]), frame: &[u8]) -> Vec<u8> {
    let (inside, count) = (if frame[12] == 8 { 4 } else { 41 }, listed.len() as u8);
    let mut payload = Vec::new();
    if count > 0 {
        payload.extend([inside, 2 * count, 4, left, count - 1, 0, 0, 0]);
        payload.extend(listed.iter().flat_map(|it| v6(it).octets()));
    }
    payload.extend(&frame[14..]);
    let [high, low] = (payload.len() as u16).to_be_bytes();
    let fixed = [
        0x86,
        0xdd,
        0x60,
        0,
        0,
        0,
        high,
        low,
        if count > 0 { 43 } else { inside },
        hop_limit,
    ];
    [
        &frame[..12],
        &fixed,
        &v6(SOURCE).octets(),
        &v6(to).octets(),
        &payload,
    ]
    .concat()
}

fn aged(frame: &[u8]) -> Vec<u8> {
    edited(frame.into(), if frame[12] == 8 { 22 } else { 21 }, &[63])
}

/// Whatever the flow label.
#[track_caller]
fn assert_leaves(router: &mut Router, frame: Vec<u8>, n: u8, expected: &[u8]) {
    let (verdict, _, mut frame) = router.fate(frame);
    assert_eq!((verdict, frame[5]), (Verdict::Forwarded, n));
    if frame[12] != 8 {
        frame[15] &= 0xf0;
        frame[16..18].fill(0);
    }
    assert_eq!(frame[12..], expected[12..]);
}

#[test]
fn a_head_end_adds_an_outer_header_and_routes_by_its_first_segment_or_else_its_gateway() {
    let (mut router, unattached) = (router(), Path::direct(IfIndex(99)));
    for (mode, segments, path, n, header) in [
        (1, &[NEXT, SID][..], gateway6(2), 1, (1, &[SID, NEXT][..])),
        (1, &[SID], gateway6(2), 42, (0, &[SID])),
        (1, &[NEXT], unattached.clone(), 1, (0, &[NEXT])),
        (3, &[NEXT, SID], unattached.clone(), 1, (1, &[SID])),
        (3, &[NEXT], unattached, 1, (0, &[])),
    ] {
        steer(&mut router, mode, segments, path);
        for frame in [udp("203.0.113.1"), udp("2001:db8:a::1")] {
            let expected = outer(segments[0], 64, header, &aged(&frame));
            assert_leaves(&mut router, frame, n, &expected);
        }
    }
    let (_, _, marked) = router.fate(edited(udp("203.0.113.1"), 15, &[0xb8]));
    assert_eq!([marked[14], marked[15] >> 4], [0x6b, 8]);
}

#[test]
fn flows_between_two_endpoints_spread_over_the_paths() {
    let (mut router, to) = (router(), address("203.0.113.1"));
    steer(&mut router, 1, &[SPREAD, SPREAD], Path::direct(IfIndex(1)));
    let send = |port| {
        router
            .fate(udp_with((client_for(to), port), (to, 53), 64, 18))
            .2
    };
    let sent: Vec<_> = (0..200).map(send).collect();
    let gateways =
        |frames: &[Vec<u8>]| std::collections::BTreeSet::from_iter(frames.iter().map(|it| it[5]));
    assert_eq!(gateways(&sent).len(), 4);

    bind(
        &mut router,
        &format!("{SID}/128"),
        Endpoint::new(Behaviour::End),
    );
    let to_sid = |frame| edited(edited(frame, 0, &port_mac(0)), 38, &v6(SID).octets());
    let passed_on = Vec::from_iter(sent.into_iter().map(|it| router.fate(to_sid(it)).2));
    assert_eq!(gateways(&passed_on).len(), 4);
}

#[test]
fn the_mtu_counts_the_outer_headers_and_nothing_leaves_bare() {
    let (mut router, to) = (router(), address("2001:db8:a::1"));
    steer(&mut router, 1, &[NEXT, SID], Path::direct(IfIndex(1)));
    let of_length = |length: usize| udp_with((client_for(to), 1), (to, 2), 64, length - 48);
    assert_eq!(router.fate(of_length(MTU - 80)).0, Verdict::Forwarded);
    assert_eq!(router.fate(of_length(MTU - 79)).0, Verdict::TooBig);
    assert_eq!(
        router.punts.punted[0].0,
        PuntReason::Report(Problem::TooBig(1420))
    );

    for (mode, segments, path, verdict) in [
        (1, &[SID][..], gateway6(3), Verdict::SlowPath),
        (
            1,
            &["2001:db8:99::1"],
            Path::direct(IfIndex(1)),
            Verdict::NoRoute,
        ),
        (
            1,
            &["2001:db8:a::1"],
            Path::direct(IfIndex(1)),
            Verdict::UnsupportedEncap,
        ),
        (0, &[NEXT], gateway(1), Verdict::UnsupportedEncap),
        (1, &[NEXT; 17], gateway(1), Verdict::UnsupportedEncap),
    ] {
        steer(&mut router, mode, segments, path);
        assert_eq!(router.fate(udp("203.0.113.1")).0, verdict, "{segments:?}");
    }
    let [(PuntReason::Send(_), added, packet)] = &router.punts.wrapped[..] else {
        panic!("one packet waits for its neighbour");
    };
    let shorter = added.around(&packet[..added.headers_len()], &[0; 30]);
    assert_eq!((shorter.len(), shorter[5]), (64 + 30, 24 + 30));
}

#[test]
fn an_endpoint_sends_the_packet_to_its_next_segment() {
    let (mut router, inner) = (router(), udp("203.0.113.1"));
    let end_x = |to, on| Endpoint::new(Behaviour::EndX(v6(to), on));
    let mut popping = Endpoint::new(Behaviour::End);
    popping.pops_header = true;
    let link_local = NeighbourKey::new(IfIndex(2), address("fe80::2"));
    (router.fib).set_neighbour(link_local, Some(Neighbour::Known(gateway_mac(43))));
    for (endpoint, n, listed) in [
        (Endpoint::new(Behaviour::End), 1, &[NEXT, SID][..]),
        (popping, 1, &[]),
        (end_x("2001:db8:4::2", None), 42, &[NEXT, SID]),
        (end_x("2001:db8:4::2", Some(IfIndex(2))), 42, &[NEXT, SID]),
        (end_x("fe80::2", None), 43, &[NEXT, SID]),
    ] {
        assert_eq!(Endpoint::of(&endpoint.encap()), Some(endpoint));
        bind(&mut router, &format!("{SID}/128"), endpoint);
        let frame = outer(SID, 9, (1, &[NEXT, SID]), &inner);
        assert_leaves(&mut router, frame, n, &outer(NEXT, 8, (0, listed), &inner));
        for (frame, verdict) in [
            (
                outer(SID, 1, (1, &[NEXT, SID]), &inner),
                Verdict::TtlExpired,
            ),
            (outer(SID, 9, (0, &[SID]), &inner), Verdict::BadHeader),
            (outer(SID, 9, (3, &[NEXT, SID]), &inner), Verdict::BadHeader),
            (outer(SID, 9, (0, &[]), &inner), Verdict::BadHeader),
            (
                outer(SID, 9, (1, &["ff02::1", SID]), &inner),
                Verdict::Martian,
            ),
        ] {
            assert_eq!(router.fate(frame).0, verdict, "{endpoint:?}");
        }
    }
}

#[test]
fn a_micro_sid_shifts_the_address_until_it_is_used_up() {
    let (mut router, inner) = (router(), udp("203.0.113.1"));
    let mut node = Endpoint::new(Behaviour::End);
    node.micro_sid = Some(MicroSid::default());
    let mut adjacency = Endpoint::new(Behaviour::EndX(v6("2001:db8:4::2"), None));
    adjacency.micro_sid = Some(MicroSid {
        block: 32,
        function: 32,
    });
    bind(&mut router, "2001:db8:f::/48", node);
    bind(&mut router, "2001:db8:f:e001::/64", adjacency);
    for (to, n, then) in [
        ("2001:db8:f:2:7:8:9:a", 3, "2001:db8:2:7:8:9:a:0"),
        ("2001:db8:f:f:2::", 3, "2001:db8:2::"),
        ("2001:db8:f:e001:2::", 42, "2001:db8:2::"),
    ] {
        let expected = outer(then, 8, (0, &[]), &inner);
        assert_leaves(&mut router, outer(to, 9, (0, &[]), &inner), n, &expected);
    }
    let last = outer("2001:db8:f::", 9, (1, &[NEXT]), &inner);
    assert_leaves(&mut router, last, 1, &outer(NEXT, 8, (0, &[NEXT]), &inner));
}

#[test]
fn an_endpoint_decapsulates_its_families_into_its_table() {
    let (mut router, table) = (router(), TableId(10));
    let frames = [udp("198.18.0.9"), udp("2001:db8::9")];
    for prefix in ["198.18.0.0/24", "2001:db8::/48"] {
        router.add_keyed(
            RouteKey::new(table, prefix.parse().unwrap()),
            through(&[(6, 1)]),
        );
    }
    for (behaviour, takes) in [
        (Behaviour::EndDt4(table), [true, false]),
        (Behaviour::EndDt6(table), [false, true]),
        (Behaviour::EndDt46(table), [true, true]),
    ] {
        bind(&mut router, "2001:db8:f::/64", Endpoint::new(behaviour));
        for (inner, is_taken) in frames.iter().zip(takes) {
            for header in [(0, &[SID][..]), (0, &[])] {
                let frame = outer(SID, 9, header, inner);
                match is_taken {
                    true => assert_leaves(&mut router, frame, 6, &aged(inner)),
                    false => assert_eq!(router.fate(frame).0, Verdict::BadHeader),
                }
            }
            let unfinished = outer(SID, 9, (1, &[NEXT, SID]), inner);
            assert_eq!(router.fate(unfinished).0, Verdict::BadHeader);
        }
    }
    let only_in_main = outer(SID, 9, (0, &[]), &udp("198.18.1.9"));
    assert_eq!(router.fate(only_in_main).0, Verdict::NoRoute);
    assert_eq!(
        router.punts.punted,
        [],
        "no error leaks into the main table"
    );
}

#[test]
fn a_segment_that_was_looked_up_before_follows_its_routes_changes() {
    let mut router = router();
    steer(&mut router, 1, &[NEXT], gateway6(2));
    bind(
        &mut router,
        "2001:db8:f::1/128",
        Endpoint::new(Behaviour::End),
    );
    let at_sid = outer(SID, 64, (1, &[NEXT, SID]), &udp("203.0.113.1"));
    // The second and later packets find the segment in the worker's cache.
    let gateways = |router: &mut Router| {
        let frames = [udp("203.0.113.1"), at_sid.clone()];
        let all = [(); 3].map(|()| frames.clone().map(|it| router.gateway_for(it)));
        assert!(all.iter().all(|it| *it == all[0]), "{all:?}");
        all[0]
    };
    assert_eq!(gateways(&mut router), [1, 1]);
    router.add("2001:db8::5/128", through(&[(2, 1)]));
    assert_eq!(gateways(&mut router), [2, 2]);
    router.add("2001:db8:f::1/128", through(&[(5, 1)]));
    assert_eq!(gateways(&mut router), [2, 5]);
}
