//! Sub-interfaces, VRFs, route MTUs and padding.

use holdfast_fib::*;
use holdfast_forward::icmp::Problem;
use holdfast_forward::*;
use holdfast_fpm::*;

use crate::router::*;

const RED: TableId = TableId(10);

fn out_of(interface: u32) -> Target {
    Target::Paths(vec![Path::direct(IfIndex(interface)).weighted(1)])
}

fn in_red(to: &str) -> RouteKey {
    RouteKey::new(RED, to.parse().unwrap())
}

/// Interface 20 is VLAN 7 on port 0, in the red table. 30 and 31 are the devices of red and main.
fn with_vrfs(router: &mut Router) {
    let (vlan, vrf) = (vlan_on(0, 7), Interface::new(port_mac(0), 1500, Lower::Vrf));
    for (index, link) in [
        (20, Interface { table: RED, ..vlan }),
        (30, Interface { table: RED, ..vrf }),
        (31, vrf),
    ] {
        router.fib.set_interface(IfIndex(index), Some(link));
    }
}

#[test]
fn a_tag_chooses_the_table_and_an_unknown_one_is_left_to_linux() {
    for mut router in Router::each_kind(&Policy::default()) {
        with_vrfs(&mut router);
        router.add("198.18.0.0/24", through(&[(1, 1)]));
        router.add_keyed(in_red("198.18.0.0/24"), through(&[(2, 1)]));
        let frame = udp("198.18.0.2");
        assert_eq!(
            [0, 7].map(|vlan| router.gateway_for(tagged(frame.clone(), vlan))),
            [1, 2]
        );
        let sent = router.fate(tagged(frame.clone(), 0));
        assert_eq!(sent, router.fate(frame.clone()), "the tag is removed");
        assert_eq!(router.fate(tagged(frame.clone(), 8)).0, Verdict::NotTransit);
        router.fib.set_interface(IfIndex(20), None);
        assert_eq!(router.fate(tagged(frame, 7)).0, Verdict::NotTransit);
    }
}

#[test]
fn a_route_leaks_through_a_vrf_device_and_a_loop_of_leaks_ends() {
    for mut router in Router::each_kind(&Policy::default()) {
        with_vrfs(&mut router);
        router.add("2001:db8::/32", out_of(30));
        router.add_keyed(in_red("2001:db8::/32"), out_of(31));
        router.add_keyed(in_red("2001:db8:1::/48"), out_of(20));
        let host = NeighbourKey::new(IfIndex(20), address("2001:db8:1::5"));
        router
            .fib
            .set_neighbour(host, Some(Neighbour::Known(gateway_mac(42))));

        assert_eq!(router.gateway_for(udp("2001:db8:1::5")), 42);
        assert_eq!(
            router.fate(udp("2001:db8:1::5")).2[12..18],
            [0x81, 0, 0, 7, 0x86, 0xdd]
        );
        assert_eq!(router.fate(udp("2001:db8:2::5")).0, Verdict::NoRoute);
    }
}

#[test]
fn a_routes_mtu_binds_that_route_alone_and_moves_no_flow() {
    for mut router in Router::each_kind(&Policy::default()) {
        let paths = through(&[(1, 1), (2, 1), (5, 1)]);
        router.add("2001:db8:1::/48", paths.clone());
        router.add("2001:db8:2::/48", paths.clone());
        let frame = |to, port, payload| {
            udp_with(
                (client_for(address(to)), port),
                (address(to), 53),
                64,
                payload,
            )
        };
        let gateways = |router: &mut Router| -> Vec<_> {
            (0..100)
                .map(|port| router.gateway_for(frame("2001:db8:1::1", port, 1252)))
                .collect()
        };
        let before = gateways(&mut router);

        let mut route = Route::new(RouteKey::main("2001:db8:1::/48".parse().unwrap()), paths);
        route.mtu = Some(1300);
        router.fib.apply(&[Message::NewRoute(route)]);
        router.fib.commit();
        assert_eq!(gateways(&mut router), before);
        let verdicts =
            ["2001:db8:1::1", "2001:db8:2::1"].map(|to| router.fate(frame(to, 9, 1253)).0);
        assert_eq!(verdicts, [Verdict::TooBig, Verdict::Forwarded]);
        assert_eq!(
            router.punts.punted[0].0,
            PuntReason::Report(Problem::TooBig(1300))
        );
    }
}

#[test]
fn padding_is_trimmed_wherever_the_frame_stands_in_a_call() {
    for mut router in Router::each_kind(&Policy::default()) {
        router.add("198.18.0.0/24", through(&[(1, 1)]));
        let mut frames = vec![udp("198.18.0.2"); 200];
        let length = frames[0].len();
        frames[150].extend([0; 9]);
        router.process(&mut frames);
        assert!(
            frames
                .iter()
                .all(|frame| frame.len() == length && frame[5] == 1)
        );
    }
}

#[test]
fn a_vlan_follows_its_parent_onto_a_port_and_off_it() {
    for mut router in Router::each_kind(&Policy::default()) {
        router.fib.set_interface(IfIndex(20), Some(vlan_on(8, 7)));
        router.add("198.18.0.0/24", out_of(20));
        let host = NeighbourKey::new(IfIndex(20), address("198.18.0.2"));
        (router.fib).set_neighbour(host, Some(Neighbour::Known(gateway_mac(42))));
        for (lower, fate) in [
            (Lower::Port(8), (Verdict::Forwarded, 8)),
            (Lower::Kernel, (Verdict::SlowPath, DISCARD)),
        ] {
            (router.fib).set_interface(IfIndex(9), Some(Interface::new(port_mac(8), 1500, lower)));
            let (verdict, egress, _) = router.fate(udp("198.18.0.2"));
            assert_eq!((verdict, egress), fate);
        }
    }
}

#[test]
fn a_packet_whose_buffer_has_no_room_for_its_headers_goes_by_the_slow_path() {
    for mut router in Router::each_kind(&Policy::default()) {
        with_vrfs(&mut router);
        let neighbour = NeighbourKey::new(IfIndex(20), address("192.0.2.1"));
        (router.fib).set_neighbour(neighbour, Some(Neighbour::Known(gateway_mac(42))));
        let path = Path::via(neighbour.address, neighbour.interface);
        let labels = Encap::Mpls {
            labels: vec![100],
            ttl: None,
        };
        for (path, needed) in [(path.clone().weighted(1), 4), (wrapped_in(labels, path), 8)] {
            router.add("198.18.0.0/24", Target::Paths(vec![path]));
            router.headroom = needed;
            let (verdict, _, sent) = router.fate(udp("198.18.0.2"));
            assert_eq!(verdict, Verdict::Forwarded);
            router.headroom -= 1;
            assert_eq!(router.fate(udp("198.18.0.2")).0, Verdict::SlowPath);
            let punted = router.punts.punted.pop().map(|it| it.1);
            let punted = punted.or(router.punts.wrapped.pop().map(|it| it.2));
            assert_eq!(punted.unwrap(), sent[18..]);
        }
    }
}
