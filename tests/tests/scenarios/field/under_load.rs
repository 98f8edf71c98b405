//! No packet is lost while its route grows, or while other routes churn and are scraped.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use holdfast_fpm::*;
use holdfast_tests::lab::{Lab, Ports};
use holdfast_tests::packet::{Heard, Packet, Transport};
use holdfast_tests::{Tap, wait_until};

use crate::messages::{by_id, ecmp, group, key, nexthop, route};
use crate::probes::Injector;

/// Fewer than any ring holds, so that a busy machine delays packets and loses none.
const IN_FLIGHT: u64 = 128;

/// Keeps packets on their way from host 0 to host 1 while `change` runs `turns` times. Each must
/// arrive, and a window of them passes between any two turns.
fn without_loss(lab: &Lab, to: &[IpAddr], turns: u32, mut change: impl FnMut(u32) + Send) {
    let (injector, tap) = (
        Injector::new(lab, &lab.hosts[0]),
        Tap::open(&lab.hosts[1].netns, "eth0"),
    );
    let is_ours =
        |frame: &[u8]| Heard::in_frame(frame).is_some_and(|it| to.contains(&it.destination()));
    let arrived = AtomicU64::new(0);
    std::thread::scope(|scope| {
        let changes = scope.spawn(|| {
            for turn in 0..turns {
                let due = arrived.load(Relaxed) + IN_FLIGHT;
                change(turn);
                wait_until("packets arrive", || arrived.load(Relaxed) >= due);
            }
        });
        let mut sent = 0;
        while !changes.is_finished() || arrived.load(Relaxed) < sent {
            while !changes.is_finished() && sent < arrived.load(Relaxed) + IN_FLIGHT {
                let to = to[sent as usize % to.len()];
                let mut packet = Packet::udp(lab.hosts[0].address(Family::of(to)), to, 0);
                packet.transport = Transport::Udp(sent as u16);
                injector.tap.send(&packet.frame(injector.from, injector.to));
                sent += 1;
            }
            if arrived.load(Relaxed) < sent {
                tap.until(&format!("the rest of {sent} packets"), is_ours);
                arrived.fetch_add(1, Relaxed);
            }
        }
    });
}

#[test]
fn growing_from_128_to_129_paths_loses_nothing() {
    const TO: &str = "203.0.113.1/32";
    let lab = Lab::start(2, Ports::Xdp);
    let gateway = |n: u32| Ipv4Addr::new(198, 18, 1, 10 + n as u8);
    let addresses = (1..=129).map(|n| format!("address add {}/24 dev eth0\n", gateway(n)));
    lab.hosts[1].netns.ip_batch(&addresses.collect::<String>());
    let interface = lab.router.ifindex("eth1");
    let path = |n| Path::via(gateway(n).into(), interface);
    let members = |width| Vec::from_iter((1..=width).map(|id| (id, 1)));
    let mut fpm = lab.daemon.fpm();
    fpm.send(&Vec::from_iter(
        (1..=129).map(|n| nexthop(n, NexthopKind::Path(path(n)))),
    ));
    fpm.send(&[128, 129].map(|width| nexthop(1000 + width, group(&members(width), None))));
    fpm.send(&[route(TO, by_id(1128))]);

    without_loss(&lab, &[key(TO).destination.addr()], 200, |turn| {
        let (width, is_inline, replaces) = (129 - turn % 2, turn & 2 != 0, turn & 4 != 0);
        let target = match is_inline {
            true => Target::Paths((1..=width).map(|n| path(n).weighted(1)).collect()),
            false => by_id(1000 + width),
        };
        let update = [Message::DeleteRoute(key(TO)), route(TO, target)];
        fpm.send_frame(&update[usize::from(replaces)..]);
        assert_eq!(lab.paths(TO).len(), width as usize);
    });
    lab.daemon.stop();
}

#[test]
fn churn_and_scrapes_lose_nothing_on_untouched_prefixes() {
    let lab = Lab::start(3, Ports::Xdp);
    let untouched: [IpAddr; 2] = ["198.19.7.7", "2001:db8:f::707"].map(|it| it.parse().unwrap());
    let mut fpm = lab.daemon.fpm();
    fpm.send(&ecmp(&lab, untouched[0], 10, &[1]));
    let via = |host: usize, family| {
        let host = &lab.hosts[host];
        let path = Path::via(host.address(family), lab.router.ifindex(&host.port()));
        Target::Paths(vec![path.weighted(1)])
    };
    fpm.send(&[route("2001:db8:f::707/128", via(1, Family::Ipv6))]);

    // Their siblings and the prefixes that cover them, which share their nodes in the trie.
    let siblings = (0..4096).filter(|&n| n != 0x707).flat_map(|n| {
        [
            format!("198.19.{}.{}/32", n >> 8, n & 255),
            format!("2001:db8:f::{n:x}/128"),
        ]
    });
    let covering = (1..=16).flat_map(|shorter| {
        [
            format!("198.19.7.7/{}", 32 - shorter),
            format!("2001:db8:f::707/{}", 128 - 5 * shorter),
        ]
    });
    let churned: Vec<_> = siblings.chain(covering).map(|it| key(&it)).collect();
    let elsewhere = [Family::Ipv4, Family::Ipv6].map(|family| via(2, family));

    without_loss(&lab, &untouched, 24, |turn| {
        let update = |&key: &RouteKey| match (turn % 4, key.family()) {
            (0, family) => Message::NewRoute(Route::new(key, elsewhere[family as usize].clone())),
            (1, Family::Ipv4) => Message::NewRoute(Route::new(key, by_id(10))),
            (1 | 2, _) => Message::NewRoute(Route::new(key, Target::Discard(Discard::Blackhole))),
            _ => Message::DeleteRoute(key),
        };
        std::thread::scope(|scope| {
            scope.spawn(|| fpm.send(&Vec::from_iter(churned.iter().map(update))));
            assert!(lab.daemon.metrics().contains("holdfast_routes"));
            assert!(
                lab.daemon
                    .cli("route show table all")
                    .contains("198.19.7.7 ")
            );
        });
    });
    lab.daemon.stop();
}
