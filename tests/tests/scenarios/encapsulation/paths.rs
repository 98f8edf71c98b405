//! Three routers carry TCP over labels and over segments. The middle one has no route to a host.

use std::net::Ipv6Addr;

use holdfast_fpm::*;
use holdfast_tests::lab::Ports;
use nix::sys::signal::Signal;

use super::chain::{Chain, Side::*};
use crate::messages::route;
use crate::probes::ping_until;

const CLIENTS: [&str; 2] = ["198.18.0.0/24", "2001:db8::/64"];
const SERVERS: [&str; 2] = ["198.18.3.0/24", "2001:db8:3::/64"];

fn with(encap: Option<Encap>, mut path: Path) -> Vec<WeightedPath> {
    path.encap = encap;
    vec![path.weighted(1)]
}

on_both_port_kinds!(over_mpls);
fn over_mpls(ports: Ports) {
    let mut chain = Chain::start(ports);
    let labelled = |labels: &[u32], node, side| {
        let (labels, ttl) = (labels.to_vec(), None);
        with(
            (!labels.is_empty()).then_some(Encap::Mpls { labels, ttl }),
            chain.path(node, side, Family::Ipv4),
        )
    };
    let switch = |label, paths| Message::NewLabelRoute(LabelRoute::new(Label(label), paths));
    // Eastwards the last router pops an explicit null and a service label. Westwards the middle
    // one pops the only label.
    let pushes = |prefixes: [&str; 2], paths: Vec<_>| {
        prefixes.map(|to| route(to, Target::Paths(paths.clone())))
    };
    chain.daemons[0]
        .fpm()
        .send(&pushes(SERVERS, labelled(&[100, 500], 1, East)));
    chain.daemons[1].fpm().send(&[
        switch(100, labelled(&[0], 2, East)),
        switch(200, labelled(&[], 2, West)),
    ]);
    let mut last = Vec::from(pushes(CLIENTS, labelled(&[200], 3, West)));
    last.push(switch(500, with(None, Path::direct(IfIndex(1)))));
    chain.daemons[2].fpm().send(&last);

    // The last router's error goes back under a label.
    ping_until(&chain.nodes[0], "198.18.3.9", "Unreachable");
    chain.carry_tcp();
    chain.carry_fragments();
    let shown = chain.daemons[1].cli("-M route show");
    assert_eq!(
        Vec::from_iter(shown.lines().map(str::trim_end)),
        [
            "100 as to 0 via inet 198.18.2.2 dev east proto zebra",
            "200 via inet 198.18.1.1 dev west proto zebra"
        ]
    );
    if ports == Ports::Xdp {
        chain.daemons[1] = chain.daemons[1].end_with(Signal::SIGTERM).start();
        ping_until(&chain.nodes[0], "2001:db8:3::2", " 1 received");
    }
}

on_both_port_kinds!(over_srv6);
fn over_srv6(ports: Ports) {
    let chain = Chain::start(ports);
    let to = |prefix, node, side| {
        route(
            prefix,
            Target::Paths(with(None, chain.path(node, side, Family::Ipv6))),
        )
    };
    let unattached = |encap| Target::Paths(with(Some(encap), Path::direct(IfIndex(1))));
    let steer = |prefixes: [&str; 2], mode, segments: &[&str]| {
        let segments: Vec<Ipv6Addr> = segments.iter().map(|it| it.parse().unwrap()).collect();
        let target = unattached(Encap::Seg6 { mode, segments });
        Vec::from(prefixes.map(|prefix| route(prefix, target.clone())))
    };
    let bind = |prefix, behaviour, micro_sid| {
        let mut endpoint = Endpoint::new(behaviour);
        endpoint.micro_sid = micro_sid;
        route(prefix, unattached(endpoint.encap()))
    };
    let (into_main, micro) = (Behaviour::EndDt46(TableId::MAIN), Some(MicroSid::default()));
    // Eastwards with a routing header, and westwards with micro-SIDs and none.
    let mut first = steer(SERVERS, 1, &["2001:db8:f2::e", "2001:db8:f3::d"]);
    first.extend([
        to("2001:db8:f2::/48", 1, East),
        bind("2001:db8:a1:d::/64", into_main, None),
    ]);
    let onwards = Behaviour::EndX("2001:db8:2::2".parse().unwrap(), None);
    let middle = [
        bind("2001:db8:f2::e/128", onwards, None),
        bind("2001:db8:a2::/48", Behaviour::End, micro),
        to("2001:db8:a1::/48", 2, West),
    ];
    let mut last = steer(CLIENTS, 3, &["2001:db8:a2:a1:d::"]);
    last.extend([
        to("2001:db8:a2::/48", 3, West),
        bind("2001:db8:f3::d/128", into_main, None),
    ]);
    for (daemon, messages) in chain.daemons.iter().zip([&first[..], &middle, &last]) {
        daemon.fpm().send(messages);
    }
    chain.carry_tcp();
    chain.carry_fragments();
}
