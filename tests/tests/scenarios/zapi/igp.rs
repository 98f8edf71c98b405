//! Debian's ospfd, ospf6d, ripd, ripngd, staticd and pbrd.

use holdfast_fpm::Family;
use holdfast_tests::lab::{Lab, Ports, host_bgp_config, ospf_config};
use holdfast_tests::{Frr, wait_until};

use super::{answer_for, finish, ping, reach, start, wait_for_text};

const BGP: &str = "
    router bgp 64500
     no bgp ebgp-requires-policy
     coalesce-time 0
     neighbor 198.18.2.2 remote-as 64501
     neighbor 198.18.2.2 passive
     address-family ipv4 unicast
      redistribute ospf";

const STATIC: &str = "
    ip route 203.0.113.4/32 198.51.100.1
    ipv6 route 2001:db8:ffff::4/128 2001:db8:1::2
    ip route 0.0.0.0/0 198.18.2.2";

fn ospf6_config(id: u8, interface: &str) -> String {
    format!(
        "router ospf6
          ospf6 router-id 192.0.2.{id}
          timers throttle spf 0 50 200
          timers lsa min-arrival 0
         exit
         interface {interface}
          ipv6 ospf6 network point-to-point
          ipv6 ospf6 hello-interval 1
          ipv6 ospf6 retransmit-interval 1
          ipv6 ospf6 area 0
         exit\n"
    )
}

fn rip_config(protocol: &str, interface: &str) -> String {
    format!("router {protocol} \n timers basic 5 120 120 \n network {interface}\n")
}

#[test]
fn interior_protocols_teach_routes_and_ospf_is_redistributed_into_bgp() {
    let lab = Lab::start(3, Ports::Xdp);
    let (peer, outside) = (&lab.hosts[1], &lab.hosts[2]);
    let learned = [
        ("198.51.100.1/32", "ospf"),
        ("2001:db8:ffff::1/128", "ospf6"),
        ("203.0.113.2/32", "rip"),
        ("2001:db8:ffff::2/128", "ripng"),
        ("203.0.113.4/32", "static"),
        ("2001:db8:ffff::4/128", "static"),
    ];
    for (prefix, protocol) in learned {
        match protocol {
            "ospf" | "ospf6" => drop(peer.netns.ip(&format!("address add {prefix} dev lo"))),
            _ => answer_for(&peer.netns, prefix),
        }
    }
    let ospf = ospf_config(peer.address(Family::Ipv4), &["eth0".into()]);
    let peer_frr = Frr::builder(&peer.netns)
        .daemon("ospfd", &(ospf + "\n network 198.51.100.1/32 area 0"))
        .daemon(
            "ospf6d",
            &(ospf6_config(2, "eth0") + "interface lo \n ipv6 ospf6 area 0"),
        )
        .daemon(
            "ripd",
            &(rip_config("rip", "eth0") + "route 203.0.113.2/32"),
        )
        .daemon(
            "ripngd",
            &(rip_config("ripng", "eth0") + "route 2001:db8:ffff::2/128"),
        )
        .start();
    let ospf = ospf_config(peer.gateway(Family::Ipv4), &[peer.port()]);
    let daemons = [
        ("ospfd", &*(ospf + "\n default-information originate")),
        ("ospf6d", &ospf6_config(1, "eth1")),
        ("ripd", &rip_config("rip", "eth1")),
        ("ripngd", &rip_config("ripng", "eth1")),
        ("staticd", STATIC),
        ("bgpd", BGP),
    ];
    let (rib, mut router) = start(&lab, "", &daemons);
    let outside = Frr::builder(&outside.netns).daemon("bgpd", &host_bgp_config(outside));
    let outside = outside.start();

    for (prefix, protocol) in learned {
        reach(&lab, &rib, prefix, protocol, &[1]);
    }
    let outside_table = || outside.vtysh("show ip route bgp");
    wait_for_text("198.51.100.1/32", outside_table);
    wait_for_text("0.0.0.0/0", || peer_frr.vtysh("show ip route ospf"));

    // The static route's gateway was OSPF's, and now resolves over the default route.
    router.kill_daemon("ospfd");
    lab.wait_for_route("198.51.100.1/32", &[]);
    lab.wait_for_route("203.0.113.4/32", &[2]);
    wait_until("BGP withdraws it", || {
        !outside_table().contains("198.51.100.1/32")
    });
    finish(lab, rib);
}

fn pbr_config(name: &str, gateway: &str, interface: &str) -> String {
    format!(
        "pbr-map {name} seq 10
          match dst-ip 203.0.113.0/24
          set nexthop {gateway}
         exit
         interface {interface}
          pbr-policy {name}"
    )
}

#[test]
fn pbrd_steers_packets_beside_a_configured_map() {
    let lab = Lab::start(4, Ports::Xdp);
    let netns = |number: usize| &lab.hosts[number].netns;
    answer_for(netns(2), "203.0.113.2/32");
    answer_for(netns(3), "203.0.113.3/32");
    let (rib, mut router) = start(&lab, &pbr_config("OWN", "198.18.3.2", "eth1"), &[]);
    let rules = || lab.daemon.cli("rule");
    wait_for_text("iif eth1 lookup 10000", rules);

    // pbrd starts at the same table.
    router.start_daemon("pbrd", &pbr_config("THEIRS", "198.18.2.2", "eth0"));
    wait_for_text("iif eth0 lookup 10000", rules);
    wait_for_text("iif eth1 lookup 10001", rules);
    ping(netns(0), "203.0.113.2");
    ping(netns(1), "203.0.113.3");

    router.configure("interface eth0 \n no pbr-policy THEIRS");
    wait_until("the rule is deleted", || !rules().contains("iif eth0"));
    router.configure("interface eth0 \n pbr-policy THEIRS");
    wait_for_text("iif eth0", rules);
    router.kill_daemon("pbrd");
    wait_until("the rule goes with pbrd", || !rules().contains("iif eth0"));
    ping(netns(1), "203.0.113.3");
    finish(lab, rib);
}
