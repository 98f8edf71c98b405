//! The metrics of services: fingerprints, and the cap on series.

use holdfast_fpm::Message;

use super::*;
use crate::messages::{by_id, route};

const CONSISTENT: &str = "[[policy.prefix]]
    prefix = '203.0.113.1/32'
    mode = 'consistent'
    hash-seed = 7\n";

fn without_ports(lab: &Lab, config: &str) -> Holdfastd {
    Holdfastd::builder()
        .netns(&lab.router)
        .config(config)
        .start()
}

fn fingerprint(daemon: &Holdfastd) -> f64 {
    let labels = ["\"203.0.113.1/32\"", "\"consistent\""];
    metric(&daemon.metrics(), "service_fingerprint", &labels)
}

#[test]
fn routers_have_one_fingerprint_unless_they_differ() {
    let named =
        |host| format!("{CONSISTENT}[[policy.member]]\ngateway = '198.18.{host}.2'\nname = 'web'");
    let lab = busy_lab(SERVICE, &named(3));
    // This one has another history, and reaches "web" by another address.
    let other = without_ports(&lab, &named(4));
    let mut fpm = other.fpm();
    fpm.send(&ecmp(&lab, SERVICE, 20, &[2, 1]));
    assert_ne!(fingerprint(&other), fingerprint(&lab.daemon));
    fpm.send(&ecmp(&lab, SERVICE, 21, &[4, 2, 1]));
    assert_eq!(fingerprint(&other), fingerprint(&lab.daemon));

    lab.daemon.cli("nexthop drain via 198.18.1.2");
    assert_ne!(fingerprint(&other), fingerprint(&lab.daemon));
    other.cli("nexthop drain via 198.18.1.2");
    assert_eq!(fingerprint(&other), fingerprint(&lab.daemon));
    assert_eq!(
        other
            .cli("nexthop bucket get id 21 index 4095")
            .lines()
            .count(),
        1
    );
    assert_eq!(other.cli("nexthop bucket show id 21 nhid 1"), "");
}

#[test]
fn services_past_the_cap_are_counted_and_routers_list_the_same_ones() {
    let lab = Lab::start(4, Ports::Xdp);
    let host_route = |n: u32| route(&format!("198.19.{}.{}/32", n / 256, n % 256), by_id(10));
    let mut routes: Vec<Message> = (0..1200).map(host_route).collect();
    // Of these only the policy's own prefix is a service, and the IPv6 host.
    let others = [
        "192.0.2.0/24",
        "192.0.2.0/25",
        "192.0.2.0/31",
        "2001:db8:ffff::/127",
        "2001:db8:ffff::1/128",
    ];
    routes.extend(others.map(|prefix| route(prefix, by_id(10))));
    let mut series = Vec::new();
    for _ in 0..2 {
        let daemon = without_ports(
            &lab,
            &format!("{CONSISTENT}[[policy.prefix]]\nprefix = '192.0.2.0/24'"),
        );
        let messages = [ecmp(&lab, SERVICE, 10, &[1, 2, 3]), routes.clone()].concat();
        daemon.fpm().send(&messages);
        routes.reverse();
        let metrics = daemon.metrics();
        for (name, count) in [
            ("services", 1203),
            ("unlisted_services", 203),
            ("service_member_state", 1998),
            ("unlisted_service_members", 1002),
        ] {
            assert_eq!(metric(&metrics, name, &[]), f64::from(count), "{name}");
        }
        let lines = metrics
            .lines()
            .filter(|it| it.starts_with("holdfast_service_"));
        let names = lines.map(|it| it.rsplit_once(' ').unwrap().0.to_owned());
        series.push(Vec::from_iter(names));
        assert!(metrics.contains("prefix=\"192.0.2.0/24\""));
        // It comes last in the table, and is listed for its mode.
        assert!(fingerprint(&daemon) > 0.0);
    }
    assert_eq!(series[0].len(), 1000 + 5 * 1998);
    assert!(series[0] == series[1]);
}
