//! Pushing, swapping and popping labels.

use holdfast_fib::*;
use holdfast_forward::icmp::Problem;
use holdfast_forward::*;
use holdfast_fpm::*;

use crate::router::*;

fn router() -> Router {
    let mut router = Router::new(Simd::best(), &Policy::default());
    add_every_kind_of_route(&mut router);
    router
}

fn pushing(labels: &[u32], ttl: Option<u8>, n: u8) -> WeightedPath {
    let labels = labels.into();
    wrapped_in(Encap::Mpls { labels, ttl }, gateway(n))
}

fn label_route(label: u32, paths: &[WeightedPath]) -> Message {
    Message::NewLabelRoute(LabelRoute::new(Label(label), paths.into()))
}

fn with_ttl(frame: &[u8], ttl: u8) -> Vec<u8> {
    edited(frame.into(), if frame[12] == 8 { 22 } else { 21 }, &[ttl])
}

#[track_caller]
fn assert_leaves(router: &mut Router, frame: Vec<u8>, n: u8, expected: &[u8]) {
    let port = u16::from(n) % PORTS;
    let expected = [&gateway_mac(n)[..], &port_mac(port), &expected[12..]].concat();
    assert_eq!(router.fate(frame), (Verdict::Forwarded, port, expected));
}

#[test]
fn a_route_pushes_its_stack_with_the_packets_ttl_or_its_own() {
    for mut router in Router::each_kind(&Policy::default()) {
        for (to, prefix) in [
            ("203.0.113.1", "203.0.113.0/24"),
            ("2001:db8:a::1", "2001:db8:a::/48"),
        ] {
            let aged = with_ttl(&udp(to), 63);
            for (path, expected) in [
                (pushing(&[100], None, 1), labelled(&[(100, 63)], &aged)),
                (
                    pushing(&[100, 3, 0], Some(9), 1),
                    labelled(&[(100, 9), (0, 9)], &aged),
                ),
                (pushing(&[3], None, 1), aged.clone()),
            ] {
                router.add(prefix, Target::Paths(vec![path]));
                assert_leaves(&mut router, [udp(to), vec![0; 6]].concat(), 1, &expected);
            }
        }
    }
}

#[test]
fn a_label_is_swapped_or_popped_as_in_linux() {
    let (mut router, plain) = (router(), [gateway(2).weighted(1)]);
    router.send(label_route(16, &[pushing(&[200, 201], None, 1)]));
    router.send(label_route(17, &plain));
    router.send(label_route(1_048_575, &[pushing(&[3], None, 2)]));
    router.send(label_route(19, &[Path::direct(IfIndex(1)).weighted(1)]));
    for frame in [udp("198.18.0.9"), udp("2001:db8::9")] {
        let null = if frame[12] == 8 { 0 } else { 2 };
        let stack = |stack: &[_]| labelled(stack, &frame);
        for (before, n, after) in [
            (stack(&[(16, 9)]), 1, stack(&[(200, 8), (201, 8)])),
            (
                stack(&[(16, 9), (5000, 40)]),
                1,
                stack(&[(200, 8), (201, 8), (5000, 40)]),
            ),
            (stack(&[(17, 9), (5000, 40)]), 2, stack(&[(5000, 40)])),
            (stack(&[(17, 9)]), 2, with_ttl(&frame, 8)),
            (stack(&[(1_048_575, 9)]), 2, with_ttl(&frame, 8)),
            (stack(&[(null, 9)]), 1, with_ttl(&frame, 7)),
            (stack(&[(19, 9)]), 1, with_ttl(&frame, 7)),
            (
                stack(&[(0, 9), (19, 9), (16, 30)]),
                1,
                stack(&[(200, 29), (201, 29)]),
            ),
        ] {
            assert_leaves(&mut router, before, n, &after);
        }
    }
    assert_eq!(router.fib.route_counts(None).ipv4, 10);
}

#[test]
fn a_label_is_forwarded_whatever_its_gateways_address() {
    // The first 20 bits of gateway 1's address, and a gateway that is no more than such bits.
    let (mut router, frame) = (router(), udp("198.18.0.9"));
    let key = NeighbourKey::new(IfIndex(2), address("198.18.0.0"));
    (router.fib).set_neighbour(key, Some(Neighbour::Known(gateway_mac(1))));
    for (label, mut path) in [
        (0xc0000, gateway(1)),
        (0xc6120, Path::via(key.address, key.interface)),
    ] {
        path.encap = pushing(&[200], None, 1).path.encap;
        router.send(label_route(label, &[path.weighted(1)]));
        assert_leaves(
            &mut router,
            labelled(&[(label, 9)], &frame),
            1,
            &labelled(&[(200, 8)], &frame),
        );
    }
}

#[test]
fn what_cannot_be_switched_has_a_verdict() {
    let (mut router, frame) = (router(), udp("198.18.0.9"));
    assert_eq!(
        router.fate(labelled(&[(17, 9)], &frame)).0,
        Verdict::NoRoute
    );
    router.send(label_route(17, &[gateway(2).weighted(1)]));
    router.send(label_route(
        18,
        &[wrapped_in(Encap::Vxlan { vni: 1 }, gateway(2))],
    ));
    let mut garbage = frame.clone();
    garbage[14] = 0;
    for (frame, verdict) in [
        (labelled(&[(17, 1)], &frame), Verdict::TtlExpired),
        (labelled(&[(16, 9)], &frame), Verdict::NoRoute),
        (labelled(&[(18, 9)], &frame), Verdict::UnsupportedEncap),
        (labelled(&[(17, 9)], &garbage), Verdict::BadHeader),
        (labelled(&[(2, 9)], &frame), Verdict::BadHeader),
        (
            labelled(&[(17, 9)], &frame)[..16].to_vec(),
            Verdict::Truncated,
        ),
        (labelled(&[(0, 9); 20], &frame), Verdict::NoRoute),
        (labelled(&[(0, 9)], &udp("224.0.0.5")), Verdict::Martian),
    ] {
        assert_eq!(router.fate(frame).0, verdict);
    }
    let own = udp("198.18.4.1");
    let fate = router.fate(labelled(&[(0, 9)], &own));
    assert_eq!(fate, (Verdict::Local, TO_KERNEL, with_ttl(&own, 8)));

    router.send(Message::DeleteLabelRoute(Label(17)));
    assert_eq!(
        router.fate(labelled(&[(17, 9)], &frame)).0,
        Verdict::NoRoute
    );
}

#[test]
fn the_mtu_counts_the_labels() {
    let (mut router, to) = (router(), address("203.0.113.1"));
    router.add(
        "203.0.113.0/24",
        Target::Paths(vec![pushing(&[100, 101], None, 1)]),
    );
    router.send(label_route(16, &[pushing(&[100, 101], None, 1)]));
    let of_length = |length: usize| udp_with((client_for(to), 1), (to, 2), 64, length - 28);
    assert_eq!(router.fate(of_length(MTU - 8)).0, Verdict::Forwarded);
    assert_eq!(router.fate(of_length(MTU - 7)).0, Verdict::TooBig);
    let quoted = of_length(MTU - 7)[14..].to_vec();
    assert_eq!(
        router.punts.punted,
        [(PuntReason::Report(Problem::TooBig(1492)), quoted)]
    );

    let may_fragment = edited(of_length(MTU), 20, &[0]);
    assert_eq!(router.fate(may_fragment).0, Verdict::SlowPath);
    let (reason, added, _) = &router.punts.wrapped[0];
    assert!(matches!(reason, PuntReason::Rework(_, 1492)) && added.is_labelled());
    assert_eq!(added.headers_len(), 8);

    for (length, verdict) in [(MTU - 8, Verdict::Forwarded), (MTU - 7, Verdict::TooBig)] {
        assert_eq!(
            router.fate(labelled(&[(16, 9)], &of_length(length))).0,
            verdict
        );
    }
}

#[test]
fn labelled_flows_spread_and_only_a_lost_members_move() {
    let (mut router, to) = (router(), address("203.0.113.1"));
    let paths = [1, 2, 5, 6].map(|n| pushing(&[100 + u32::from(n)], None, n));
    let packet = |port| udp_with((client_for(to), port), (to, 53), 64, 18);
    let kinds: [&dyn Fn(u16) -> Vec<u8>; 2] = [
        &|flow| labelled(&[(16, 9), (77, 9)], &packet(flow)),
        &|flow| labelled(&[(16, 9), (7, 0), (16 + u32::from(flow), 0)], &packet(1)),
    ];
    for frame_of in kinds {
        let mut layout = |paths: &[WeightedPath]| {
            router.send(label_route(16, paths));
            Vec::from_iter((0..2000).map(|flow| router.gateway_for(frame_of(flow))))
        };
        let before = layout(&paths);
        let after = layout(&[paths[3].clone(), paths[0].clone(), paths[2].clone()]);
        for n in [1, 2, 5, 6] {
            let share = before.iter().filter(|&&it| it == n).count();
            assert!((400..600).contains(&share), "{n} has {share}");
        }
        assert!(
            before
                .iter()
                .zip(after)
                .all(|(&old, new)| (old == new) == (old != 2))
        );
        router.send(Message::DeleteLabelRoute(Label(16)));
    }
}
