//! `dpdk` ports. The tests share one EAL, so each names its devices apart.

use std::io::Write;

use holdfast_ports::{PortId, PortOptions, Queues};
use nix::sched::sched_getaffinity;
use nix::unistd::Pid;

use crate::lab::{self, HOST, Lab, ROUTER, run};
use crate::router::{Router, assert_refused, open, options};
use crate::traffic::{self, Flows};
use crate::xdp::restart_after_kill;

fn assert_forwards(specs: [&str; 2], workers: usize) {
    let lab = Lab::new([1, 1]);
    (0..2).for_each(|side| lab::wait_for_link(&format!("v{side}"), "state UP"));
    let describe = || {
        [
            run("ip -d link"),
            run("ethtool -k v0"),
            lab.hosts[0].run("ethtool -k eth0"),
        ]
    };
    let affinity = || sched_getaffinity(Pid::from_raw(0)).unwrap();
    let before = (describe(), affinity());
    let router = Router::start(specs, &options(workers));
    traffic::assert_forwards(&lab, &router);
    router.assert_idle();
    drop(router);
    lab::wait_until_restored(|| (describe(), affinity()), &before);
}

#[test]
fn af_packet_forwards() {
    assert_forwards(
        [
            "dpdk:p0=net_af_packet0,iface=v0",
            "dpdk:p1=net_af_packet1,iface=v1",
        ],
        1,
    );
}

#[test]
fn af_packet_forwards_with_several_queues_and_workers() {
    assert_forwards(
        [
            "dpdk:p0=net_af_packet2,iface=v0,qpairs=3",
            "dpdk:p1=net_af_packet3,iface=v1",
        ],
        2,
    );
}

#[test]
fn af_xdp_forwards() {
    assert_forwards(
        [
            "dpdk:p0=net_af_xdp0,iface=v0",
            "dpdk:p1=net_af_xdp1,iface=v1",
        ],
        1,
    );
}

#[test]
fn the_two_kinds_forward_to_each_other() {
    assert_forwards(["dpdk:p0=net_af_packet4,iface=v0", "v1"], 1);
    assert_forwards(["v0", "dpdk:p1=net_af_packet4,iface=v1"], 2);
}

#[test]
fn af_packet_carries_jumbo_frames() {
    let lab = Lab::new([1, 1]);
    lab.set_mtu(9000);
    assert_refused(
        &["dpdk:p0=net_af_xdp2,iface=v0"],
        &options(1),
        "MTU 9000 is above the limit",
    );
    let router = Router::start(
        [
            "dpdk:p0=net_af_packet5,iface=v0,framecnt=256",
            "dpdk:p1=net_af_packet6,iface=v1,framecnt=256",
        ],
        &options(1),
    );
    traffic::tcp_across(&lab, 4 << 20);
    let sent = router.counters(1);
    assert!(sent.tx_bytes / sent.tx_packets > 3000, "{sent:?}");
}

#[test]
fn the_mtu_rises_to_jumbo_while_the_ports_run() {
    let lab = Lab::new([1, 1]);
    let router = Router::start(
        [
            "dpdk:p0=net_af_packet14,iface=v0,framecnt=256",
            "dpdk:p1=net_af_packet15,iface=v1,framecnt=256",
        ],
        &PortOptions {
            max_mtu: 9000,
            ..options(1)
        },
    );
    for side in 0..2 {
        run(&format!("ip link set p{side} mtu 9000"));
        router
            .ports
            .link_changed(PortId(side as u16), lab::mac(side, ROUTER), 9000, true)
            .unwrap();
        lab::wait_for_link(&format!("v{side}"), "mtu 9000");
        lab.hosts[side].run("ip link set eth0 mtu 9000");
    }
    traffic::tcp_to_router(&lab);
    traffic::tcp_across(&lab, 4 << 20);
    let sent = router.counters(1);
    assert!(sent.tx_bytes / sent.tx_packets > 3000, "{sent:?}");
}

#[test]
fn a_device_without_an_interface_starts_ready_for_jumbo_frames() {
    lab::enter_new_namespace();
    let options = PortOptions {
        max_mtu: 9000,
        ..options(1)
    };
    let (ports, mut queues) = open(&["dpdk:p0=net_null20"], &options).unwrap();
    run("ip link set p0 mtu 9000");
    ports
        .link_changed(PortId(0), lab::mac(0, ROUTER), 9000, true)
        .unwrap();
    lab::add_addresses("p0", 0, ROUTER);
    run("ip neighbour add 198.18.0.2 lladdr 02:00:00:00:00:02 dev p0");
    let socket = std::net::UdpSocket::bind("198.18.0.1:0").unwrap();
    socket.send_to(&[0; 8972], "198.18.0.2:9").unwrap();
    lab::wait_for("the frame to leave", || {
        queues[0].poll(|_, _, _| false);
        ports.counters(PortId(0)).tx_bytes >= 9014
    });
    assert!(run("ip link show p0").contains("mtu 9000"));
}

#[test]
fn the_tap_and_the_device_stay_in_step() {
    let lab = Lab::new([1, 1]);
    let router = Router::start(
        [
            "dpdk:p0=net_af_packet7,iface=v0",
            "dpdk:p1=net_af_packet8,iface=v1",
        ],
        &options(2),
    );
    let change = |mac, mtu, up| router.ports.link_changed(PortId(1), mac, mtu, up);
    let mac = lab::mac(1, ROUTER);
    lab::wait_for_link("p1", "02:00:00:00:01:01");

    let flows = Flows::new(&lab, lab::addresses(1, HOST)[0]);
    lab.hosts[1].run("ip link set eth0 down");
    lab::wait_for_link("p1", "NO-CARRIER");
    traffic::assert_dropped_at_egress(&flows, &router);
    lab.bring_host_up(1);
    lab::wait_for_link("p1", "LOWER_UP");

    change(mac, 1400, false).unwrap();
    lab::wait_for_link("v1", "mtu 1400");
    lab.hosts[1].enter(|| lab::wait_for_link("eth0", "NO-CARRIER"));
    lab::wait_for_link("p1", "NO-CARRIER");
    change(mac, 1500, true).unwrap();
    lab::wait_for_link("p1", "LOWER_UP");

    run("ip link set p1 mtu 9000");
    assert!(change(mac, 9000, true).is_err());
    lab::wait_for_link("p1", "mtu 1500");

    run("ip link set p1 address 02:00:00:00:01:09");
    change(lab::mac(1, 9), 1500, true).unwrap();
    lab.hosts[1].run("ip neighbour flush all");
    traffic::assert_forwards(&lab, &router);
    assert!(
        lab.hosts[1]
            .run("ip neighbour")
            .contains("02:00:00:00:01:09")
    );
}

#[test]
fn linux_neither_answers_nor_is_heard_on_the_backing_interface() {
    assert_linux_is_silent(&Lab::new([1, 1]), "dpdk:p0=net_af_packet9,iface=v0");
}

/// Opens a port on `v0`, and then has Linux and the host try to reach each other there.
pub fn assert_linux_is_silent(lab: &Lab, spec: &str) {
    lab.hosts[0]
        .enter(|| std::fs::write("/proc/sys/net/ipv6/conf/eth0/disable_ipv6", "1").unwrap());
    let (ports, mut queues) = open(&[spec], &options(1)).unwrap();
    // Until the driver has bound its socket, that hears every interface.
    while queues[0].poll(|_, _, _| false) > 0 {}
    lab::add_addresses("v0", 0, ROUTER);
    let [router, host] = [ROUTER, HOST].map(|node| (lab::addresses(0, node)[0], 9));
    let socket = std::net::UdpSocket::bind(router).unwrap();
    socket.send_to(b"from Linux", host).unwrap();
    lab.hosts[0].enter(|| {
        std::net::UdpSocket::bind(host)
            .unwrap()
            .send_to(b"to Linux", router)
            .unwrap()
    });

    // The host asks again only if nobody has answered.
    let mut sources = Vec::new();
    lab::wait_for("two ARP requests", || {
        queues[0].poll(|_, frames, _| {
            sources.extend(frames.iter().map(|frame| frame[6..12].to_vec()));
            false
        });
        sources.len() >= 2
    });
    assert!(
        sources.iter().all(|source| *source == lab::mac(0, HOST)),
        "{sources:?}"
    );
    assert!(
        ports.counters(PortId(0)).from_kernel > 0,
        "the TAP sent nothing that could have come back"
    );
}

#[test]
fn a_large_capture_replays_to_the_null_driver() {
    const FRAMES: u32 = 65_536;
    lab::enter_new_namespace();
    let mut capture = Vec::from(
        [0xa1b2_c3d4_u32, 0x4_0002, 0, 0, 65535, 1]
            .map(u32::to_le_bytes)
            .as_flattened(),
    );
    for number in 0..FRAMES {
        capture.extend([0, 0, 60, 60].map(u32::to_le_bytes).as_flattened());
        capture.extend([number; 15].map(u32::to_le_bytes).as_flattened());
    }
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(&capture).unwrap();
    let source = format!(
        "dpdk:in=net_pcap0,rx_pcap={},infinite_rx=1",
        file.path().display()
    );
    let (ports, mut queues) = open(
        &[&source, "dpdk:odd=net_null0", "dpdk:even=net_null1"],
        &options(1),
    )
    .unwrap();

    let mut received = 0;
    lab::wait_for("the capture to be replayed four times", || {
        for _ in 0..1024 {
            queues[0].poll(|port, frames, egress| {
                assert_eq!(port, PortId(0));
                for (frame, egress) in frames.iter().zip(egress) {
                    assert_eq!(frame[..4], (received % FRAMES).to_le_bytes());
                    // A third goes to a port that does not exist.
                    *egress = 1 + (received % 3) as u16;
                    received += 1;
                }
                false
            });
        }
        received >= 4 * FRAMES
    });
    let received = u64::from(received);
    assert_eq!(ports.counters(PortId(0)).rx_bytes, 60 * received);
    for port in [PortId(1), PortId(2)] {
        let counters = ports.counters(port);
        assert!(
            (received / 3..=received / 3 + 1 + counters.from_kernel).contains(&counters.tx_packets),
            "{counters:?}"
        );
    }
}

#[test]
fn mistakes_are_named() {
    let _lab = Lab::new([1, 2]);
    let refused = |specs: &[&str], expected| assert_refused(specs, &options(1), expected);
    refused(
        &["dpdk:p0=net_af_packet10,iface=missing0"],
        "missing0 does not exist",
    );
    refused(
        &[
            "dpdk:p0=net_af_packet10,iface=v0",
            "dpdk:p1=net_af_packet11,iface=v0",
        ],
        "two ports",
    );
    refused(&["dpdk:p0=net_af_xdp10,iface=v1"], "1 of the 2 queues");
    refused(&["dpdk:v0=net_null10"], "a new name");
    refused(&["dpdk:p0=net_nonesuch0"], "no driver for net_nonesuch0");
    refused(&["dpdk:p0=net_pcap10,rx_pcap=/nonexistent"], "No such file");
    refused(&["dpdk:p0=ffff:ff:1f.7"], "vfio-pci");
    lab::wait_for("the TAP to go", || !run("ip link").contains(" p0:"));
}

#[test]
fn af_packet_restarts_straight_after_being_killed() {
    let specs = [
        "dpdk:p0=net_af_packet12,iface=v0",
        "dpdk:p1=net_af_packet13,iface=v1",
    ];
    restart_after_kill(
        "dpdk::af_packet_restarts_straight_after_being_killed",
        specs,
    );
}

#[test]
fn af_xdp_restarts_straight_after_being_killed() {
    let specs = [
        "dpdk:p0=net_af_xdp3,iface=v0",
        "dpdk:p1=net_af_xdp4,iface=v1",
    ];
    restart_after_kill("dpdk::af_xdp_restarts_straight_after_being_killed", specs);
}
