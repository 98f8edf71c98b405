//! The tools and protocols that depend on a router's ICMP errors work.

use holdfast_fpm::{Family, Message, TableId};
use holdfast_tests::lab::{FAMILIES, Lab, Ports};
use holdfast_tests::wait_for;

use crate::forwarding::{echo_streams, far_address};
use crate::probes::{ping_until, route_via, wait_for_echo};

on_both_port_kinds!(traceroute_and_tracepath_show_the_router);
fn traceroute_and_tracepath_show_the_router(ports: Ports) {
    let lab = Lab::start(2, ports);
    let (client, server) = (&lab.hosts[0], &lab.hosts[1]);
    lab.router.ip("link set eth1 mtu 1300");
    for family in FAMILIES {
        let (router, target) = (client.gateway(family), server.address(family));
        wait_for_echo(&client.netns, target);
        for method in ["", "--icmp", "--tcp"] {
            let line = format!("traceroute -n -q 1 -N 1 -m 2 -w 30,0,0 {method} {target}");
            let trace = client.netns.exec(&line).success();
            let hop = |line: &str| line.split_whitespace().nth(1)?.parse().ok();
            let hops: Vec<_> = trace.lines().skip(1).map(hop).collect();
            assert_eq!(hops, [Some(router), Some(target)], "{trace}");
        }
        // It gives a hop only a second to answer.
        wait_for("tracepath finds the router and the MTU", || {
            let trace = client
                .netns
                .exec(&format!("tracepath -n -m 3 {target}"))
                .stdout;
            let is_right = trace.contains(&format!(" 1:  {router} "))
                && trace.contains("Resume: pmtu 1300 hops 2 back 2");
            is_right.then_some(()).ok_or(trace)
        });
    }
    lab.assert_linux_forwarded_nothing();
    lab.daemon.stop();
}

on_both_port_kinds!(tcp_discovers_the_path_mtu);
fn tcp_discovers_the_path_mtu(ports: Ports) {
    let lab = Lab::start(2, ports);
    let (client, server) = (&lab.hosts[0].netns, &lab.hosts[1]);
    let mut fpm = lab.daemon.fpm();
    for address in FAMILIES.map(far_address) {
        server
            .netns
            .ip(&format!("address add {address} dev lo nodad"));
        let mut route = route_via(&lab, TableId::MAIN, address, server);
        route.mtu = Some(1300);
        fpm.send(&[Message::NewRoute(route)]);

        echo_streams(client, &server.netns, address);
        let learned = client.ip(&format!("route get {address}"));
        assert!(learned.contains(" mtu 1300"), "{learned}");
    }
    lab.daemon.stop();
}

on_both_port_kinds!(a_dead_neighbour_is_reported);
fn a_dead_neighbour_is_reported(ports: Ports) {
    let lab = Lab::start(2, ports);
    let client = &lab.hosts[0];
    let answers = [
        (Family::Ipv4, "ipv4", "Destination Host Unreachable"),
        (Family::Ipv6, "ipv6", "Address unreachable"),
    ];
    for (family, name, answer) in answers {
        (lab.router).sysctl(&format!("net.{name}.neigh.eth1.retrans_time_ms"), "50");
        let nobody = lab.hosts[1].address_on_link(family, 99);
        // The first waits for Linux to give up. The second finds the failure known.
        for _ in 0..2 {
            let ping = client
                .netns
                .exec(&format!("ping -n -c 1 -W 60 {nobody}"))
                .stdout;
            let from = format!("From {} ", client.gateway(family));
            assert!(ping.contains(&from) && ping.contains(answer), "{ping}");
        }
        let server = &lab.hosts[1].netns;
        server.ip(&format!("address add {nobody} dev eth0 nodad"));
        ping_until(&client.netns, &nobody.to_string(), " 1 received");
    }
    lab.daemon.stop();
}
