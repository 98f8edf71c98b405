//! `pbr-map`s steer real packets. Hosts 1 and 2 both have the service's addresses, and the main
//! table leads to host 1.

use std::net::{IpAddr, SocketAddr, UdpSocket};

use holdfast_fpm::Family;
use holdfast_tests::lab::{FAMILIES, Host, Lab, Network, Ports};
use holdfast_tests::{HoldfastRib, wait_for, wait_until};
use nix::sys::signal::Signal;
use socket2::SockRef;

const SERVICE: [&str; 2] = ["203.0.113.9", "2001:db8:ff::9"];
const BASE: &str = "
ip route 203.0.113.0/24 198.18.1.2
ipv6 route 2001:db8:ff::/48 2001:db8:1::2
ip route 203.0.113.0/24 198.18.2.2 table 50
ipv6 route 2001:db8:ff::/48 2001:db8:2::2 table 50
vrf blue
 table 50
exit-vrf
nexthop-group SIX
 nexthop 2001:db8:2::2
interface eth0
 pbr-policy MAP
exit
";
const BY_PORT: &str = "pbr-map MAP seq 10\n match dst-port 7001\n set nexthop 198.18.2.2\n";

#[derive(Clone, Copy, Debug)]
struct Probe {
    family: Family,
    source_port: u16,
    port: u16,
    dscp: u32,
}

const PLAIN: Probe = Probe {
    family: Family::Ipv4,
    source_port: 6000,
    port: 7000,
    dscp: 0,
};
const PLAIN6: Probe = Probe {
    family: Family::Ipv6,
    ..PLAIN
};
const TO_7001: Probe = Probe {
    port: 7001,
    ..PLAIN
};

fn service(family: Family) -> IpAddr {
    SERVICE[family as usize].parse().unwrap()
}

fn start() -> Lab {
    let lab = Network::new(3, Some(Ports::Xdp)).start("");
    for host in &lab.hosts[1..] {
        host.netns.ip("address add dev lo 203.0.113.9");
        host.netns.ip("address add dev lo 2001:db8:ff::9 nodad");
    }
    lab
}

#[track_caller]
fn expect(hosts: &[Host], probe: Probe, host: usize) {
    let to = SocketAddr::new(service(probe.family), probe.port);
    let from = SocketAddr::new(hosts[0].address(probe.family), probe.source_port);
    // Another test's child holds the last probe's sockets between its fork and its exec.
    let bind = |host: &Host, address| {
        wait_for("the probe's port is free", || {
            let bound = host.netns.enter(|| UdpSocket::bind(address));
            bound.map_err(|error| error.to_string())
        })
    };
    let receiver = bind(&hosts[host], to);
    receiver.set_nonblocking(true).unwrap();
    let sender = bind(&hosts[0], from);
    match probe.family {
        Family::Ipv4 => SockRef::from(&sender).set_tos_v4(probe.dscp << 2).unwrap(),
        Family::Ipv6 => SockRef::from(&sender)
            .set_tclass_v6(probe.dscp << 2)
            .unwrap(),
    }
    wait_until(&format!("{probe:?} reaches host {host}"), || {
        sender.send_to(b"probe", to).unwrap();
        receiver.recv(&mut [0; 8]).is_ok()
    });
}

#[test]
fn each_match_and_action_steers_only_its_packets() {
    let lab = start();
    let rib = HoldfastRib::builder(&lab.router).feeding(&lab.daemon);
    let rib = rib.config(BASE).start();
    let hosts = &lab.hosts;
    let from_6001 = Probe {
        source_port: 6001,
        ..PLAIN6
    };
    let marked = |probe| Probe { dscp: 10, ..probe };
    for (lines, steered, spared) in [
        (
            "match src-ip 198.18.0.2/32\nset nexthop 198.18.2.2",
            PLAIN,
            PLAIN6,
        ),
        (
            "match dst-ip 2001:db8:ff::/64\nset nexthop-group SIX",
            PLAIN6,
            PLAIN,
        ),
        ("match dst-port 7001\nset table 50", TO_7001, PLAIN),
        ("match src-port 6001\nset vrf blue", from_6001, PLAIN6),
        ("match dscp af11\nset table 50", marked(PLAIN), PLAIN),
        ("match dscp 10\nset vrf blue", marked(PLAIN6), PLAIN6),
        (
            "match ip-protocol udp\nset nexthop 198.18.2.2 eth2",
            PLAIN,
            PLAIN6,
        ),
    ] {
        rib.configure(&format!("pbr-map MAP seq 10\n{lines}"));
        expect(hosts, steered, 2);
        expect(hosts, spared, 1);
        rib.configure("no pbr-map MAP");
        expect(hosts, steered, 1);
    }

    rib.configure("pbr-map MAP seq 10\nmatch ip-protocol udp\nset table 50");
    rib.configure("pbr-map MAP seq 5\nmatch dst-port 7001\nset vrf unchanged");
    expect(hosts, PLAIN, 2);
    expect(hosts, TO_7001, 1);
    for (line, host) in [
        ("match ip-protocol tcp", 1),
        ("match ip-protocol udp", 2),
        ("set nexthop 192.0.2.77", 1),
    ] {
        rib.configure(&format!("pbr-map MAP seq 10 {line}"));
        expect(hosts, PLAIN, host);
    }
    let reason = || rib.json("show pbr map")[0]["policies"][1]["installedReason"].clone();
    assert_eq!(reason(), "Invalid NH");
    rib.configure("ip route 192.0.2.0/24 198.18.2.2");
    expect(hosts, PLAIN, 2);
    assert_eq!(reason(), "Valid");
    rib.configure("interface eth0 no pbr-policy");
    for family in FAMILIES {
        expect(hosts, Probe { family, ..PLAIN }, 1);
    }
    assert!(!rib.process().log().contains("would not"));
    rib.stop();
}

#[test]
fn rules_outlast_either_daemon_and_leave_linux_with_the_rib() {
    let lab = start();
    let (hosts, router) = (&lab.hosts, &lab.router);
    let rules_become = |priorities: &[&str]| {
        wait_for("Linux has just these rules", || {
            let rules = router.ip("rule show iif eth0");
            let found = rules.lines().filter_map(|line| line.split(':').next());
            found
                .eq(priorities.iter().copied())
                .then_some(())
                .ok_or(rules)
        })
    };
    let dropped = "pbr-map MAP seq 20\n match dscp ef\n match src-port 9\n set table 50\n";
    let rib = HoldfastRib::builder(router).feeding(&lab.daemon);
    let rib = rib.config(&format!("{BASE}{BY_PORT}{dropped}")).start();
    expect(hosts, TO_7001, 2);
    rules_become(&["309", "319"]);

    let again = lab.daemon.end_with(Signal::SIGTERM);
    router.set_forwarding(true);
    expect(hosts, TO_7001, 2);
    expect(hosts, PLAIN, 1);
    router.set_forwarding(false);
    let daemon = again.start();
    expect(hosts, TO_7001, 2);
    assert!(!daemon.process().log().contains("ip rule"));

    let again = rib.kill();
    expect(hosts, TO_7001, 2);
    let changed = BY_PORT.replace("7001", "7000");
    let rib = again.config(&format!("{BASE}{changed}")).start();
    expect(hosts, PLAIN, 2);
    expect(hosts, TO_7001, 1);
    rules_become(&["309"]);
    assert!(router.ip("rule show iif eth0").contains("dport 7000"));
    assert!(!rib.process().log().contains("would not"));
    rib.stop();
    rules_become(&[]);
}
