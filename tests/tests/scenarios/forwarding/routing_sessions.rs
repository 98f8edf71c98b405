//! Traffic for the router itself reaches Linux, so its routing daemons work through the ports.

use holdfast_fpm::Family;
use holdfast_tests::lab::{FAMILIES, Lab, Ports, host_bgp_config, ospf_config};
use holdfast_tests::{FpmMode, Frr};

const ROUTER_BGP: &str = "
    router bgp 64500
     bgp router-id 198.18.0.1
     no bgp ebgp-requires-policy
     neighbor 198.18.1.2 remote-as 64501
     neighbor 198.18.1.2 passive
     neighbor 2001:db8:1::2 remote-as 64501
     neighbor 2001:db8:1::2 passive
     address-family ipv4 unicast
      no neighbor 2001:db8:1::2 activate
     exit-address-family
     address-family ipv6 unicast
      neighbor 2001:db8:1::2 activate";

const HOST_ANNOUNCEMENTS: &str = "
     neighbor 2001:db8:1::1 remote-as 64500
     neighbor 2001:db8:1::1 timers connect 1
     address-family ipv4 unicast
      network 203.0.113.1/32
     exit-address-family
     address-family ipv6 unicast
      neighbor 2001:db8:1::1 activate
      network 2001:db8:ffff::1/128";

on_every_port_kind!(bgp_and_ospf_teach_routes);
fn bgp_and_ospf_teach_routes(ports: Ports) {
    let lab = Lab::start(2, ports);
    let (client, peer) = (&lab.hosts[0], &lab.hosts[1]);
    let learned = [
        ("203.0.113.1/32", "bgp"),
        ("2001:db8:ffff::1/128", "bgp"),
        ("198.51.100.1/32", "ospf"),
    ];
    for (prefix, _) in learned {
        peer.netns.ip(&format!("address add {prefix} dev lo"));
    }
    let _router = lab
        .frr(FpmMode::Nhg)
        .daemon("bgpd", ROUTER_BGP)
        .daemon(
            "ospfd",
            &ospf_config(client.gateway(Family::Ipv4), &[peer.port()]),
        )
        .start();
    let peer_ospf = ospf_config(peer.address(Family::Ipv4), &["eth0".into()]);
    let _peer = Frr::builder(&peer.netns)
        .daemon("bgpd", &(host_bgp_config(peer) + HOST_ANNOUNCEMENTS))
        .daemon("ospfd", &(peer_ospf + "\n network 198.51.100.1/32 area 0"))
        .start();

    for (prefix, protocol) in learned {
        lab.wait_for_route(prefix, &[1]);
        assert_eq!(
            lab.daemon.cli_json(&format!("route show {prefix}"))[0]["protocol"],
            protocol
        );
        let (address, _) = prefix.split_once('/').unwrap();
        client
            .netns
            .exec(&format!("ping -n -c 1 -w 60 {address}"))
            .success();
    }
    lab.assert_linux_forwarded_nothing();
    lab.daemon.stop();
}

on_every_port_kind!(the_router_answers_each_ping_once);
fn the_router_answers_each_ping_once(ports: Ports) {
    let lab = Lab::start(2, ports);
    for family in FAMILIES {
        // The second address is on the far port, where only the local table says that it is ours.
        for address in lab.hosts.iter().map(|host| host.gateway(family)) {
            let ping = format!("ping -n -c 5 -i 0.05 -w 60 {address}");
            let replies = lab.hosts[0].netns.exec(&ping).success();
            assert!(!replies.contains("DUP!"), "{replies}");
        }
    }
    lab.daemon.stop();
}
