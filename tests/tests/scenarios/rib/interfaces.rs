//! `interface` commands reach Linux.

use holdfast_tests::{Netns, Veth, wait_for};

use super::Router;
use super::tables::expect_in_both;

#[track_caller]
fn expect_address(linux: &Netns, dev: &str, address: &str, present: bool) {
    wait_for(&format!("{address} on {dev} is {present}"), || {
        let shown = linux.ip(&format!("address show dev {dev}"));
        let settled = shown.contains(address) == present;
        settled.then_some(()).ok_or(shown)
    });
}

#[test]
fn addresses_shutdown_and_descriptions_apply_and_undo() {
    let router = Router::start(
        "",
        "interface eth1
          description to the café
          ip address 192.0.2.1/24
          ipv6 address 2001:db8:c::1/64
         exit
         ip route 203.0.113.0/24 192.0.2.2",
    );
    let (rib, daemon, linux) = (&router.rib, &router.daemon, &router.network.router);
    let routed = [("203.0.113.0/24", "192.0.2.2")];
    expect_address(linux, "eth1", "2001:db8:c::1/64", true);
    expect_in_both(daemon, linux, &routed);
    assert!(rib.cli("rib show interface eth1").contains("to the café"));

    rib.configure("interface eth1\nshutdown");
    expect_in_both(daemon, linux, &[]);
    assert_eq!(linux.ip("link show dev eth1 up"), "");

    // Linux dropped the IPv6 address with the link.
    rib.configure("interface eth1\nno shutdown");
    expect_in_both(daemon, linux, &routed);
    expect_address(linux, "eth1", "2001:db8:c::1/64", true);

    rib.configure("interface eth1\nno ip address 192.0.2.1/24");
    expect_address(linux, "eth1", "192.0.2.1/24", false);
    expect_in_both(daemon, linux, &[]);
    expect_address(linux, "eth1", "198.18.1.1/24", true);
}

#[test]
fn an_interface_that_comes_later_gets_its_address() {
    let router = Router::start("", "interface late0\n ip address 192.0.2.1/24");
    let linux = &router.network.router;
    Veth::new(linux, "late0", linux, "late1").create();
    expect_address(linux, "late0", "192.0.2.1/24", true);
}
