//! A router that uses every feature, and frames for it.

use holdfast_fib::*;
use holdfast_fpm::*;
use rand::prelude::*;

use crate::router::*;

const RED: TableId = TableId(10);

/// Beyond [`add_every_kind_of_route`], for 198.18.N.0/24 and 2001:db8:N::/48 from N = 11.
pub fn add_every_feature(router: &mut Router) {
    add_every_kind_of_route(router);
    let vrf = Interface::new(port_mac(0), 1500, Lower::Vrf);
    for (index, interface) in [(20, vlan_on(0, 20)), (21, vlan_on(0, 21)), (30, vrf)] {
        let table = if index == 20 { TableId::MAIN } else { RED };
        (router.fib).set_interface(IfIndex(index), Some(Interface { table, ..interface }));
    }
    let on_vlan = NeighbourKey::new(IfIndex(20), address("192.0.2.40"));
    (router.fib).set_neighbour(on_vlan, Some(Neighbour::Known(gateway_mac(40))));
    let (on_vlan, own) = (
        Path::via(on_vlan.address, IfIndex(20)),
        Path::direct(IfIndex(1)),
    );
    let labels = |labels: &[u32], path| {
        wrapped_in(
            Encap::Mpls {
                labels: labels.into(),
                ttl: None,
            },
            path,
        )
    };
    let segments = |mode, all: &[&str], path| {
        let segments = all.iter().map(|it| it.parse().unwrap()).collect();
        vec![wrapped_in(Encap::Seg6 { mode, segments }, path)]
    };
    let two = [1, 2].map(|n| gateway(n).weighted(1)).to_vec();
    let to_host = Path::via(address("2001:db8:4::2"), IfIndex(2));
    let routes = [
        two.clone(),
        two.clone(),
        vec![on_vlan.clone().weighted(1)],
        vec![
            labels(&[30], gateway(3)),
            labels(&[31, 32], on_vlan.clone()),
        ],
        segments(1, &["2001:db8:1::1", "2001:db8::1"], own.clone()),
        segments(3, &["2001:db8:14::1"], own.clone()),
        segments(1, &["4000::1"], to_host),
        vec![Path::direct(IfIndex(30)).weighted(1)],
        vec![labels(&[33], gateway(17))],
    ];
    for (n, paths) in (11..).zip(routes) {
        for to in [format!("198.18.{n}.0/24"), format!("2001:db8:{n}::/48")] {
            let key = RouteKey::main(to.parse().unwrap());
            let mut route = Route::new(key, Target::Paths(paths.clone()));
            route.mtu = (n == 12).then_some(1290);
            router.send(Message::NewRoute(route));
        }
    }
    for all in ["128.0.0.0/1", "2000::/3"] {
        router.add(all, through(&[(6, 1), (8, 1)]));
        router.add_keyed(
            RouteKey::new(RED, all.parse().unwrap()),
            through(&[(9, 1), (10, 1)]),
        );
    }
    let source = Some("2001:db8:c::/48".parse().unwrap());
    let by_source = RouteKey {
        source,
        ..RouteKey::main("2001:db8:20::/48".parse().unwrap())
    };
    router.add_keyed(by_source, through(&[(2, 1)]));

    let switched = [
        vec![labels(&[20, 21], gateway(3)), labels(&[22], on_vlan)],
        two,
        vec![own.clone().weighted(1)],
        vec![Path::direct(IfIndex(30)).weighted(1)],
        vec![gateway(17).weighted(1)],
        vec![Path::direct(IfIndex(2)).weighted(1)],
    ];
    for (label, paths) in (16..).zip(switched) {
        router.send(Message::NewLabelRoute(LabelRoute::new(Label(label), paths)));
    }
    let mut micro = Endpoint::new(Behaviour::End);
    (micro.micro_sid, micro.pops_header) = (Some(MicroSid::default()), true);
    let end_x = |to: &str, on| Endpoint::new(Behaviour::EndX(to.parse().unwrap(), on));
    let endpoints = [
        micro,
        end_x("2001:db8:1::2", None),
        end_x("2001:db8:4::2", Some(IfIndex(2))),
        Endpoint::new(Behaviour::EndDt46(RED)),
        Endpoint::new(Behaviour::EndDt46(TableId::MAIN)),
        Endpoint::new(Behaviour::End),
    ];
    for (n, endpoint) in endpoints.iter().enumerate() {
        let path = wrapped_in(endpoint.encap(), own.clone());
        router.add(&format!("2001:db8:f{n}::/48"), Target::Paths(vec![path]));
    }
    // The first table has a route for few of its packets.
    let sparse = TableId(99);
    for (family, to) in [
        (Family::Ipv4, "198.18.1.0/24"),
        (Family::Ipv6, "2001:db8:1::/48"),
    ] {
        router.add_keyed(
            RouteKey::new(sparse, to.parse().unwrap()),
            through(&[(5, 1)]),
        );
        for (priority, table, last_port) in [(1, sparse, 20_000), (2, RED, 5_000)] {
            let mut rule = PolicyRule::new(priority, family, table);
            rule.destination_ports = Some([100, last_port]);
            router.send(Message::NewRule(rule));
        }
    }
}

fn destination(is_ipv6: bool, route: u8, host: u8) -> std::net::IpAddr {
    match is_ipv6 {
        false => address(&format!("198.18.{route}.{host}")),
        true => address(&format!("2001:db8:{route}::{host}")),
    }
}

/// An IP frame on its way to a SID, which is the middle of three segments.
fn to_sid(sid: &str, left: u8, last: std::net::IpAddr, inner: &[u8]) -> Vec<u8> {
    let (outer, last) = (udp(&format!("2001:db8:{sid}")), udp(&last.to_string()));
    let routing = [if inner[12] == 8 { 4 } else { 41 }, 4, 4, left, 1, 0, 0, 0];
    let payload = [&routing, &last[38..54], &outer[38..54], &inner[14..]].concat();
    let [high, low] = (payload.len() as u16).to_be_bytes();
    edited(
        [&outer[..54], &payload].concat(),
        17,
        &[inner[inner.len() / 2], high, low, 43],
    )
}

/// Frames that are forwarded, and have nothing after their fixed IP header but a transport header.
pub fn ordinary() -> Vec<Vec<u8>> {
    let mut frames = Vec::new();
    for is_ipv6 in [false, true] {
        let frame = |route, port, payload| {
            let to = destination(is_ipv6, route, 2);
            udp_with((client_for(to), 9), (to, port), 64, payload)
        };
        for route in [0, 1, 4, 11, 12, 13, 14, 15, 16, 17, 18] {
            frames.extend([
                frame(route, 53, 18),
                frame(route, 53, 0),
                frame(route, 443, 18),
            ]);
            frames.extend([20, 21].map(|vlan| tagged(frame(route, 53, 18), vlan)));
        }
        let plain = frame(1, 53, 18);
        frames.extend([16, 17, 18, 19].map(|label| labelled(&[(label, 9)], &plain)));
        frames.extend(match is_ipv6 {
            // An echo request, and for IPv4 a first and a later fragment.
            true => vec![edited(edited(plain, 20, &[58]), 54, &[128])],
            false => vec![
                edited(edited(plain.clone(), 23, &[1]), 34, &[8]),
                edited(plain.clone(), 20, &[0x20, 0]),
                edited(plain, 20, &[0, 9]),
            ],
        });
    }
    frames
}

/// Mostly valid frames of every kind, and some with a few bytes changed or cut off.
pub fn mutated(count: usize) -> Vec<Vec<u8>> {
    const TELLING: [u8; 19] = [
        0, 1, 2, 3, 6, 17, 43, 44, 47, 58, 60, 0x20, 0x46, 127, 132, 169, 224, 0xfe, 0xff,
    ];
    let random = &mut StdRng::seed_from_u64(3);
    let mutate = |random: &mut StdRng, frame: &mut Vec<u8>, within: usize| {
        for _ in 0..random.random_range(0..6_u8).saturating_sub(3) {
            let at = random.random_range(0..frame.len().min(within));
            frame[at] = *[*TELLING.choose(random).unwrap(), random.random()]
                .choose(random)
                .unwrap();
        }
        if random.random_ratio(9, 10) {
            seal(frame);
        }
    };
    let frame = |_| {
        let route = *[
            1,
            4,
            random.random_range(0..21),
            random.random_range(11..21),
        ]
        .choose(random)
        .unwrap();
        let (is_ipv6, host) = (
            random.random(),
            *[2, 2, random.random_range(0..9)].choose(random).unwrap(),
        );
        let to = destination(is_ipv6, route, host);
        let payload = *[0, 15, 16, 18, 18, 18, 70, 1233, 1253]
            .choose(random)
            .unwrap();
        let ttl = *[64, random.random(), random.random_range(0..30)]
            .choose(random)
            .unwrap();
        let mut frame = udp_with(
            (client_for(to), random.random()),
            (to, random.random()),
            ttl,
            payload,
        );
        let quote = udp_with((to, random.random()), (client_for(to), 9), 9, 0);
        frame = match (random.random_range(0..20), is_ipv6) {
            (0, false) => edited(frame, 20, &[0]),
            (1, false) => edited(frame, 20, &[0x20, random.random_range(0..2)]),
            (2, false) if payload >= 70 => {
                edited(edited(edited(frame, 42, &quote[14..]), 34, &[3]), 23, &[1])
            }
            (0, true) if payload > 0 => edited(
                edited(frame, 54, &[17, 0, 0, random.random_range(0..10)]),
                20,
                &[44],
            ),
            (1, true) if payload > 0 => {
                edited(edited(frame, 54, &[17, 0, 1, 4, 0, 0, 0, 0]), 20, &[0])
            }
            (2, true) if payload >= 70 => {
                edited(edited(edited(frame, 62, &quote[14..]), 54, &[2]), 20, &[58])
            }
            _ => frame,
        };
        mutate(random, &mut frame, 58);
        let label = |random: &mut StdRng| {
            (
                *[0, 2, 16, 16, 17, 17, 18, 19, 20, 21, 77]
                    .choose(random)
                    .unwrap(),
                random.random_range(1..40),
            )
        };
        let sid = *["f0:f5::", "f0::", "f1::", "f2::", "f3::", "f4::", "f5::"]
            .choose(random)
            .unwrap();
        let left = u8::from(!["f3::", "f4::"].contains(&sid));
        frame = match random.random_range(0..16) {
            0 | 1 => labelled(&[label(random)], &frame),
            2 => labelled(&[label(random), label(random)], &frame),
            3 => labelled(
                &[label(random), (7, 0), (random.random_range(16..999), 0)],
                &frame,
            ),
            4..7 => to_sid(sid, left, destination(true, route, host), &frame),
            _ => frame,
        };
        if random.random_ratio(1, 4) {
            mutate(random, &mut frame, 100);
        }
        if random.random_ratio(1, 8) {
            frame = tagged(frame, *[0, 20, 20, 21, 22].choose(random).unwrap());
        }
        if random.random_ratio(1, 20) {
            frame.resize(frame.len() + 6, 0);
        }
        if random.random_ratio(1, 20) {
            frame.truncate(random.random_range(0..frame.len()));
        }
        frame
    };
    (0..count).map(frame).collect()
}
