//! IPv4 routes whose next hop is an IPv6 link-local address (RFC 8950).

use holdfast_tests::lab::{Lab, Ports};
use holdfast_tests::{FpmMode, Frr};

/// The peers find each other by router advertisements.
fn bgp(number: u8, interface: &str) -> String {
    format!(
        "router bgp 6450{number}
          bgp router-id 192.0.2.1{number}
          no bgp ebgp-requires-policy
          neighbor {interface} interface v6only remote-as external
          neighbor {interface} timers connect 1
         exit
         interface {interface}
          ipv6 nd ra-interval 1
         exit"
    )
}

cases!(ipv4_crosses_a_link_with_no_ipv4_address {
    nhg: (FpmMode::Nhg),
    inline: (FpmMode::Inline),
});
fn ipv4_crosses_a_link_with_no_ipv4_address(mode: FpmMode) {
    let lab = Lab::start(2, Ports::Xdp);
    let (client, peer) = (&lab.hosts[0].netns, &lab.hosts[1].netns);
    lab.router.ip("address flush dev eth1 scope global");
    peer.ip("address flush dev eth0 scope global");
    peer.ip("address add 203.0.113.1/32 dev lo");
    let announce = |number, prefix| {
        format!("\n router bgp 6450{number} \n address-family ipv4 unicast \n network {prefix}")
    };
    let router_config = bgp(0, "eth1") + &announce(0, "198.18.0.0/24");
    let _router = lab.frr(mode).daemon("bgpd", &router_config).start();
    let peer_config = bgp(1, "eth0") + &announce(1, "203.0.113.1/32");
    let _peer = Frr::builder(peer).daemon("bgpd", &peer_config).start();

    lab.wait_for_route("203.0.113.1/32", &[1]);
    let route = lab.daemon.cli("route show 203.0.113.1");
    // Inline, zebra before 10.7 names a placeholder gateway.
    let placeholder = mode == FpmMode::Inline && route.contains("via 169.254.0.1 ");
    assert!(placeholder || route.contains("via inet6 fe80::"), "{route}");
    client
        .exec("ping -n -c 3 -i 0.2 -w 60 203.0.113.1")
        .success();
    lab.assert_linux_forwarded_nothing();
    lab.daemon.stop();
}
