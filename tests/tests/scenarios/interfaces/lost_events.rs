//! When its netlink socket overruns, the daemon reads Linux's state again and sweeps the rest.

use holdfast_tests::lab::{FAMILIES, Lab, Ports};
use holdfast_tests::made_up::monitor;
use holdfast_tests::{wait_for, wait_until};
use nix::sys::signal::Signal;

use crate::probes::wait_for_echo;

on_both_port_kinds!(an_overrun_is_repaired);
fn an_overrun_is_repaired(ports: Ports) {
    let lab = Lab::start(2, ports);
    lab.router.ip_batch(
        "link add old type bridge
         link set old up
         address add 198.51.100.1/24 dev old
         address add 192.0.2.1/24 dev eth0
         neigh add 198.18.0.50 lladdr 02:00:00:00:00:50 dev eth0
         address flush dev eth1 scope global",
    );
    let old = ["198.51.100.0/24", "192.0.2.0/24", "02:00:00:00:00:50"];
    let new = [
        "198.18.1.0/24",
        "2001:db8:1::/64",
        "02:00:00:00:00:51",
        "mtu 1400",
    ];
    let wait_for_state = |present: &[&str], absent: &[&str]| {
        wait_for(
            &format!("the daemon has {present:?}, not {absent:?}"),
            || {
                let shows = ["route show", "-6 route show", "neigh show", "link show"];
                let state = shows.map(|words| lab.daemon.cli(words)).concat();
                let has = |text: &&str| state.contains(text);
                let is_so = present.iter().all(has) && !absent.iter().any(has);
                is_so.then_some(()).ok_or(state)
            },
        );
    };
    wait_for_state(&old, &new);

    lab.daemon.process().signal(Signal::SIGSTOP);
    let noise = "link set lo mtu 60000\nlink set lo mtu 60001\n".repeat(2000);
    wait_until("the socket has overrun", || {
        lab.router.ip_batch(&noise);
        monitor(&lab.router).1 > 0
    });
    lab.router.ip_batch(
        "link delete old
         address del 192.0.2.1/24 dev eth0
         neigh del 198.18.0.50 dev eth0
         neigh add 198.18.0.51 lladdr 02:00:00:00:00:51 dev eth0
         link set eth1 mtu 1400
         address add 198.18.1.1/24 dev eth1
         address add 2001:db8:1::1/64 dev eth1",
    );
    lab.daemon.process().signal(Signal::SIGCONT);

    wait_for_state(&new, &old);
    assert!(
        lab.daemon
            .process()
            .log()
            .contains("netlink events were lost")
    );
    for family in FAMILIES {
        wait_for_echo(&lab.hosts[0].netns, lab.hosts[1].address(family));
    }
    lab.daemon.stop();
}
