//! Ports in different tables stay apart, unless a route leaks.
//!
//! Hosts 0 and 1 are in the red table, and hosts 2 and 3 in the blue one.

use std::net::IpAddr;

use holdfast_fpm::{IfIndex, Message, Path, Route, RouteKey, TableId, Target};
use holdfast_tests::lab::{FAMILIES, Lab, Network, Ports};
use holdfast_tests::made_up;

use crate::forwarding::far_address;
use crate::probes::{OneWay, ping_until, route_via, wait_for_echo};

const RED: TableId = TableId(10);
const BLUE: TableId = TableId(5000);
const RED_DEVICE: IfIndex = IfIndex(100);
const BLUE_DEVICE: IfIndex = IfIndex(101);
const NO_ROUTE: [&str; 2] = ["Net Unreachable", "No route"];

on_both_port_kinds!(tables_come_from_the_configuration);
fn tables_come_from_the_configuration(ports: Ports) {
    let config = format!("[tables]\neth0 = {RED}\neth1 = {RED}\neth2 = {BLUE}\neth3 = {BLUE}");
    let lab = Network::new(4, Some(ports)).start(&config);
    stay_apart_until_a_route_leaks(&lab, |address| route_via(&lab, RED, address, &lab.hosts[3]));
    lab.daemon.stop();
}

on_both_port_kinds!(tables_come_from_vrf_devices);
fn tables_come_from_vrf_devices(ports: Ports) {
    let lab = Lab::start(4, ports);
    // After this Linux has nothing more to say of the links, which would undo what is made up.
    for host in &lab.hosts[1..] {
        wait_for_echo(&lab.hosts[0].netns, host.address(FAMILIES[0]));
    }
    let devices = [
        made_up::vrf(RED_DEVICE, RED),
        made_up::vrf(BLUE_DEVICE, BLUE),
    ];
    let masters = [RED_DEVICE, RED_DEVICE, BLUE_DEVICE, BLUE_DEVICE];
    let members = lab.hosts.iter().zip(masters);
    let members = members.map(|(host, vrf)| made_up::enslaved(&lab.router, &host.port(), vrf));
    made_up::announce(&lab.router, devices.into_iter().chain(members));

    stay_apart_until_a_route_leaks(&lab, |address| {
        let path = Path::direct(BLUE_DEVICE).weighted(1);
        Route::new(
            RouteKey::new(RED, address.into()),
            Target::Paths(vec![path]),
        )
    });
    lab.daemon.stop();
}

/// `leak` gives the red table a route to an address of host 3.
fn stay_apart_until_a_route_leaks(lab: &Lab, leak: impl Fn(IpAddr) -> Route) {
    let [red_client, red_server, blue_client, blue_server] = &lab.hosts[..] else {
        unreachable!()
    };
    let mut fpm = lab.daemon.fpm();
    for (family, no_route) in FAMILIES.into_iter().zip(NO_ROUTE) {
        // The error itself is routed in the client's table.
        ping_until(
            &red_client.netns,
            &blue_server.address(family).to_string(),
            no_route,
        );
        ping_until(
            &blue_client.netns,
            &red_server.address(family).to_string(),
            no_route,
        );

        let shared = far_address(family);
        let sides = [
            (RED, red_client, red_server),
            (BLUE, blue_client, blue_server),
        ];
        for (table, _, server) in sides {
            server
                .netns
                .ip(&format!("address add {shared} dev lo nodad"));
            fpm.send(&[Message::NewRoute(route_via(lab, table, shared, server))]);
        }
        for (_, client, server) in sides {
            OneWay::new(&client.netns, &server.netns, shared).deliver_one();
            wait_for_echo(&client.netns, server.address(family));
        }

        fpm.send(&[Message::DeleteRoute(RouteKey::new(RED, shared.into()))]);
        ping_until(&red_client.netns, &shared.to_string(), no_route);
        OneWay::new(&blue_client.netns, &blue_server.netns, shared).deliver_one();

        for address in [shared, blue_server.address(family)] {
            fpm.send(&[Message::NewRoute(leak(address))]);
            OneWay::new(&red_client.netns, &blue_server.netns, address).deliver_one();
        }
    }
    lab.assert_linux_forwarded_nothing();
}
