//! `xdp` ports.

use std::net::{Ipv4Addr, Ipv6Addr};

use holdfast_ports::{DISCARD, PortId, PortOptions, Queues, WorkerQueues, XdpMode};

use crate::daemon::Daemon;
use crate::lab::{self, HOST, Lab, ROUTER, run};
use crate::router::{Router, assert_refused, open, options};
use crate::traffic::{self, Flows};

const PORTS: [&str; 2] = ["v0", "xdp:v1"];

#[test]
fn forwards_with_any_numbers_of_queues_and_workers() {
    for (queues, workers) in [([1, 1], 1), ([1, 1], 3), ([4, 1], 2), ([2, 3], 4)] {
        let lab = Lab::new(queues);
        let router = Router::start(PORTS, &options(workers));
        for (port, queues) in router.ports.info().iter().zip(queues) {
            assert_eq!((port.mode.as_str(), port.queues), ("native, copy", queues));
        }
        traffic::assert_forwards(&lab, &router);
        assert_eq!(router.counters(0).to_kernel_dropped, 0);
    }
}

#[test]
fn generic_mode_forwards() {
    let lab = Lab::new([1, 1]);
    let router = Router::start(
        PORTS,
        &PortOptions {
            xdp_mode: XdpMode::Generic,
            ..options(1)
        },
    );
    assert_eq!(router.ports.info()[0].mode, "generic, copy");
    for address in lab::addresses(1, HOST) {
        Flows::new(&lab, address).assert_lossless_and_ordered(100);
    }
    // GSO frames are too long for AF_XDP, and need Linux.
    for family in ["ipv4", "ipv6"] {
        std::fs::write(format!("/proc/sys/net/{family}/conf/all/forwarding"), "1").unwrap();
    }
    traffic::tcp_across(&lab, 1 << 20);
    assert_eq!(router.counters(0).rx_dropped, 0);
}

#[test]
fn falls_back_to_generic_mode_unless_told_not_to() {
    lab::enter_new_namespace();
    run("ip link add br0 type bridge");
    assert_refused(
        &["br0"],
        &PortOptions {
            xdp_mode: XdpMode::Native,
            ..options(1)
        },
        "use generic mode",
    );
    assert_eq!(
        open(&["br0"], &options(1)).unwrap().0.info()[0].mode,
        "generic, copy"
    );
}

#[test]
fn a_link_that_goes_down_drops_sleeps_and_recovers() {
    let lab = Lab::new([1, 1]);
    let router = Router::start(PORTS, &options(2));
    let destination = lab::addresses(1, HOST)[0];

    let flows = Flows::new(&lab, destination);
    lab.hosts[1].run("ip link set eth0 down");
    traffic::assert_dropped_at_egress(&flows, &router);
    router.assert_idle();
    lab.bring_host_up(1);

    run("ip link set v1 down");
    traffic::assert_dropped_at_egress(&flows, &router);
    router.assert_idle();
    run("ip link set v1 up");
    lab::add_addresses("v1", 1, ROUTER);
    lab::wait_for_link("v1", "state UP");
    traffic::assert_forwards(&lab, &router);

    let flows = Flows::new(&lab, destination);
    run("ip link delete v1");
    traffic::assert_dropped_at_egress(&flows, &router);
    router.assert_idle();
}

pub fn ipv4_frame(to: [u8; 6], source: &str, destination: &str) -> Vec<u8> {
    let [source, destination] =
        [source, destination].map(|text| text.parse::<Ipv4Addr>().unwrap().octets());
    let header = [8, 0, 0x45, 0, 0, 46, 0, 0, 0, 0, 64, 253, 0, 0];
    [
        &to[..],
        &lab::mac(0, HOST),
        &header,
        &source,
        &destination,
        &[0; 26],
    ]
    .concat()
}

pub fn icmpv6_frame(source: &str, destination: &str, kind: u8) -> Vec<u8> {
    let [source, destination] =
        [source, destination].map(|text| text.parse::<Ipv6Addr>().unwrap().octets());
    let header = [0x86, 0xdd, 0x60, 0, 0, 0, 0, 8, 58, 64];
    [
        &lab::mac(0, ROUTER)[..],
        &lab::mac(0, HOST),
        &header,
        &source,
        &destination,
        &[kind; 8],
    ]
    .concat()
}

/// Sends `others` and then `transit`, and checks that the fast path gets just the latter.
#[track_caller]
pub fn assert_taken(lab: &Lab, queues: &mut WorkerQueues, others: &[Vec<u8>], transit: &[Vec<u8>]) {
    lab.hosts[0].inject(&[others, transit].concat());
    let mut taken = Vec::new();
    lab::wait_for("the transit frames", || {
        queues.poll(|_, frames, egress| {
            taken.extend(frames.iter().map(|frame| frame.to_vec()));
            egress.fill(DISCARD);
            false
        });
        taken.len() >= transit.len()
    });
    assert_eq!(taken, transit);
}

#[test]
fn only_unicast_transit_frames_leave_linux() {
    let lab = Lab::new([1, 1]);
    let (ports, mut queues) = open(&["v0"], &options(1)).unwrap();
    let queues = &mut queues[0];
    let set_local = |prefixes: &[&str]| {
        let prefixes: Vec<_> = prefixes
            .iter()
            .map(|text| (254, text.parse().unwrap()))
            .collect();
        ports.set_local_prefixes(&prefixes).unwrap();
    };
    let ours = lab::mac(0, ROUTER);
    let v4 = |destination| ipv4_frame(ours, "198.18.0.2", destination);
    let v6 = |destination| icmpv6_frame("2001:db8::2", destination, 128);
    let to_mac = |mac| ipv4_frame(mac, "198.18.0.2", "192.0.2.1");
    let transit = v4("192.0.2.1");

    set_local(&["203.0.113.7/32", "198.51.100.9/25", "2001:db8:7::1/128"]);
    let others = [
        v4("203.0.113.7"),
        v4("198.51.100.127"),
        v4("224.0.0.5"),
        v4("255.255.255.255"),
        to_mac([0xff; 6]),
        to_mac(lab::mac(0, 9)),
        to_mac([6, 0, 0, 0, 0, 1]),
        [&transit[..12], &[0x81, 0, 0, 7], &transit[12..]].concat(),
        [&transit[..12], &[8, 6], &transit[14..]].concat(),
        transit[..33].to_vec(),
        v6("2001:db8:7::1"),
        v6("ff02::5"),
        v6("febf::1"),
        v6("2001:db8:9::1")[..53].to_vec(),
        icmpv6_frame("2001:db8::2", "2001:db8:9::1", 135),
    ];
    assert_taken(
        &lab,
        queues,
        &others,
        &[
            v4("203.0.113.6"),
            v4("198.51.100.128"),
            v6("2001:db8:7::2"),
            v4("169.254.0.1"),
            ipv4_frame(ours, "169.254.0.1", "192.0.2.1"),
            icmpv6_frame("fe80::1", "2001:db8:9::1", 128),
        ],
    );

    set_local(&["203.0.113.6/32", "2001:db8:7::1/128"]);
    assert_taken(
        &lab,
        queues,
        &[v4("203.0.113.6"), v6("2001:db8:7::1")],
        &[v4("203.0.113.7")],
    );

    ports
        .link_changed(PortId(0), lab::mac(0, 9), 1500, true)
        .unwrap();
    assert_taken(&lab, queues, &[transit], &[to_mac(lab::mac(0, 9))]);
}

#[test]
fn frames_that_find_the_ring_full_are_counted() {
    let lab = Lab::new([1, 1]);
    let (ports, mut queues) = open(&["v0"], &options(1)).unwrap();
    let frames = vec![ipv4_frame(lab::mac(0, ROUTER), "198.18.0.2", "192.0.2.1"); 100];
    for round in 1..=2 {
        (0..30).for_each(|_| lab.hosts[0].inject(&frames));
        lab::wait_for("every frame to be counted", || {
            queues[0].poll(|_, _, egress| {
                egress.fill(holdfast_ports::TO_KERNEL);
                false
            });
            let counters = ports.counters(PortId(0));
            counters.rx_packets + counters.rx_dropped == round * 3000
        });
        let counters = ports.counters(PortId(0));
        assert_eq!(
            (counters.rx_packets, counters.to_kernel_dropped),
            (round * 2048, round * 2048)
        );
    }
}

#[test]
fn a_large_mtu_works_or_names_the_limit() {
    let lab = Lab::new([1, 1]);
    lab.set_mtu(9000);
    assert_refused(&PORTS, &options(1), "MTU 9000 is above the limit of 3822");
    lab.set_mtu(3507);
    assert_refused(&PORTS, &options(1), "limit of 3506");
    lab.set_mtu(3500);
    let router = Router::start(PORTS, &options(1));
    traffic::tcp_across(&lab, 1 << 20);
    let error = router
        .ports
        .link_changed(PortId(0), lab::mac(0, ROUTER), 9000, true)
        .unwrap_err();
    let message = error.to_string();
    assert!(
        message.contains("limit of 3822") && message.contains("use a dpdk port"),
        "{message}"
    );
}

#[test]
fn mistakes_are_named() {
    let _lab = Lab::new([1, 1]);
    assert_refused(&["v0", "missing0"], &options(1), "missing0 does not exist");
    assert_refused(&["lo"], &options(1), "not Ethernet");
    assert_refused(&["v0", "xdp:v0"], &options(1), "two ports");
    assert_refused(&["v0"], &options(0), "no worker");
    #[cfg(not(feature = "dpdk"))]
    assert_refused(&["dpdk:p0=net_null0"], &options(1), "--features dpdk");
    let first = open(&["v0"], &options(1)).unwrap();
    assert_refused(&["v0"], &options(1), "stop the other daemon");
    drop(first);
    // This comes last, as aya probes Linux once for the whole process, and that needs privilege.
    std::thread::spawn(|| {
        // SAFETY: no pointer is passed. Unlike libc's wrapper, this changes one thread only.
        assert_eq!(unsafe { libc::syscall(libc::SYS_setuid, 65534) }, 0);
        assert_refused(&["v0"], &options(1), "run as root");
    })
    .join()
    .unwrap();
}

#[test]
fn closing_leaves_the_interfaces_as_they_were() {
    let lab = Lab::new([2, 1]);
    lab::wait_for_link("v0", "state UP");
    let describe = || {
        [
            run("ip -d link show v0"),
            run("ethtool -k v0"),
            lab.hosts[0].run("ethtool -k eth0"),
        ]
    };
    let before = describe();
    for _ in 0..3 {
        let open = open(&PORTS, &options(2)).unwrap();
        assert_ne!(describe(), before);
        drop(open);
    }
    lab::wait_until_restored(describe, &before);
}

/// Runs `test` again in a child that opens `specs`, kills that, and at once opens them itself.
pub fn restart_after_kill(test: &str, specs: [&str; 2]) {
    if Daemon::act(&specs) {
        return;
    }
    let lab = Lab::new([1, 1]);
    drop(Daemon::start(test));
    let router = Router::start(specs, &options(1));
    traffic::tcp_across(&lab, 1 << 20);
    router.wait_until_sent(1, 2 << 20);
}

#[test]
fn restarts_straight_after_being_killed() {
    restart_after_kill("xdp::restarts_straight_after_being_killed", PORTS);
}
