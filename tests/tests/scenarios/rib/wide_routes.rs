//! Routes of many paths, and the limit on them.

use super::Router;
use super::tables::{expect, expect_in_both, of_dataplane};

#[test]
fn e_limits_the_paths() {
    let line = |last| format!("ip route 203.0.113.0/24 198.18.1.{last}\n");
    let router = Router::start("-e 2", &(2..7).map(line).collect::<String>());
    let first_two = [("203.0.113.0/24", "198.18.1.2 198.18.1.3")];
    expect_in_both(&router.daemon, &router.network.router, &first_two);
}

#[test]
fn a_static_route_resolves_over_a_512_way_route() {
    let gateway = |number| format!("2001:db8:1::{:x}", 0x1000 + number);
    let gateways: Vec<_> = (0..512).map(gateway).collect();
    let line = |gateway| format!("ipv6 route 2001:db8:a::/48 {gateway}\n");
    let wide: String = gateways.iter().map(line).collect();
    let router = Router::start("", &(wide + "ipv6 route 2001:db8:b::/48 2001:db8:a::1"));
    let all = gateways.join(" ");
    let table = [("2001:db8:a::/48", &*all), ("2001:db8:b::/48", &*all)];
    expect(|| of_dataplane(&router.daemon), &table);
    router.rib.stop();
}
