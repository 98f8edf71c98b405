//! A next hop that is wrapped in a group of one forwards as the next hop does, by every lookup.

use std::net::IpAddr;

use holdfast_api::{FlowQuery, record};
use holdfast_fpm::*;
use holdfast_tests::Tap;
use holdfast_tests::lab::{FAMILIES, Network, Ports};
use holdfast_tests::packet::{Heard, Packet};

use crate::messages::{by_id, group, key, nexthop, route};
use crate::probes::Injector;

/// A hash of its own sends a prefix's packets down the one-packet path.
const POLICY: &str = "
    [[policy.prefix]]
    prefix = '203.0.113.2/32'
    hash-fields = 'l3'
    [[policy.prefix]]
    prefix = '2001:db8:f::2/128'
    hash-fields = 'l3'";
const RECORD_ROUTE: [u8; 8] = [7, 7, 4, 0, 0, 0, 0, 0];
const BURST: u16 = 64;

cases!(forwards {
    vector: ("auto"),
    portable: ("portable"),
});

fn forwards(simd: &str) {
    let lab = Network::new(2, Some(Ports::Xdp)).start(&format!("simd = '{simd}'\n{POLICY}"));
    let (client, server) = (&lab.hosts[0], &lab.hosts[1]);
    let interface = lab.router.ifindex("eth1");
    let [ipv4, ipv6] = FAMILIES.map(|it| Path::via(server.address(it), interface));
    let kinds = [ipv4, ipv6, Path::direct(interface)].map(NexthopKind::Path);
    let mut fpm = lab.daemon.fpm();
    for (id, kind) in (1..).zip(kinds.into_iter().chain([NexthopKind::Blackhole])) {
        fpm.send(&[nexthop(id, kind), nexthop(10 + id, group(&[(id, 1)], None))]);
    }
    let sourced = RouteKey {
        source: "2001:db8::/64".parse().ok(),
        ..key("2001:db8:f::3/128")
    };
    fpm.send(&[
        route("203.0.113.1/32", by_id(11)),
        route("203.0.113.2/32", by_id(11)),
        route("203.0.113.3/32", by_id(12)),
        route("203.0.113.4/32", by_id(13)),
        route("203.0.113.5/32", by_id(14)),
        route("2001:db8:f::1/128", by_id(12)),
        route("2001:db8:f::2/128", by_id(12)),
        Message::NewRoute(Route::new(sourced, by_id(12))),
    ]);
    server.netns.ip("address add 203.0.113.4 dev eth0");

    let (injector, tap) = (
        Injector::new(&lab, client),
        Tap::open(&server.netns, "eth0"),
    );
    let packet_to = |to: &str| {
        let to: IpAddr = to.parse().unwrap();
        Packet::udp(client.address(Family::of(to)), to, 0)
    };
    let arrives = |what: &str, wanted: &dyn Fn(Heard) -> bool| {
        tap.until(what, |frame| Heard::in_frame(frame).is_some_and(wanted));
    };
    let plain = (1..=4).map(|n| format!("203.0.113.{n}"));
    let plain = plain.chain((1..=3).map(|n| format!("2001:db8:f::{n}")));
    let slow = Packet {
        options: RECORD_ROUTE.into(),
        ..packet_to("203.0.113.1")
    };
    for packet in plain.map(|to| packet_to(&to)).chain([slow]) {
        let found = lab.daemon.lookup(record!(FlowQuery {
            destination: Some(packet.destination),
            source: Some(packet.source),
        }));
        assert_eq!(found.path.unwrap().ifindex, interface);
        // The first may wait for its neighbour, and the rest make a burst.
        for serials in [0..1, 1..BURST] {
            injector.send_all(serials.clone().map(|serial| Packet {
                serial,
                ..packet.clone()
            }));
            for serial in serials {
                arrives(&format!("{packet:?}"), &|it| {
                    (it.destination(), it.serial()) == (packet.destination, serial)
                });
            }
        }
    }

    // An error finds its way back by a lookup of its own.
    for to in ["203.0.113.1", "2001:db8:f::1"] {
        let source = to.parse().unwrap();
        injector.send_all([Packet {
            source,
            ttl: 1,
            ..packet_to(to)
        }]);
        arrives("time exceeded", &|it| {
            it.destination() == source && it.icmp().is_some()
        });
    }
    injector.send_all([packet_to("203.0.113.5")]);
    holdfast_tests::wait_until("it is dropped", || {
        lab.daemon.status().verdicts["blackhole"] == 1
    });
    lab.daemon.stop();
}
