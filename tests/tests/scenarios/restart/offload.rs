//! `holdfastd` answers each route, and never waits for the answers to be read.

use std::io::{Read, Write};
use std::net::TcpStream;

use holdfast_fpm::*;
use holdfast_tests::lab::Network;
use holdfast_tests::{DEADLINE, FpmMode, Frr, HoldfastRib, wait_for};

use super::*;
use crate::messages::{by_id, key, nexthop, route};

const REPLYING: &str = "[fpm]\noffload-replies = true\n";

struct Peer {
    stream: TcpStream,
    frames: FrameBuffer,
}

impl Peer {
    fn connect(netns: &Netns, daemon: &Holdfastd) -> Self {
        let address = daemon.fpm_address();
        let stream = netns.enter(|| TcpStream::connect(address)).unwrap();
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        stream.set_write_timeout(Some(DEADLINE)).unwrap();
        let frames = FrameBuffer::default();
        Self { stream, frames }
    }

    fn send(&mut self, messages: &[Message]) {
        let mut bytes = Vec::new();
        for message in messages.chunks(1) {
            Encoder::default().frame(message, &mut bytes).unwrap();
        }
        self.stream.write_all(&bytes).unwrap();
    }

    fn reply(&mut self) -> Route {
        let mut dialect = Dialect::default();
        dialect.replies = true;
        loop {
            if let Some(frame) = self.frames.next_frame().unwrap() {
                let mut messages = Vec::new();
                Decoder::new(dialect).frame(frame, &mut messages).unwrap();
                match &messages[..] {
                    [Message::NewRoute(route)] => return route.clone(),
                    _ => panic!("zebra would ignore {messages:?}"),
                }
            }
            let mut bytes = [0; 4096];
            let length = self.stream.read(&mut bytes).unwrap();
            assert_ne!(length, 0, "the connection is closed");
            self.frames.extend(&bytes[..length]);
        }
    }
}

#[test]
#[cfg(target_endian = "little")]
fn a_reply_has_the_bytes_that_zebra_takes_and_comes_once_the_route_forwards() {
    const OFFLOADED: &str =
        "010100282400000018000100000000000000000002190000feba00010040000008000100cb007100";
    let (netns, daemon) = lone_daemon(&format!("{REPLYING}[limits]\nroutes = 2"));
    let mut peer = Peer::connect(&netns, &daemon);
    let mut held = Route::new(key("203.0.113.0/25"), by_id(1));
    held.protocol = Protocol::BGP;
    let discard = Target::Discard(Discard::Blackhole);
    peer.send(&[Message::NewRoute(held), route("2001:db8::/32", discard)]);
    assert_eq!(peer.reply().key, key("2001:db8::/32"));

    peer.send(&[nexthop(1, NexthopKind::Blackhole)]);
    let mut bytes = [0; 40];
    peer.stream.read_exact(&mut bytes).unwrap();
    assert_eq!(bytes.map(|it| format!("{it:02x}")).concat(), OFFLOADED);

    peer.send(&[route("203.0.113.128/25", by_id(1))]);
    assert_eq!(peer.reply().offload, Some(Offload::Failed));
    let replies = daemon.fpm_stats().replies;
    assert_eq!([replies["offloaded"], replies["failed"]], [2, 1]);
}

#[test]
fn a_connected_route_is_answered_though_its_next_hop_never_comes() {
    let (netns, daemon) = lone_daemon(REPLYING);
    let mut peer = Peer::connect(&netns, &daemon);
    netns.ip_batch("link add v0 type veth peer name v1\nlink set v0 up\nlink set v1 up");
    peer.send(&[route("2001:db8:1::/64", by_id(9))]);
    wait_until("it is held", || daemon.fpm_stats().held_routes == 1);
    netns.ip("address add 2001:db8:1::1/64 dev v0 nodad");
    let reply = peer.reply();
    assert_eq!(
        (reply.key, reply.offload),
        (key("2001:db8:1::/64"), Some(Offload::Done))
    );
}

#[test]
fn holdfast_rib_shows_what_forwards_and_what_was_refused() {
    let router = Network::new(1, None).router;
    let daemon = Holdfastd::builder().netns(&router);
    let daemon = daemon.config(&format!("{REPLYING}[limits]\nroutes = 100"));
    let daemon = daemon.start();
    let statics = "ip route 203.0.113.0/24 blackhole\nipv6 route 2001:db8:a::/48 blackhole";
    let rib = HoldfastRib::builder(&router).feeding(&daemon);
    let rib = rib.flags("--no-kernel").config(statics).start();
    let wait_for_mark = |ip: &str, prefix: &str, offloaded: bool| {
        wait_for(&format!("{prefix} is answered"), || {
            let route = rib.json(&format!("show {ip} route {prefix}"))[prefix][0].clone();
            (route["offloaded"] == offloaded)
                .then_some(())
                .ok_or(route.to_string())
        });
    };
    wait_for_mark("ip", "203.0.113.0/24", true);
    wait_for_mark("ipv6", "2001:db8:a::/48", true);

    let filler = (0..100).map(|n| format!("route add blackhole 192.0.2.{n}/32\n"));
    rib.batch(&filler.collect::<String>());
    wait_until("the limit is reached", || {
        daemon.fpm_stats().replies["failed"] > 0
    });
    rib.configure("ip route 198.51.100.0/24 blackhole");
    wait_for_mark("ip", "198.51.100.0/24", false);
}

/// Debian's zebra discards replies, so its stream is what is real here, and the count is ours.
#[test]
fn every_route_from_zebra_is_answered_whatever_its_kind_and_family() {
    let network = Network::new(2, None);
    let (router, host) = (&network.router, &network.hosts[1]);
    let server = holdfast_tests::FpmServer::new(router);
    let daemon = Holdfastd::builder().netns(router).config(REPLYING).start();
    let bgp = |me: u32, other: u32, peers: [IpAddr; 2], networks: [&str; 2]| {
        let families = ["ipv4", "ipv6"].into_iter().zip(peers).zip(networks);
        let family = |((family, peer), network)| {
            format!(
                "neighbor {peer} remote-as {other} \n neighbor {peer} timers connect 1
                 address-family {family} unicast \n neighbor {peer} activate \n {network} \n exit\n"
            )
        };
        let families: String = families.map(family).collect();
        format!(
            "router bgp {me} \n no bgp ebgp-requires-policy \n no bgp network import-check
             {families}"
        )
    };
    let families = holdfast_tests::lab::FAMILIES;
    let announced = ["network 203.0.113.0/25", "network 2001:db8:b::/48"];
    let _peer = Frr::builder(&host.netns)
        .daemon(
            "bgpd",
            &bgp(64501, 64500, families.map(|it| host.gateway(it)), announced),
        )
        .start();
    let statics = "ip route 192.0.2.0/24 198.18.0.2\nipv6 route 2001:db8:a::/48 2001:db8::2";
    let _frr = (Frr::builder(router).fpm(FpmMode::Nhg, server.address()))
        .daemon("staticd", statics)
        .daemon(
            "bgpd",
            &bgp(64500, 64501, families.map(|it| host.address(it)), ["", ""]),
        )
        .start();

    let (mut zebra, mut peer) = (server.accept(), Peer::connect(router, &daemon));
    let mut due = vec![
        (key("198.18.1.0/24"), Protocol::KERNEL),
        (key("2001:db8:1::/64"), Protocol::KERNEL),
        (key("192.0.2.0/24"), Protocol(196)),
        (key("2001:db8:a::/48"), Protocol(196)),
        (key("203.0.113.0/25"), Protocol::BGP),
        (key("2001:db8:b::/48"), Protocol::BGP),
    ];
    let mut unsent = due.clone();
    zebra.read_until("zebra has sent every route", |frame| {
        peer.send(&frame.messages);
        for message in &frame.messages {
            unsent.retain(|it| !matches!(message, Message::NewRoute(new) if new.key == it.0));
        }
        unsent.is_empty()
    });
    while !due.is_empty() {
        let reply = peer.reply();
        assert_eq!(reply.offload, Some(Offload::Done), "{reply:?}");
        due.retain(|&it| it != (reply.key, reply.protocol));
    }
}

#[test]
fn a_peer_that_stops_reading_costs_one_reply_a_route_and_later_gets_them_all() {
    const ROUTES: u32 = 20_000;
    const ROUNDS: u64 = 15;
    let netns = Netns::new("router");
    for buffers in ["net.ipv4.tcp_rmem", "net.ipv4.tcp_wmem"] {
        netns.sysctl(buffers, "4096 65536 65536");
    }
    let daemon = Holdfastd::builder().netns(&netns).config(REPLYING).start();
    let mut peer = Peer::connect(&netns, &daemon);
    let mut routes = blackholes(0..ROUTES);
    for round in 1..=ROUNDS {
        for message in &mut routes {
            if let Message::NewRoute(route) = message {
                route.protocol = Protocol(round as u8);
            }
        }
        peer.send(&routes);
    }
    wait_until("intake has gone on", || {
        daemon.fpm_stats().frames == ROUNDS * u64::from(ROUTES)
    });
    let waiting = daemon.fpm_stats().waiting_replies;
    assert!((1..=u64::from(ROUTES)).contains(&waiting), "{waiting}");

    let mut answered = std::collections::BTreeSet::new();
    while answered.len() < ROUTES as usize {
        let reply = peer.reply();
        answered.extend((reply.protocol == Protocol(ROUNDS as u8)).then_some(reply.key));
    }
}
