//! Each way in which a packet can end.

use holdfast_fib::*;
use holdfast_forward::*;
use holdfast_fpm::IfIndex;

use crate::router::*;

fn routers() -> Vec<Router> {
    let mut routers: Vec<_> = Router::each_kind(&Policy::default()).collect();
    routers.iter_mut().for_each(add_every_kind_of_route);
    routers
}

fn both_families(route: u8, host: u8) -> [std::net::IpAddr; 2] {
    [
        format!("198.18.{route}.{host}"),
        format!("2001:db8:{route}::{host}"),
    ]
    .map(|it| address(&it))
}

#[test]
fn a_forwarded_frame_is_the_one_that_would_have_been_sent_with_a_lower_ttl() {
    for mut router in routers() {
        for (route, gateway) in [(0, 1), (4, 42)] {
            for (to, payload) in both_families(route, 2)
                .into_iter()
                .flat_map(|to| [(to, 0), (to, 1400)])
            {
                let frame = |ttl| udp_with((client_for(to), 9), (to, 53), ttl, payload);
                let expected = edited(frame(1), 0, &[gateway_mac(gateway), port_mac(1)].concat());
                assert_eq!(router.fate(frame(2)), (Verdict::Forwarded, 1, expected));
            }
        }
    }
}

#[test]
fn the_checksum_is_right_for_every_value_that_it_can_have() {
    for mut router in routers() {
        let with_id =
            |id: u16, ttl| edited(edited(udp("198.18.0.2"), 18, &id.to_be_bytes()), 22, &[ttl]);
        let mut frames: Vec<_> = (0..=u16::MAX).map(|id| with_id(id, 64)).collect();
        router.process(&mut frames);
        for (id, frame) in (0..=u16::MAX).zip(frames) {
            assert_eq!(frame[12..], with_id(id, 63)[12..]);
        }
    }
}

#[test]
fn each_route_and_limit_has_its_verdict() {
    use Verdict::*;
    let too_long = SMALL_MTU - 27;
    let cases = [
        (2, 2, 64, too_long, TooBig, DISCARD),
        (2, 2, 64, SMALL_MTU - 48, Forwarded, 3),
        (0, 2, 1, 18, TtlExpired, DISCARD),
        (0, 2, 0, 18, TtlExpired, DISCARD),
        (4, 1, 1, 18, Local, TO_KERNEL),
        (5, 2, 64, 18, LinkDown, DISCARD),
        (6, 2, 64, 18, UnsupportedEncap, DISCARD),
        (7, 2, 64, 18, Blackhole, DISCARD),
        (8, 2, 64, 18, Unreachable, DISCARD),
        (9, 2, 64, 18, Prohibit, DISCARD),
        (77, 2, 64, 18, NoRoute, DISCARD),
    ];
    for mut router in routers() {
        for (route, host, ttl, payload, verdict, egress) in cases {
            for to in both_families(route, host) {
                let frame = udp_with((client_for(to), 9), (to, 53), ttl, payload);
                let fate = router.fate(frame.clone());
                assert_eq!((fate.0, fate.1), (verdict, egress), "{to}");
                assert_eq!(fate.2 == frame, verdict != Forwarded, "{to}");
            }
        }
    }
}

#[test]
fn each_flaw_has_its_verdict() {
    use Verdict::*;
    let (v4, v6) = (udp("198.18.0.2"), udp("2001:db8::2"));
    let from = |from, to| udp_with((address(from), 9), (address(to), 53), 64, 18);
    let mut bad_checksum = v4.clone();
    bad_checksum[25] ^= 1;
    let cases = [
        (v4[..10].to_vec(), Truncated),
        (v4[..30].to_vec(), Truncated),
        (v4[..59].to_vec(), Truncated),
        (v6[..70].to_vec(), Truncated),
        (bad_checksum, BadChecksum),
        (edited(v4.clone(), 14, &[0x44]), BadHeader),
        (edited(v4.clone(), 14, &[0x65]), BadHeader),
        (edited(v4.clone(), 16, &[0, 19]), BadHeader),
        (edited(v6.clone(), 14, &[0x40]), BadHeader),
        (edited(v4.clone(), 0, &[0xff; 6]), NotTransit),
        (edited(v6.clone(), 5, &[1]), NotTransit),
        (edited(v4.clone(), 12, &[8, 6]), NotTransit),
        (udp("224.0.0.5"), NotTransit),
        (udp("255.255.255.255"), NotTransit),
        (udp("ff02::5"), NotTransit),
        (udp("fe80::1"), NotTransit),
        (udp("127.0.0.1"), Martian),
        (udp("::1"), Martian),
        (from("127.0.0.1", "198.18.0.2"), Martian),
        (from("0.0.0.0", "198.18.0.2"), Martian),
        (from("224.0.0.1", "198.18.0.2"), Martian),
        (from("169.254.0.9", "198.18.0.2"), Martian),
        (udp("169.254.0.9"), Martian),
        (from("198.18.4.1", "198.18.0.2"), Martian),
        (from("fe80::2", "2001:db8::2"), Martian),
        (from("fe80::2", "2001:db8:4::1"), Local),
    ];
    for mut router in routers() {
        for (frame, verdict) in &cases {
            let egress = if matches!(verdict, NotTransit | Local) {
                TO_KERNEL
            } else {
                DISCARD
            };
            assert_eq!(
                router.fate(frame.clone()),
                (*verdict, egress, frame.clone())
            );
        }
    }
}

#[test]
fn a_packet_without_a_neighbour_goes_to_the_slow_path_routed_and_unpadded() {
    for mut router in routers() {
        for (to, neighbour) in [
            ("198.18.3.2", "192.0.2.17"),
            ("2001:db8:3::2", "192.0.2.17"),
            ("198.18.4.3", "198.18.4.3"),
        ] {
            let frame = |ttl| udp_with((client_for(address(to)), 9), (address(to), 53), ttl, 0);
            let padded = [frame(64), vec![0; 18]].concat();
            assert_eq!(router.fate(padded).0, Verdict::SlowPath);
            let neighbour = NeighbourKey::new(IfIndex(2), address(neighbour));
            assert_eq!(
                router.punts.punted.pop(),
                Some((PuntReason::Send(neighbour), frame(63).split_off(14)))
            );
        }
        router.punts.is_full = true;
        assert_eq!(router.fate(udp("198.18.3.2")).0, Verdict::SlowPathFull);
    }
}
