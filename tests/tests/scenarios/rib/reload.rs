//! The configuration file: `-b` and SIGHUP.

use holdfast_fpm::Message;
use holdfast_tests::{Netns, wait_until};

use super::*;

const KEPT: &str = "ip route 203.0.113.0/26 198.18.1.2\n";
const OLD: &str = "ip route 203.0.113.64/26 198.18.1.2\n";
const NEW: &str = "ip route 203.0.113.128/26 198.18.1.2\n";
const BAD: &str = "ip route 203.0.113.0/33 198.18.1.2\n";

#[test]
fn b_checks_the_file_and_touches_nothing() {
    let netns = Netns::new("router");
    let check = |config: &str| {
        let rib = HoldfastRib::builder(&netns).flags("-b");
        rib.config(config).run_to_end()
    };
    check("interface lo\n ip address 192.0.2.1/24\nip route 203.0.113.0/24 blackhole").success();
    assert!(!netns.ip("address show").contains("192.0.2.1"));
    assert_eq!(netns.ip("route show"), "");

    let refused = check(&format!("{KEPT}{BAD}"));
    assert_eq!(refused.status.code(), Some(1));
    for part in ["frr.conf:2", "203.0.113.0/33"] {
        assert!(refused.stderr.contains(part), "{refused:?}");
    }
}

#[test]
fn sighup_sends_only_the_difference() {
    let mut router = Tapped::start(&format!("{KEPT}{OLD}"));
    read_copy(&mut router.feed);
    router.rib.reload(&format!("{KEPT}{NEW}"));
    let mut sent = read_until_route(&mut router.feed, "203.0.113.128/26");
    router.rib.configure("ip route 192.0.2.0/24 blackhole");
    sent.extend(read_until_route(&mut router.feed, "192.0.2.0/24"));

    let sent = messages(sent);
    assert!(sent.contains(&Message::DeleteRoute(key("203.0.113.64/26"))));
    assert!(!sent.contains(&Message::DeleteRoute(key("203.0.113.0/26"))));
    assert_eq!(find_route(&sent, "203.0.113.0/26"), None);
}

#[test]
fn a_bad_file_changes_nothing() {
    let mut router = Tapped::start(&format!("{KEPT}{OLD}"));
    let before = router.rib.cli("rib show running-config");
    assert!(before.contains(OLD), "{before}");
    router.rib.reload(&format!("{NEW}{BAD}"));
    wait_until("the RIB names the bad line", || {
        router.rib.process().log().contains("frr.conf:3")
    });
    assert_eq!(router.rib.cli("rib show running-config"), before);
    let routes = router.rib.json("show ip route");
    assert!(routes["203.0.113.64/26"].is_array() && routes["203.0.113.128/26"].is_null());
    router.rib.stop();
}
