//! Interfaces change under a running daemon, and forwarding follows.

use holdfast_fpm::{Family, Message, Path, Route, RouteKey, Target};
use holdfast_tests::lab::{FAMILIES, Lab, Ports};
use holdfast_tests::packet::{Heard, Packet};
use holdfast_tests::{Netns, Tap, Veth, wait_until};

use crate::forwarding::far_address;
use crate::probes::{Injector, OneWay, ping_until, wait_for_echo};

fn wait_for_both_families(lab: &Lab) {
    for family in FAMILIES {
        wait_for_echo(&lab.hosts[0].netns, lab.hosts[1].address(family));
    }
}

fn working_lab(ports: Ports) -> Lab {
    let lab = Lab::start(2, ports);
    wait_for_both_families(&lab);
    lab
}

fn finish(lab: Lab) {
    lab.assert_linux_forwarded_nothing();
    lab.daemon.stop();
}

fn wait_until_host_1_has_no_route(lab: &Lab) {
    for (family, answer) in FAMILIES.into_iter().zip(["Net Unreachable", "No route"]) {
        let target = lab.hosts[1].address(family).to_string();
        ping_until(&lab.hosts[0].netns, &target, answer);
    }
}

fn address_eth1(lab: &Lab) {
    (lab.router).ip_batch(
        "address replace 198.18.1.1/24 dev eth1
         address replace 2001:db8:1::1/64 dev eth1",
    );
}

on_both_port_kinds!(a_port_goes_down_and_up);
fn a_port_goes_down_and_up(ports: Ports) {
    let lab = working_lab(ports);
    lab.router.ip("link set eth1 down");
    wait_until_host_1_has_no_route(&lab);
    lab.router.ip("link set eth1 up");
    address_eth1(&lab);
    wait_for_both_families(&lab);
    finish(lab);
}

on_both_port_kinds!(a_port_takes_a_new_mac);
fn a_port_takes_a_new_mac(ports: Ports) {
    const NEW_MAC: [u8; 6] = [2, 0, 0, 0, 1, 0x99];
    let lab = working_lab(ports);
    let (client, server) = (&lab.hosts[0], &lab.hosts[1]);
    lab.router.ip("link set eth1 address 02:00:00:00:01:99");
    // The replies are then addressed to the new MAC.
    server.netns.ip("neigh flush all");
    wait_for_both_families(&lab);

    let (injector, tap) = (
        Injector::new(&lab, client),
        Tap::open(&server.netns, "eth0"),
    );
    for family in FAMILIES {
        let source = client.address(family);
        injector.send_all([Packet::udp(source, server.address(family), 1)]);
        let is_ours = |frame: &[u8]| Heard::in_frame(frame).is_some_and(|it| it.source() == source);
        let frame = tap.until("the packet", is_ours).pop().unwrap();
        assert_eq!(frame[6..12], NEW_MAC);
    }
    finish(lab);
}

on_both_port_kinds!(the_mtu_shrinks_and_grows);
fn the_mtu_shrinks_and_grows(ports: Ports) {
    let lab = working_lab(ports);
    let client = &lab.hosts[0].netns;
    let ping = |family| format!("-M do -s 1452 {}", lab.hosts[1].address(family));
    lab.router.ip("link set eth1 mtu 1300");
    ping_until(client, &ping(Family::Ipv4), "1300");
    ping_until(client, &ping(Family::Ipv6), "1300");

    lab.router.ip("link set eth1 mtu 1500");
    wait_until("full-sized packets cross again", || {
        client.ip("-4 route flush cache");
        client.ip("-6 route flush cache");
        let crosses = |it| {
            client
                .exec(&format!("ping -c 1 -W 0.5 {}", ping(it)))
                .status
                .success()
        };
        FAMILIES.into_iter().all(crosses)
    });
    finish(lab);
}

on_both_port_kinds!(addresses_come_and_go);
fn addresses_come_and_go(ports: Ports) {
    let lab = working_lab(ports);
    let (client, server) = (&lab.hosts[0].netns, &lab.hosts[1]);
    for family in FAMILIES {
        // The router takes the host's address, and so answers in its place.
        let address = server.address(family);
        lab.router
            .ip(&format!("address add {address} dev lo nodad"));
        ping_until(client, &address.to_string(), "ttl=64");
        lab.router.ip(&format!(
            "address del {} dev lo",
            RouteKey::main(address.into())
        ));
        ping_until(client, &address.to_string(), "ttl=63");
    }
    lab.router.ip("address flush dev eth1 scope global");
    wait_until_host_1_has_no_route(&lab);
    address_eth1(&lab);
    wait_for_both_families(&lab);
    finish(lab);
}

on_both_port_kinds!(an_interface_is_deleted_and_recreated);
fn an_interface_is_deleted_and_recreated(ports: Ports) {
    let lab = working_lab(ports);
    let (server, wire) = (&lab.hosts[1], lab.hosts[1].wire(Some(ports)));
    for _ in 0..2 {
        lab.router.ip(&format!("link delete {wire}"));
        Veth::new(&lab.router, &wire, &server.netns, "eth0").create();
        server.set_link(true);
        address_eth1(&lab);
        // Linux would forget them with the carrier, but the daemon may not have seen it go.
        lab.router.ip("neigh flush dev eth1");
        wait_for_both_families(&lab);
    }
    finish(lab);
}

on_both_port_kinds!(a_route_leaves_by_an_interface_that_is_no_port);
fn a_route_leaves_by_an_interface_that_is_no_port(ports: Ports) {
    let lab = Lab::start(1, ports);
    let beyond = Netns::new("beyond");
    Veth::new(&lab.router, "side", &beyond, "eth0").create();
    let mut fpm = lab.daemon.fpm();
    for (family, subnet, length) in [
        (Family::Ipv4, "192.0.2.", 24),
        (Family::Ipv6, "2001:db8:99::", 64),
    ] {
        lab.router
            .ip(&format!("address add {subnet}1/{length} dev side nodad"));
        beyond.ip(&format!("address add {subnet}2/{length} dev eth0 nodad"));
        let (gateway, far) = (format!("{subnet}2").parse().unwrap(), far_address(family));
        beyond.ip(&format!("address add {far} dev lo nodad"));
        let path = Path::via(gateway, lab.router.ifindex("side")).weighted(1);
        let route = Route::new(RouteKey::main(far.into()), Target::Paths(vec![path]));
        fpm.send(&[Message::NewRoute(route)]);
        for address in [gateway, far] {
            OneWay::new(&lab.hosts[0].netns, &beyond, address).keep_trying();
        }
    }
    finish(lab);
}
