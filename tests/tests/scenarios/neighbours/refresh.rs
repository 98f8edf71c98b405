//! Linux's neighbour entries stay true under traffic that Linux never sees.

use holdfast_fpm::Family;
use holdfast_tests::lab::{FAMILIES, Lab, Ports};
use holdfast_tests::packet::Heard;
use holdfast_tests::{Tap, wait_until};

use crate::probes::{OneWay, mac_of};

const ARP_REQUEST: [u8; 10] = [8, 6, 0, 1, 8, 0, 6, 4, 0, 1];
const NEIGHBOUR_SOLICITATION: (u8, u8) = (135, 0);

/// Entries age in a second. Host 1 never asks for the router, which would refresh them.
fn lab_with_short_timers(ports: Ports) -> (Lab, [OneWay; 2]) {
    let lab = Lab::start(2, ports);
    let timers = [
        ("base_reachable_time_ms", "500"),
        ("delay_first_probe_time", "0"),
        ("retrans_time_ms", "300"),
    ];
    for (timer, value) in timers {
        for family in ["ipv4", "ipv6"] {
            (lab.router).sysctl(&format!("net.{family}.neigh.eth1.{timer}"), value);
        }
    }
    pin_the_router(&lab);
    let (client, server) = (&lab.hosts[0], &lab.hosts[1]);
    let flows = FAMILIES.map(|it| OneWay::new(&client.netns, &server.netns, server.address(it)));
    flows.iter().for_each(OneWay::deliver_one);
    (lab, flows)
}

fn pin_the_router(lab: &Lab) {
    let port = &lab.router.ip_json("address show dev eth1")[0];
    for address in port["addr_info"].as_array().unwrap() {
        let (address, mac) = (address["local"].as_str(), port["address"].as_str());
        let (address, mac) = (address.unwrap(), mac.unwrap());
        (lab.hosts[1].netns).ip(&format!("neigh replace {address} lladdr {mac} dev eth0"));
    }
}

on_both_port_kinds!(entries_in_use_are_probed_and_lose_nothing);
fn entries_in_use_are_probed_and_lose_nothing(ports: Ports) {
    let (lab, flows) = lab_with_short_timers(ports);
    let server = &lab.hosts[1];
    let (tap, mac) = (
        Tap::open(&server.netns, "eth0"),
        mac_of(&server.netns, "eth0"),
    );
    let (mut requests, mut solicitations) = (0, 0);
    wait_until("Linux has confirmed each entry twice", || {
        flows.iter().for_each(OneWay::deliver_one);
        // A probe is unicast. An entry that had been lost would be asked for by broadcast.
        for frame in tap.arrived().iter().filter(|it| it.starts_with(&mac)) {
            requests += u32::from(frame[12..].starts_with(&ARP_REQUEST));
            solicitations += u32::from(Heard::in_frame(frame).is_some_and(|it| {
                it.icmp() == Some(NEIGHBOUR_SOLICITATION)
                    && it.destination() == server.address(Family::Ipv6)
            }));
        }
        requests >= 2 && solicitations >= 2
    });
    lab.assert_linux_forwarded_nothing();
    lab.daemon.stop();
}

on_both_port_kinds!(an_unannounced_new_mac_is_found);
fn an_unannounced_new_mac_is_found(ports: Ports) {
    const NEW_MAC: &str = "02:00:00:00:01:99";
    let (lab, flows) = lab_with_short_timers(ports);
    let server = &lab.hosts[1];
    server.netns.ip(&format!("link set eth0 address {NEW_MAC}"));
    wait_until("both entries have the new MAC", || {
        flows.iter().for_each(OneWay::send);
        FAMILIES.into_iter().all(|family| {
            let entry = lab
                .daemon
                .cli(&format!("neigh show {}", server.address(family)));
            entry.contains(NEW_MAC)
        })
    });
    for family in FAMILIES {
        OneWay::new(&lab.hosts[0].netns, &server.netns, server.address(family)).keep_trying();
    }
    lab.daemon.stop();
}
