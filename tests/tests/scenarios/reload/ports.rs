//! A reload that adds and removes ports.

use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use holdfast_fpm::Family;
use holdfast_tests::lab::{Connections, FAMILIES, Lab, Network, Ports, two_cpus};
use holdfast_tests::{DEADLINE, Holdfastd, wait_until};

use super::assert_refused;
use crate::messages::ecmp;

fn start(hosts: u8, ports: Ports, config: &str) -> Lab {
    let Network { router, hosts, .. } = Network::new(hosts, Some(ports));
    let daemon = Holdfastd::builder().netns(&router).config(config).start();
    Lab {
        daemon,
        router,
        hosts,
    }
}

fn has_program(lab: &Lab, name: &str) -> bool {
    lab.router.ip(&format!("link show {name}")).contains("xdp")
}

#[track_caller]
fn ping(lab: &Lab, from: usize, to: usize) {
    for family in FAMILIES {
        let ping = format!("ping -n -c 1 -W 60 {}", lab.hosts[to].address(family));
        lab.hosts[from].netns.exec(&ping).success();
    }
}

/// Runs `work` while host 0 sends numbered datagrams to host 1, which must all arrive in order.
fn without_loss(lab: &Lab, work: impl FnOnce()) {
    const WINDOW: u32 = 16;
    let [sender, receiver] = [0, 1].map(|number| {
        let host = &lab.hosts[number];
        let bind = || UdpSocket::bind((host.address(Family::Ipv4), 0));
        host.netns.enter(bind).unwrap()
    });
    sender.connect(receiver.local_addr().unwrap()).unwrap();
    receiver.set_read_timeout(Some(DEADLINE)).unwrap();
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            for round in (0..100_000).take_while(|_| !done.load(Relaxed)) {
                let serials = (round * WINDOW..(round + 1) * WINDOW).map(u32::to_be_bytes);
                for serial in serials.clone() {
                    sender.send(&serial).unwrap();
                }
                for serial in serials {
                    let mut arrived = [0; 4];
                    receiver.recv(&mut arrived).expect("a datagram was lost");
                    assert_eq!(arrived, serial);
                }
                thread::sleep(Duration::from_micros(200));
            }
        });
        work();
        done.store(true, Relaxed);
    });
}

cases!(the_others_lose_nothing {
    one_queue: (Ports::Xdp),
    four_queues: (Ports::XdpMultiQueue),
});
fn the_others_lose_nothing(ports: Ports) {
    let workers = match ports {
        Ports::XdpMultiQueue => format!("workers = \"{}\"", two_cpus()),
        _ => String::new(),
    };
    let with = |more: &str| format!("ports = [{more}\"eth0\", \"eth1\"]\n{workers}");
    let lab = start(4, ports, &with(""));
    ping(&lab, 0, 1);
    without_loss(&lab, || {
        // The second of each round takes over the first's number.
        for (host, name) in [(2, "eth2"), (3, "eth3")].repeat(2) {
            assert!(lab.daemon.reload(&with(&format!("\"{name}\", "))));
            ping(&lab, 0, host);
            wait_until("the port counts the answers", || {
                let mut links = lab.daemon.links().into_iter();
                links.any(|it| it.name == name && it.rx_packets >= 2)
            });
            ping(&lab, host, 1);
            assert!(lab.daemon.reload(&with("")));
            assert!(!has_program(&lab, name));
        }
    });
    assert_eq!(lab.daemon.status().ports, ["eth0", "eth1"]);
    assert!(!lab.daemon.process().log().contains("restart to apply"));
    lab.assert_linux_forwarded_nothing();
    lab.daemon.stop();
}

#[test]
fn no_flow_moves_when_a_members_port_goes_and_comes() {
    let lab = start(4, Ports::Xdp, r#"ports = ["eth2", "eth0", "eth1"]"#);
    let service = "203.0.113.1".parse().unwrap();
    let mut fpm = lab.daemon.fpm();
    fpm.send(&ecmp(&lab, service, 10, &[1, 2]));
    let mut connections = Connections::new(&lab.hosts[0], &lab.hosts[1..3], service);
    connections.open_up_to(40);
    let migrations = lab.daemon.status().bucket_migrations;

    assert!(lab.daemon.reload(r#"ports = ["eth0", "eth1"]"#));
    assert!(
        lab.daemon
            .reload(r#"ports = ["eth0", "eth1", "eth3", "eth2"]"#)
    );
    let damage = connections.probe(&[1, 2]);
    assert_eq!((damage.probed, damage.broken), (40, 0));
    assert_eq!(lab.daemon.status().bucket_migrations, migrations);
    ping(&lab, 3, 2);
}

#[test]
fn a_port_that_cannot_be_opened_changes_nothing() {
    let with = |more: &str| format!("spare-ports = 2\nports = [\"eth0\", {more}]\n[policy]\n");
    let lab = start(5, Ports::Xdp, &with(r#""eth1""#));
    lab.router.ip("link set eth4 mtu 3000");
    for (more, cause) in [
        (r#""eth2", "absent0""#, "absent0 does not exist"),
        (r#""eth2", "eth2""#, "eth2 is used by two ports"),
        (r#""eth2", "eth4""#, "MTU 3000 is above the limit"),
        (r#""dpdk:p0=net_null0""#, "restart to add, change or remove"),
    ] {
        assert_refused(&lab.daemon, &(with(more) + "hash-seed = 7"), cause);
        assert!(!has_program(&lab, "eth2"));
    }
    assert!(lab.daemon.reload(&with(r#""eth1", "eth2", "eth3""#)));
    lab.router.ip("link set eth4 mtu 1500");
    let too_many = with(r#""eth1", "eth2", "eth3", "eth4""#);
    assert_refused(&lab.daemon, &too_many, "more spare-ports");
    ping(&lab, 1, 3);
}

#[test]
fn the_rules_for_the_gap_follow_the_ports() {
    let with = |port: &str| format!("while-down = \"drop\"\nports = [\"{port}\"]");
    let lab = start(2, Ports::Xdp, &with("eth0"));
    assert!(lab.daemon.reload(&with("eth1")));
    let rules = lab.router.exec("nft list table inet holdfast").success();
    assert!(
        rules.contains("\"eth1\"") && !rules.contains("\"eth0\""),
        "{rules}"
    );
}
