//! Routing daemons on `holdfast-rib`, with no zebra on the router.

mod bgp;
mod client;
mod faults;
mod igp;
mod recorded;
mod requests;
mod socket;

use holdfast_tests::lab::Lab;
use holdfast_tests::{Frr, HoldfastRib, Netns, Veth, wait_for};

/// The RIB of a lab's router, and these daemons on it.
fn start(lab: &Lab, config: &str, daemons: &[(&str, &str)]) -> (HoldfastRib, Frr) {
    let rib = HoldfastRib::builder(&lab.router).feeding(&lab.daemon);
    let rib = rib.config(config).start();
    let mut frr = Frr::without_zebra(&lab.router);
    for (name, config) in daemons {
        frr.start_daemon(name, config);
    }
    (rib, frr)
}

/// Requires that no client was dropped and no request refused, and that Linux forwarded nothing.
#[track_caller]
fn finish(lab: Lab, rib: HoldfastRib) {
    for name in ["dropped_clients", "refused_requests"] {
        assert_eq!(metric(&rib, &format!("{name}_total")), 0, "{name}");
    }
    lab.assert_linux_forwarded_nothing();
    rib.stop();
    lab.daemon.stop();
}

/// A router with 192.0.2.1/24 and 2001:db8::1/64 on `eth0`, and nothing at the far end.
fn lone_router() -> Netns {
    let router = Netns::new("router");
    Veth::new(&router, "eth0", &router, "far0").create();
    router.ip("address add 192.0.2.1/24 dev eth0");
    router.ip("address add 2001:db8::1/64 dev eth0");
    router
}

#[track_caller]
fn metric(rib: &HoldfastRib, name: &str) -> u64 {
    let (page, name) = (rib.metrics(), format!("holdfast_rib_zapi_{name} "));
    let value = page.lines().find_map(|line| line.strip_prefix(&name));
    value.and_then(|it| it.parse().ok()).expect("a metric")
}

#[track_caller]
fn wait_for_metric(rib: &HoldfastRib, name: &str, wanted: u64) {
    wait_for(&format!("{name} is {wanted}"), || {
        let value = metric(rib, name);
        (value == wanted).then_some(()).ok_or(value.to_string())
    });
}

#[track_caller]
fn wait_for_text(wanted: &str, read: impl Fn() -> String) {
    wait_for(&format!("there is `{wanted}`"), || {
        let text = read();
        text.contains(wanted).then_some(()).ok_or(text)
    });
}

/// Has a host answer for a prefix without an address that its daemons would announce.
fn answer_for(host: &Netns, prefix: &str) {
    host.ip(&format!("route add local {prefix} dev lo"));
}

#[track_caller]
fn ping(from: &Netns, prefix: &str) {
    let address = prefix.split('/').next().unwrap();
    from.exec(&format!("ping -n -c 1 -w 60 {address}"))
        .success();
}

/// Waits for the dataplane's route, and sends a packet over it from host 0.
#[track_caller]
fn reach(lab: &Lab, rib: &HoldfastRib, prefix: &str, protocol: &str, hosts: &[u8]) {
    lab.wait_for_route(prefix, hosts);
    let family = if prefix.contains(':') { "ipv6" } else { "ip" };
    let routes = rib.json(&format!("show {family} route {prefix}"));
    assert_eq!(routes[prefix][0]["protocol"], protocol, "{routes}");
    ping(&lab.hosts[0].netns, prefix);
}
