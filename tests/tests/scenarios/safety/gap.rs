//! What Linux, with its forwarding on, does with transit traffic between one daemon and the next.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use holdfast_fpm::{IfIndex, TableId};
use holdfast_tests::lab::{AnycastLab, FAMILIES, Lab, Network, Ports, Routing};
use holdfast_tests::made_up;
use holdfast_tests::packet::Packet;
use holdfast_tests::{DEADLINE, FpmMode, Holdfastd, Netns, Tap, Veth, wait_for, wait_until};
use nix::sys::signal::Signal;

use crate::probes::{OneWay, mac_of, ping_until, wait_for_echo};

const DROP: &str = "while-down = \"drop\"";
const ENDINGS: [Signal; 2] = [Signal::SIGTERM, Signal::SIGKILL];

fn lab_with_drop(ports: Ports) -> Lab {
    let lab = Network::new(2, Some(ports)).start(DROP);
    lab.router.set_forwarding(true);
    lab
}

fn ruleset(router: &Netns) -> String {
    router.exec("nft list ruleset").success()
}

/// What the interface's rule has counted, if it has one.
fn dropped_on(router: &Netns, interface: &str) -> Option<u64> {
    let rules = ruleset(router);
    let (_, rest) = rules.split_once(&format!("iifname \"{interface}\" counter packets "))?;
    rest.split(' ').next()?.parse().ok()
}

fn wait_for_transit(lab: &Lab) {
    for family in FAMILIES {
        wait_for_echo(&lab.hosts[0].netns, lab.hosts[1].address(family));
    }
}

/// Sends a packet of each family from host 0 to host 1, which the rule of `interface` must count.
fn assert_transit_is_dropped(lab: &Lab, interface: &str, far_end: &str) {
    let tap = Tap::open(&lab.hosts[0].netns, far_end);
    let (from, to) = (
        mac_of(&lab.hosts[0].netns, far_end),
        mac_of(&lab.router, interface),
    );
    for family in FAMILIES {
        let before = dropped_on(&lab.router, interface).expect("a rule");
        let packet = Packet::udp(
            lab.hosts[0].address(family),
            lab.hosts[1].address(family),
            1,
        );
        wait_until("the packet is dropped", || {
            tap.send(&packet.frame(from, to));
            dropped_on(&lab.router, interface) > Some(before)
        });
    }
    assert_eq!(lab.forwarded_by_linux(), [0, 0]);
}

#[test]
fn an_upgrade_breaks_none_of_a_thousand_connections() {
    const CONNECTIONS: usize = 1000;
    const SERVERS: u8 = 4;
    let mut lab = AnycastLab::with_holdfast_settings(SERVERS, Routing::Bgp, FpmMode::Nhg, DROP);
    let router = lab.holdfast().router.clone();
    router.set_forwarding(true);
    // The buckets then differ from those that a cold start would deal out.
    lab.announce(1..=SERVERS);
    lab.withdraw(2);
    lab.connections.open_up_to(CONNECTIONS);
    assert_eq!(
        router
            .ip("route show 203.0.113.1")
            .matches("nexthop")
            .count(),
        3
    );

    for signal in ENDINGS {
        let again = lab.holdfast().daemon.end_with(signal);
        let due = dropped_on(&router, "eth0").unwrap() + CONNECTIONS as u64;
        lab.connections.send_ahead();
        wait_until("the segments have met the gap", || {
            dropped_on(&router, "eth0") >= Some(due)
        });
        lab.holdfast_mut().daemon = again.start();
        for moment in ["across the gap", "after zebra's replay"] {
            let damage = lab.connections.probe(&lab.serving());
            assert_eq!(
                (damage.probed, damage.broken),
                (CONNECTIONS, 0),
                "{signal}, {moment}"
            );
            wait_until("zebra has refreshed every route", || {
                let daemon = &lab.holdfast().daemon;
                daemon.fpm_stats().peer.is_some() && daemon.status().routes.stale == 0
            });
        }
    }
    assert_eq!(lab.holdfast().forwarded_by_linux(), [0, 0]);
}

#[test]
fn no_packet_slips_through_at_an_exit_or_a_start() {
    let mut lab = lab_with_drop(Ports::Xdp);
    wait_for_transit(&lab);
    let [from, to] = [&lab.hosts[0], &lab.hosts[1]];
    let streams = FAMILIES.map(|it| OneWay::new(&from.netns, &to.netns, to.address(it)));
    let (start, is_done) = (Instant::now(), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) && start.elapsed() < DEADLINE {
                streams.iter().for_each(OneWay::send);
                thread::sleep(Duration::from_micros(100));
            }
        });
        for signal in ENDINGS {
            lab.daemon = lab.daemon.end_with(signal).start();
            wait_for_transit(&lab);
        }
        is_done.store(true, Relaxed);
    });
    assert_ne!(dropped_on(&lab.router, "eth0").unwrap(), 0);
    assert_eq!(lab.forwarded_by_linux(), [0, 0]);
}

#[test]
fn the_router_is_reached_in_the_gap_and_linux_forwards_after_a_start_without_drop() {
    let lab = lab_with_drop(Ports::Xdp);
    let again = lab.daemon.kill();
    assert_transit_is_dropped(&lab, "eth0", "eth0");

    lab.router.ip_batch(
        "address add 203.0.113.9/32 dev lo
         address add 2001:db8:ffff::9/128 dev lo
         address add fe80::9/64 dev eth0
         neighbour flush all",
    );
    let host = &lab.hosts[0].netns;
    host.ip("neighbour flush all");
    for own in [
        "198.18.1.1",
        "2001:db8::1",
        "203.0.113.9",
        "2001:db8:ffff::9",
        "fe80::9%eth0",
    ] {
        ping_until(host, own, " 1 received");
    }

    again.config("while-down = \"linux\"").start().stop();
    assert_eq!(ruleset(&lab.router), "");
    wait_for_transit(&lab);
    assert!(!lab.forwarded_by_linux().contains(&0));
}

cases!(the_interface_under_a_dpdk_port_forwards_nothing {
    af_packet: (Ports::DpdkAfPacket),
    af_xdp: (Ports::DpdkAfXdp),
});
fn the_interface_under_a_dpdk_port_forwards_nothing(ports: Ports) {
    let lab = lab_with_drop(ports);
    wait_for_transit(&lab);
    let _ = lab.daemon.kill();
    lab.router.ip_batch(
        "route add default dev wire1
         route add ::/0 dev wire1",
    );
    assert_transit_is_dropped(&lab, "wire0", "eth0");
}

/// A veth stands in for the sub-interface, and the VRF is made up.
#[test]
fn the_rules_follow_vlans_and_vrfs_and_outlast_a_flush() {
    let lab = lab_with_drop(Ports::Xdp);
    Veth::new(&lab.router, "eth0.7", &lab.hosts[0].netns, "vlan7").create();
    let (vlan, vrf) = (lab.router.ifindex("eth0.7"), IfIndex(900));
    let wait_for_rules = || {
        wait_for("the VLAN and the VRF's port have their rules", || {
            // Any real news of the veths would undo what is made up.
            let events = [
                made_up::vlan(&lab.router, vlan, "eth0", 7),
                made_up::vrf(vrf, TableId(10)),
                made_up::enslaved(&lab.router, "eth1", vrf),
            ];
            made_up::announce(&lab.router, events);
            let rules = ruleset(&lab.router);
            let has_both =
                rules.contains("iifname \"eth0.7\"") && rules.contains("sdifname \"eth1\"");
            has_both.then_some(()).ok_or(rules)
        });
    };
    wait_for_rules();
    lab.router.exec("nft flush ruleset").success();
    wait_until("the table is back", || {
        dropped_on(&lab.router, "eth0").is_some()
    });
    wait_for_rules();
    let _ = lab.daemon.kill();
    assert_eq!(dropped_on(&lab.router, "eth1"), None);
    assert_transit_is_dropped(&lab, "eth0.7", "vlan7");
}

#[test]
fn a_start_removes_the_rules_of_its_former_ports_and_not_another_daemons() {
    let network = Network::new(3, Some(Ports::Xdp));
    let with_ports = |ports| format!("{DROP}\nports = {ports}");
    let start = |ports| {
        Holdfastd::builder()
            .netns(&network.router)
            .config(&with_ports(ports))
            .start()
    };
    let (first, _second) = (start("['eth0', 'eth1']"), start("['eth2']"));
    let guarded = || ["eth0", "eth1", "eth2"].map(|it| dropped_on(&network.router, it).is_some());
    assert_eq!(guarded(), [true, true, true]);
    let first = first.kill().config(&with_ports("['eth0']")).start();
    assert_eq!(guarded(), [true, false, true]);
    let _first = first.kill().config("").start();
    assert_eq!(guarded(), [false, false, true]);
}
