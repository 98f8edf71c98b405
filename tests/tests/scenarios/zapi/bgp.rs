//! Debian's bgpd and gobgpd.

use holdfast_fpm::Family;
use holdfast_tests::lab::{Host, Lab, Network, Ports, host_bgp_config};
use holdfast_tests::{Frr, command, scratch_dir};
use nix::sys::signal::Signal;

use super::{answer_for, finish, reach, start, wait_for_text};

const ANYCAST: [&str; 2] = ["203.0.113.1/32", "2001:db8:ffff::1/128"];
const UNNUMBERED: &str = "203.0.113.3/32";
const LATE: &str = "203.0.113.9/32";

const ROUTER: &str = "
    router bgp 64500
     no bgp ebgp-requires-policy
     bgp suppress-fib-pending
     coalesce-time 0
     neighbor hosts peer-group
     neighbor hosts remote-as 64501
     neighbor hosts passive
     neighbor 198.18.1.2 peer-group hosts
     neighbor 198.18.2.2 peer-group hosts
     neighbor eth3 interface v6only remote-as external
     neighbor eth3 timers connect 1
     address-family ipv4 unicast
      network 198.18.0.0/24
     exit-address-family
     address-family ipv6 unicast
      neighbor hosts activate";

const UNNUMBERED_PEER: &str = "
    interface eth0
     ipv6 nd ra-interval 1
    exit
    router bgp 64503
     bgp router-id 192.0.2.3
     no bgp ebgp-requires-policy
     no bgp network import-check
     coalesce-time 0
     neighbor eth0 interface v6only remote-as external
     neighbor eth0 timers connect 1
     address-family ipv4 unicast
      network 203.0.113.3/32";

fn anycast_peer(host: &Host) -> Frr {
    let ([ipv4, ipv6], router) = (ANYCAST, host.gateway(Family::Ipv4));
    ANYCAST.iter().for_each(|it| answer_for(&host.netns, it));
    let config = format!(
        "{}
         address-family ipv4 unicast
          network {ipv4}
         exit-address-family
         address-family ipv6 unicast
          neighbor {router} activate
          network {ipv6}",
        host_bgp_config(host)
    );
    Frr::builder(&host.netns).daemon("bgpd", &config).start()
}

#[test]
fn bgpd_teaches_ecmp_and_unnumbered_routes_and_waits_for_the_dataplane() {
    let lab = Network::new(4, Some(Ports::Xdp)).start("[fpm]\noffload-replies = true\n");
    let far = &lab.hosts[3].netns;
    lab.router.ip("address flush dev eth3 scope global");
    far.ip("address flush dev eth0 scope global");
    far.ip(&format!("address add {UNNUMBERED} dev lo"));
    let (rib, mut router) = start(&lab, "", &[("bgpd", ROUTER)]);
    let peers = [1, 2].map(|number| anycast_peer(&lab.hosts[number]));
    let far = Frr::builder(far).daemon("bgpd", UNNUMBERED_PEER).start();

    for prefix in ANYCAST {
        reach(&lab, &rib, prefix, "bgp", &[1, 2]);
    }
    let far_table = || far.vtysh("show ip route bgp");
    wait_for_text("198.18.0.0/24", far_table);
    reach(&lab, &rib, UNNUMBERED, "bgp", &[3]);
    let route = lab.daemon.cli(&format!("route show {UNNUMBERED}"));
    assert!(route.contains("via inet6 fe80::"), "{route}");

    lab.daemon.process().signal(Signal::SIGSTOP);
    peers[0].configure(&format!(
        "router bgp \n address-family ipv4 unicast \n network {LATE}"
    ));
    wait_for_text(LATE, || rib.cli("rib show ip route bgp"));
    let pending = router.json(&format!("show bgp ipv4 unicast {LATE}"));
    assert_eq!(pending["paths"][0]["fibPending"], true, "{pending}");
    assert!(!far_table().contains(LATE));
    lab.daemon.process().signal(Signal::SIGCONT);
    wait_for_text(LATE, far_table);

    lab.hosts[2].set_link(false);
    for prefix in ANYCAST {
        reach(&lab, &rib, prefix, "bgp", &[1]);
    }
    let clients = rib.json("show zebra client");
    assert_eq!(clients["bgp"][0]["dialect"], "FRR 8.4", "{clients}");
    assert!(rib.cli("rib show zebra client summary").contains("\nbgp "));
    router.kill_daemon("bgpd");
    lab.wait_for_route(UNNUMBERED, &[]);
    finish(lab, rib);
}

const GOBGPD: &str = r#"
    [global.config]
    as = 64500
    router-id = "198.18.0.1"
    [zebra.config]
    enabled = true
    url = "unix:/run/frr/zserv.api"
    version = 3
    redistribute-route-type-list = ["static"]
    [[neighbors]]
    config = { neighbor-address = "198.18.1.2", peer-as = 64501 }
    transport.config.passive-mode = true
    [[neighbors.afi-safis]]
    config.afi-safi-name = "ipv4-unicast"
    [[neighbors.afi-safis]]
    config.afi-safi-name = "ipv6-unicast"
"#;

#[test]
fn gobgpd_teaches_and_learns_routes_over_version_3() {
    let lab = Lab::start(2, Ports::Xdp);
    let (rib, _) = start(&lab, "ip route 198.51.100.0/24 198.18.0.2", &[]);
    let dir = scratch_dir();
    let path = dir.path().join("gobgpd.toml");
    std::fs::write(&path, GOBGPD).unwrap();
    let mut gobgpd = command("gobgpd --pprof-disable --api-hosts 127.0.0.1:50051 -f");
    let _gobgpd = lab.router.spawn("gobgpd", gobgpd.arg(path));
    let table = || lab.router.exec("gobgp -u 127.0.0.1 global rib").stdout;
    wait_for_text("198.51.100.0/24", table);

    let mut peer = anycast_peer(&lab.hosts[1]);
    for prefix in ANYCAST {
        reach(&lab, &rib, prefix, "bgp", &[1]);
    }
    assert_eq!(rib.json("show zebra client")["bgp"][0]["dialect"], "Quagga");
    peer.kill_daemon("bgpd");
    ANYCAST.iter().for_each(|it| lab.wait_for_route(it, &[]));
    finish(lab, rib);
}
