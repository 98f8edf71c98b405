//! Each feature once, with the result that both must reach.

use holdfast_tests::FpmMode;

use crate::twins::Twins;

fn statics_and_links(mode: FpmMode) {
    let twins = &mut Twins::start(mode);
    twins.configure(
        "ip route 203.0.113.0/26 198.18.1.2\n\
         ip route 203.0.113.0/26 198.18.2.2\n\
         ip route 203.0.113.0/26 198.18.3.2 200\n\
         ip route 203.0.113.64 255.255.255.192 eth2 tag 7\n\
         ip route 203.0.113.128/26 198.51.100.9 eth3 onlink\n\
         ip route 203.0.113.192/27 reject\n\
         ip route 203.0.113.224/28 Null0\n\
         ip route 203.0.113.240/28 198.18.1.2 255\n\
         ip route 203.0.113.0/24 198.18.4.2 table 1000\n\
         ip route 192.0.2.0/25 203.0.113.1\n\
         ip route 192.0.2.128/26 192.0.2.1\n\
         ip route 192.0.2.192/27 203.0.113.65\n\
         ip route 192.0.2.224/27 203.0.113.225\n\
         ipv6 route 2001:db8:a::/48 2001:db8:1::2\n\
         ipv6 route 2001:db8:a::/48 fe80::2 eth2\n\
         ipv6 route 2001:db8:b::/48 2001:db8:a::1\n\
         ipv6 route 2001:db8:c::/48 blackhole",
    );
    twins.expect("192.0.2.128/26", "198.18.1.2%11x1, 198.18.2.2%12x1");
    twins.expect("192.0.2.192/27", "203.0.113.65%12x1 onlink");
    twins.expect("203.0.113.240/28", "");

    twins.ip("link set far1 down");
    twins.expect("192.0.2.128/26", "198.18.2.2%12x1");
    twins.expect("2001:db8:b::/48", "fe80::2%12x1");
    twins.ip("link set eth2 down");
    twins.expect("192.0.2.128/26", "198.18.3.2%13x1");
    twins.ip("link set eth2 up");
    twins.ip("link set far1 up");
    twins.expect("203.0.113.0/26", "198.18.1.2%11x1, 198.18.2.2%12x1");
    twins.ip("link del eth3");
    twins.expect("203.0.113.128/26", "");
    twins.configure("no ip route 203.0.113.0/26 198.18.1.2\nno ip route 203.0.113.0/26 198.18.2.2");
    twins.expect("203.0.113.0/26", "");
}

#[test]
fn static_routes_follow_links_with_objects() {
    statics_and_links(FpmMode::Nhg);
}

#[test]
fn static_routes_follow_links_inline() {
    statics_and_links(FpmMode::Inline);
}

#[test]
fn addresses_kernel_routes_and_the_default_route() {
    let twins = &mut Twins::start(FpmMode::Inline);
    twins.configure("ip route 203.0.113.0/24 198.51.100.2\nip route 0.0.0.0/0 198.18.1.2");
    twins.expect("203.0.113.0/24", "");
    twins.configure("ip nht resolve-via-default");
    twins.expect("203.0.113.0/24", "198.18.1.2%11x1");
    twins.configure("interface eth2\nip address 198.51.100.1/24");
    twins.expect("203.0.113.0/24", "198.51.100.2%12x1");

    // Distance 2 loses to the static route, and distance 0 beats it.
    twins.ip(&format!(
        "route add 203.0.113.0/24 via 198.18.3.2 metric {}",
        2 << 24
    ));
    twins.ip("route add 203.0.113.0/24 via 198.18.4.2 metric 7");
    twins.expect("203.0.113.0/24", "198.18.4.2%14x1");
    twins.ip("route del 203.0.113.0/24 via 198.18.4.2 metric 7");
    twins.expect("203.0.113.0/24", "198.51.100.2%12x1");

    twins.configure("interface eth2\nshutdown");
    twins.expect("198.51.100.0/24", "");
    twins.configure("interface eth2\nno shutdown");
    twins.expect("198.51.100.0/24", "%12x1");
    twins.ip("address del 198.18.1.1/24 dev eth1");
    twins.expect("0.0.0.0/0", "");
}

#[test]
fn route_maps_filter_and_set_the_source() {
    let twins = &mut Twins::start(FpmMode::Inline);
    twins.configure(
        "ip prefix-list SOME seq 5 deny 203.0.113.128/26\n\
         ip prefix-list SOME seq 10 permit 203.0.113.0/24 ge 26\n\
         route-map M deny 5\nmatch interface eth2\nexit\n\
         route-map M permit 10\nmatch ip address prefix-list SOME\nset src 198.18.4.1\nexit\n\
         route-map M permit 20\nmatch tag 7\nexit\n\
         route-map M permit 30\nmatch ip address prefix-len 32\nexit\n\
         ip protocol static route-map M",
    );
    twins.configure(
        "ip route 203.0.113.0/26 198.18.1.2\n\
         ip route 203.0.113.0/26 198.18.2.2\n\
         ip route 203.0.113.128/26 198.18.1.2\n\
         ip route 192.0.2.0/25 198.18.1.2 tag 7\n\
         ip route 192.0.2.128/25 198.18.1.2 tag 8",
    );
    twins.expect("203.0.113.0/26", "198.18.1.2%11x1");
    twins.expect("203.0.113.128/26", "");
    twins.expect("192.0.2.0/25", "198.18.1.2%11x1");
    twins.configure("no ip protocol static route-map M");
    twins.expect("203.0.113.128/26", "198.18.1.2%11x1");
}
