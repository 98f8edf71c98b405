//! Our two daemons alone route traffic.

use holdfast_tests::HoldfastRib;
use holdfast_tests::lab::{FAMILIES, Lab, Ports};

use crate::forwarding::{echo_streams, far_address};

#[test]
fn ping_and_tcp_follow_a_static_route_and_an_operators() {
    let lab = Lab::start(2, Ports::Xdp);
    let rib = HoldfastRib::builder(&lab.router)
        .feeding(&lab.daemon)
        .config("ip route 203.0.113.0/24 198.18.1.2")
        .start();
    rib.batch(
        "nexthop add id 1 via 2001:db8:1::2 dev eth1
         nexthop add id 2 group 1 type resilient buckets 8
         route add 2001:db8:ffff::/48 nhid 2",
    );
    lab.wait_for_route("203.0.113.0/24", &[1]);
    lab.wait_for_route("2001:db8:ffff::/48", &[1]);

    let (client, server) = (&lab.hosts[0].netns, &lab.hosts[1].netns);
    for address in FAMILIES.map(far_address) {
        server.ip(&format!("address add {address} dev lo"));
        let replies = client.exec(&format!("ping -n -c 3 -i 0.01 -w 60 {address}"));
        assert!(replies.success().contains("ttl=63"));
        echo_streams(client, server, address);
    }
    lab.assert_linux_forwarded_nothing();
    rib.stop();
    lab.daemon.stop();
}
