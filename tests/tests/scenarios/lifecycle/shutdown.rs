//! However the daemon ends, the interfaces are Linux's again.

use holdfast_tests::lab::{Host, Network, Ports};
use holdfast_tests::{Netns, wait_for};
use nix::sys::signal::Signal;

/// Everything about the interfaces that a port might change.
fn snapshot(netns: &Netns) -> String {
    let mut state = netns.ip("-d link show");
    for link in netns.ip_json("link show").as_array().unwrap() {
        let name = link["ifname"].as_str().unwrap();
        state += &netns
            .exec(&format!("ethtool --show-features {name}"))
            .success();
        state += &netns.exec(&format!("tc qdisc show dev {name}")).success();
        let settings =
            format!("grep -rs . /proc/sys/net/ipv4/conf/{name} /proc/sys/net/ipv6/conf/{name}");
        state += &netns.exec(&settings).stdout;
    }
    state
}

fn snapshots(router: &Netns, hosts: &[Host]) -> String {
    let hosts = hosts.iter().map(|host| &host.netns);
    hosts.chain([router]).map(snapshot).collect()
}

fn wait_until_unchanged(before: &str, router: &Netns, hosts: &[Host]) {
    wait_for("the interfaces are as they were", || {
        let now = snapshots(router, hosts);
        match before
            .lines()
            .zip(now.lines())
            .find(|(old, new)| old != new)
        {
            None if now == before => Ok(()),
            difference => Err(format!("{difference:?}")),
        }
    });
}

on_every_port_kind!(sigterm_leaves_the_interfaces_as_they_were);
fn sigterm_leaves_the_interfaces_as_they_were(ports: Ports) {
    let network = Network::new(2, Some(ports));
    let before = snapshots(&network.router, &network.hosts);
    let lab = network.start("");
    lab.hosts[0]
        .netns
        .exec("ping -n -c 1 -w 60 198.18.1.2")
        .success();
    assert_ne!(snapshots(&lab.router, &lab.hosts), before);

    lab.daemon.stop();
    wait_until_unchanged(&before, &lab.router, &lab.hosts);
}

#[test]
fn linux_forwards_once_the_daemon_is_killed() {
    let network = Network::new(2, Some(Ports::Xdp));
    network.router.set_forwarding(true);
    let before = network.router.ip("-d link show");
    let lab = network.start("");
    assert!(lab.router.ip("-d link show").contains("prog/xdp"));

    // Linux detaches the program. Offloads stay as the daemon set them, with no one to undo that.
    lab.daemon.process().signal(Signal::SIGKILL);
    wait_for("the links are as they were", || {
        let now = lab.router.ip("-d link show");
        (now == before).then_some(()).ok_or(now)
    });
    lab.hosts[0]
        .netns
        .exec("ping -n -c 1 -w 60 198.18.1.2")
        .success();
}
