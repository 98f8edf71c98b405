//! The first packet to an unknown neighbour waits for ARP or ND, and is not lost.

use holdfast_tests::lab::{FAMILIES, Lab, Ports};

on_every_port_kind!(one_ping_is_enough);
fn one_ping_is_enough(ports: Ports) {
    let lab = Lab::start(2, ports);
    for family in FAMILIES {
        // An address that has never spoken, so the router cannot have overheard it.
        let target = lab.hosts[1].address_on_link(family, 77);
        let flags = if target.is_ipv6() {
            "nodad preferred_lft 0"
        } else {
            ""
        };
        lab.hosts[1]
            .netns
            .ip(&format!("address add {target} dev eth0 {flags}"));
        assert_eq!(lab.router.ip(&format!("neigh show {target}")), "");

        let ping = lab.hosts[0]
            .netns
            .exec(&format!("ping -n -c 1 -W 60 {target}"))
            .success();
        assert!(ping.contains("1 packets transmitted, 1 received"), "{ping}");
        let learned = lab.daemon.cli(&format!("neigh show {target}"));
        assert!(
            learned.starts_with(&format!("{target} dev eth1 lladdr ")),
            "{learned}"
        );
    }
    assert_eq!(lab.router.ip("neigh show nud permanent"), "");
    lab.assert_linux_forwarded_nothing();
    lab.daemon.stop();
}
