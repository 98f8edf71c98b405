//! Probes find a server that dies with its link up, and never one that lives.

use std::net::IpAddr;
use std::thread::sleep;
use std::time::{Duration, Instant};

use holdfast_api::{BucketFilter, TableSelector, record};
use holdfast_fpm::{Family, IfIndex, Message, Path, Target};
use holdfast_tests::lab::{FAMILIES, Lab, Network, Ports};
use holdfast_tests::{Tap, Veth, made_up, wait_until};
use nix::sys::signal::Signal;

use crate::messages::{key, route};

const SERVICES: [&str; 3] = ["203.0.113.1/32", "2001:db8:ff::1/128", "203.0.113.2/32"];
const LINK_LOCAL: &str = "fe80::2";
/// Twice the probes that fail a member.
const MANY_PROBES: u64 = 10;

/// Linux would take an hour to doubt a neighbour, so only probes can find a dead one.
fn start(ports: Ports, config: &str) -> Lab {
    let lab = Network::new(3, Some(ports)).start(config);
    for (host, family) in [1, 2]
        .into_iter()
        .flat_map(|it| [(it, "ipv4"), (it, "ipv6")])
    {
        let timer = format!("net.{family}.neigh.eth{host}.base_reachable_time_ms");
        lab.router.sysctl(&timer, "3600000");
    }
    lab
}

fn service(prefix: &str, gateways: impl IntoIterator<Item = (IpAddr, IfIndex)>) -> Message {
    let paths = gateways
        .into_iter()
        .map(|it| Path::via(it.0, it.1).weighted(1));
    route(prefix, Target::Paths(paths.collect()))
}

fn revive(lab: &Lab, host: usize) {
    lab.hosts[host].set_link(true);
    (lab.hosts[host].netns).ip(&format!("address replace {LINK_LOCAL}/64 dev eth0 nodad"));
}

/// Three services on hosts 1 and 2: by IPv4, by IPv6, and by link-local gateways.
fn add_services(lab: &Lab) {
    let mut routes = Vec::new();
    [1, 2].into_iter().for_each(|host| revive(lab, host));
    for (at, prefix) in SERVICES.into_iter().enumerate() {
        let gateways = lab.hosts[1..].iter().map(|host| {
            let gateway = FAMILIES.get(at).map(|&it| host.address(it));
            let (gateway, port) = (gateway.unwrap_or(LINK_LOCAL.parse().unwrap()), host.port());
            wait_until("Linux has resolved the gateway", || {
                lab.router
                    .ip(&format!("neigh replace {gateway} dev {port} use"));
                (lab.router.ip(&format!("neigh show {gateway} dev {port}"))).contains("REACHABLE")
            });
            (gateway, lab.router.ifindex(&port))
        });
        routes.push(service(prefix, gateways));
    }
    lab.daemon.fpm().send(&routes);
}

fn buckets_on(lab: &Lab, prefix: &str, dev: &str) -> usize {
    let of = record!(TableSelector {
        route: Some(key(prefix))
    });
    let dev = Some(dev.into());
    lab.daemon.buckets(record!(BucketFilter { of, dev })).len()
}

fn count(lab: &Lab, name: &str) -> u64 {
    lab.daemon.status().probes[name]
}

fn wait_for_probes(lab: &Lab, more: u64) {
    let due = count(lab, "sent") + more;
    wait_until("the probes are sent", || count(lab, "sent") >= due);
}

fn wait_for_silent(lab: &Lab, gateways: u64) {
    let began = Instant::now();
    wait_until(&format!("{gateways} gateways are silent"), || {
        lab.daemon.status().silent_gateways == gateways
    });
    println!("{gateways} silent after {:.2?}", began.elapsed());
}

fn wait_for_host_2(lab: &Lab, buckets: usize) {
    wait_until(
        &format!("host 2 has {buckets} buckets of each service"),
        || {
            SERVICES
                .iter()
                .all(|it| buckets_on(lab, it, "eth2") == buckets)
        },
    );
}

on_both_port_kinds!(a_silent_server_loses_its_buckets_until_it_answers);
fn a_silent_server_loses_its_buckets_until_it_answers(ports: Ports) {
    let lab = start(ports, "");
    add_services(&lab);
    wait_for_probes(&lab, 12);

    // The daemon's own stall is nobody's failure.
    lab.daemon.process().signal(Signal::SIGSTOP);
    sleep(Duration::from_secs(3));
    lab.daemon.process().signal(Signal::SIGCONT);
    wait_for_probes(&lab, 12);
    assert_eq!(count(&lab, "members_failed"), 0);

    lab.hosts[2].netns.ip("address flush dev eth0");
    wait_for_silent(&lab, 3);
    wait_for_host_2(&lab, 0);
    let log = lab.daemon.process().log();
    assert!(
        log.contains("member via fe80::2 dev eth2 has failed"),
        "{log}"
    );
    let failed = "holdfast_probe_events_total{event=\"members_failed\"} 3";
    assert!(lab.daemon.metrics().contains(failed));

    // It comes back as another machine, and does not say so.
    lab.hosts[2]
        .netns
        .ip("link set eth0 address 02:00:00:00:02:99");
    revive(&lab, 2);
    wait_for_silent(&lab, 0);
    wait_for_host_2(&lab, 256);
    wait_until("Linux has the new MAC", || {
        lab.router
            .ip("neigh show dev eth2")
            .matches("02:00:00:00:02:99")
            .count()
            >= 3
    });
    assert_eq!(
        ["members_failed", "members_returned"].map(|it| count(&lab, it)),
        [3, 3]
    );
    lab.daemon.stop();
}

#[test]
fn the_rate_bounds_probing_and_zero_stops_it() {
    let lab = start(Ports::Xdp, "probe-rate = 0");
    add_services(&lab);
    lab.hosts[2].netns.ip("address flush dev eth0");
    sleep(Duration::from_secs(3));
    assert_eq!(count(&lab, "sent"), 0);
    wait_for_host_2(&lab, 256);

    let began = Instant::now();
    assert!(lab.daemon.reload("probe-rate = 6"));
    wait_for_silent(&lab, 3);
    let status = lab.daemon.status();
    assert!(status.probes["sent"] as f64 <= 6.0 * began.elapsed().as_secs_f64());
    assert_eq!(
        (status.probed_gateways, status.probe_detection_time),
        (6, 6.0)
    );
    wait_for_host_2(&lab, 0);

    assert!(lab.daemon.reload("probe-rate = 0"));
    wait_for_host_2(&lab, 256);
    assert_eq!(lab.daemon.status().probed_gateways, 0);
    lab.daemon.stop();
}

#[test]
fn static_and_noarp_neighbours_stay_and_other_routes_are_not_probed() {
    let lab = start(Ports::Xdp, "");
    lab.router.ip("link set eth2 arp off");
    let gateway = |host: usize, last, state: &str| {
        let host = &lab.hosts[host];
        let (address, port) = (host.address_on_link(Family::Ipv4, last), host.port());
        let entry = format!("{address} dev {port} lladdr 02:00:00:00:00:09 nud {state}");
        lab.router.ip(&format!("neigh replace {entry}"));
        (address, lab.router.ifindex(&port))
    };
    lab.daemon.fpm().send(&[
        service(
            SERVICES[0],
            [gateway(1, 9, "permanent"), gateway(2, 9, "reachable")],
        ),
        service(SERVICES[2], [gateway(1, 10, "reachable")]),
        service(
            "192.0.2.0/24",
            [gateway(1, 11, "reachable"), gateway(1, 12, "reachable")],
        ),
    ]);
    wait_for_probes(&lab, MANY_PROBES);
    let status = lab.daemon.status();
    assert_eq!(
        (status.probed_gateways, status.probes["members_failed"]),
        (2, 0)
    );
    lab.daemon.stop();
}

/// The test plays a server on a VLAN, for which a veth stands in, and chooses what to answer.
#[test]
fn neither_lost_probes_nor_a_flooded_port_fail_a_member() {
    const MAC: [u8; 6] = [2, 0, 0, 0, 20, 2];
    let (lab, [router, server]) = (start(Ports::Xdp, ""), [1, 2].map(|it| [198, 19, 20, it]));
    let host = &lab.hosts[1];
    Veth::new(&lab.router, "eth1.20", &host.netns, "vlan20").create();
    let (vlan, router_mac) = (lab.router.ifindex("eth1.20"), lab.router.mac("eth1.20"));
    let [on_vlan, on_port] = ["vlan20", "eth0"].map(|it| Tap::open(&host.netns, it));
    made_up::announce(
        &lab.router,
        [
            made_up::vlan(&lab.router, vlan, "eth1", 20),
            made_up::address(vlan, router.into()),
            made_up::neighbour(vlan, server.into(), MAC),
        ],
    );
    let other = (
        lab.hosts[2].address(Family::Ipv4),
        lab.router.ifindex("eth2"),
    );
    (lab.daemon.fpm()).send(&[service(SERVICES[0], [(server.into(), vlan), other])]);

    let next_probe = || on_vlan.until("a probe", |it| it[12..14] == [8, 6] && it[38..42] == server);
    let reply = [8, 6, 0, 1, 8, 0, 6, 4, 0, 2];
    let reply = [
        &router_mac[..],
        &MAC,
        &reply,
        &MAC,
        &server,
        &router_mac,
        &router,
    ]
    .concat();
    for turn in 0..MANY_PROBES {
        next_probe();
        if turn % 3 == 0 {
            on_vlan.send(&reply);
        }
    }
    // Linux counts a frame of an experimental protocol as it counts one that it has no room for.
    let junk = [&lab.router.mac("eth1")[..], &MAC, &[0x88, 0xb5], &[0; 46]].concat();
    for _ in 0..MANY_PROBES {
        next_probe();
        (0..200).for_each(|_| on_port.send(&junk));
    }
    assert_eq!(count(&lab, "members_failed"), 0);
    assert!(count(&lab, "inconclusive") > 0);

    wait_until("it fails once the flood is over", || {
        buckets_on(&lab, SERVICES[0], "eth1.20") == 0
    });
    lab.daemon.stop();
}
