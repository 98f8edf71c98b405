//! ICMP errors are limited for each host and in all, and what is held back is counted.

use std::net::IpAddr;
use std::time::Instant;

use holdfast_tests::lab::{FAMILIES, Lab, Network, Ports};
use holdfast_tests::packet::{Heard, Packet};
use holdfast_tests::wait_for;

use crate::probes::{Injector, wait_for_echo};

const RATE: u64 = 100;
const RATE_PER_HOST: u64 = 10;
const PROVOCATIONS: u64 = 1000;
const SOURCES: std::ops::Range<u8> = 100..200;

on_both_port_kinds!(errors_keep_to_their_rates);
fn errors_keep_to_their_rates(ports: Ports) {
    for family in FAMILIES {
        let config = format!("[icmp]\nrate = {RATE}\nrate-per-host = {RATE_PER_HOST}");
        let lab = Network::new(2, Some(ports)).start(&config);
        let (client, target) = (&lab.hosts[0], lab.hosts[1].address(family));
        lab.router.ip("link set eth1 mtu 1300");
        let sources: Vec<_> = SOURCES
            .map(|it| client.address_on_link(family, it))
            .collect();
        let neighbour = |it| format!("neigh add {it} lladdr 02:00:00:00:00:09 dev eth0\n");
        lab.router
            .ip_batch(&sources.iter().map(neighbour).collect::<String>());
        wait_for_echo(&client.netns, target);

        let injector = Injector::new(&lab, client);
        let expiring = |source| Packet {
            ttl: 1,
            ..Packet::udp(source, target, 1)
        };
        let answered = |packet: Packet| {
            let source = packet.source;
            injector.send_all([packet]);
            injector
                .tap
                .until("an error", |frame| is_error_for(&[source], frame));
        };

        assert_limited(&lab, &injector, &sources[..1], RATE_PER_HOST, expiring);
        // One host has not used up the others' share.
        answered(expiring(sources[1]));
        assert_limited(&lab, &injector, &sources, RATE, expiring);
        // Nor have they all stopped path MTU discovery.
        answered(Packet {
            length: 1500,
            dont_fragment: true,
            ..Packet::udp(sources[0], target, 2)
        });
        lab.daemon.stop();
    }
}

fn is_error_for(sources: &[IpAddr], frame: &[u8]) -> bool {
    Heard::in_frame(frame)
        .is_some_and(|it| it.quoted().is_some() && sources.contains(&it.destination()))
}

fn assert_limited(
    lab: &Lab,
    injector: &Injector,
    sources: &[IpAddr],
    rate: u64,
    provoke: impl Fn(IpAddr) -> Packet,
) {
    let held_back = || lab.daemon.status().slow_path["icmp_limited"];
    let (start, before) = (Instant::now(), held_back());
    let senders = sources.iter().copied().cycle().take(PROVOCATIONS as usize);
    injector.send_all(senders.map(provoke));
    let mut errors = 0;
    wait_for("each packet is answered or counted", || {
        let frames = injector.tap.arrived();
        errors += frames.iter().filter(|it| is_error_for(sources, it)).count() as u64;
        let limited = held_back() - before;
        let seen = format!("{errors} errors, {limited} held back");
        (errors + limited == PROVOCATIONS).then_some(()).ok_or(seen)
    });
    // A second's worth may come at once. A slow machine only raises the allowance.
    let allowed = rate as f64 * (1.0 + start.elapsed().as_secs_f64());
    assert!(
        errors > 0 && errors as f64 <= allowed,
        "{errors} errors of {allowed}"
    );
}
