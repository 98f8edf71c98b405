//! Interfaces that are deleted, renamed and recreated under running workers.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use holdfast_ports::{PortId, Queues};

use crate::lab::{self, HOST, Lab, ROUTER, run};
use crate::router::{Router, open, options};
use crate::traffic::{self, Flows};
use crate::vlan::{attachment, tagged};
use crate::xdp::{assert_taken, ipv4_frame};

fn index_of(name: &str) -> u32 {
    let line = run(&format!("ip -o link show {name}"));
    line.split(':').next().unwrap().parse().unwrap()
}

fn reattach(router: &Router, port: u16) {
    let index = router.ports.reattach(PortId(port)).unwrap();
    assert_eq!(
        index,
        index_of(&router.ports.info()[usize::from(port)].name)
    );
    assert_eq!(router.ports.ifindex(PortId(port)), Some(index));
}

#[test]
fn an_xdp_port_follows_its_name_through_any_number_of_queues() {
    let lab = Lab::new([1, 1]);
    let router = Router::start(["v0", "v1"], &options(2));
    // Together they would leak more buffers than there are.
    for queues in [4, 1, 2, 1, 3, 1] {
        let flows = Flows::new(&lab, lab::addresses(1, HOST)[0]);
        flows.assert_lossless_and_ordered(8);
        run("ip link delete v1");
        flows.send(0);
        router.ports.detach(PortId(1));
        assert_eq!(router.ports.ifindex(PortId(1)), None);
        assert!(router.ports.reattach(PortId(1)).is_err());
        let dropped = router.counters(1).tx_dropped;
        flows.send(0);
        lab::wait_for("the drops to be counted", || {
            router.counters(1).tx_dropped >= dropped + Flows::COUNT
        });
        lab.connect(1, queues);
        reattach(&router, 1);
        lab::add_addresses("v1", 1, ROUTER);
    }
    assert!(router.counters(1).tx_packets >= 6 * 8 * Flows::COUNT);
    traffic::tcp_across(&lab, 4 << 20);
    router.assert_idle();
}

#[test]
fn other_ports_lose_nothing_meanwhile() {
    let lab = Lab::new([1, 1]);
    let create = || run("ip link add v2 up type veth peer name peer2");
    create();
    let router = Router::start(["v0", "v1", "v2"], &options(2));
    let flows = Flows::new(&lab, lab::addresses(1, HOST)[0]);
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for _ in (0..20_000).take_while(|_| !done.load(Relaxed)) {
                flows.assert_lossless_and_ordered(4);
            }
        });
        for _ in 0..8 {
            run("ip link delete v2");
            router.ports.detach(PortId(2));
            create();
            reattach(&router, 2);
        }
        done.store(true, Relaxed);
    });
    assert_eq!(
        router.counters(0).rx_dropped + router.counters(1).tx_dropped,
        0
    );
}

#[test]
fn a_renamed_interface_is_given_back_and_its_successor_taken() {
    let lab = Lab::new([1, 1]);
    let router = Router::start(["v0", "v1"], &options(1));
    run("ip link set v1 down");
    run("ip link set v1 name old");
    lab.hosts[1].run("ip link set eth0 down");
    lab.hosts[1].run("ip link set eth0 name old");
    lab.hosts[1].run("ip address flush old");
    lab.connect(1, 2);
    router.ports.detach(PortId(1));
    lab::wait_for("the program to go", || {
        !run("ip link show old").contains("xdp")
    });
    assert!(run("ethtool -k old").contains("rx-vlan-offload: on"));

    run("ip link set v1 mtu 9000");
    let error = router.ports.reattach(PortId(1)).unwrap_err();
    assert!(error.to_string().contains("limit of 3822"), "{error}");
    run("ip link set v1 mtu 1500");
    reattach(&router, 1);
    lab::add_addresses("v1", 1, ROUTER);
    traffic::tcp_across(&lab, 1 << 20);
}

#[test]
fn a_new_interface_keeps_the_vlans_and_has_its_own_mac_and_all_its_buffers() {
    let lab = Lab::new([1, 1]);
    let (ports, mut queues) = open(&["v0"], &options(1)).unwrap();
    let queues = &mut queues[0];
    ports
        .set_attachments(PortId(0), &[attachment(0, 254), attachment(7, 10)])
        .unwrap();
    let to_mac = |node| ipv4_frame(lab::mac(0, node), "198.18.0.2", "192.0.2.1");
    for _ in 0..4 {
        lab.hosts[0].inject(&vec![to_mac(9); 100]);
        run("ip link delete v0");
        lab.connect(0, 1);
        run("ip link set v0 address 02:00:00:00:00:09");
        let done = AtomicBool::new(false);
        let result = std::thread::scope(|scope| {
            scope.spawn(|| {
                while !done.load(Relaxed) {
                    queues.poll(|_, _, _| false);
                    std::thread::yield_now();
                }
            });
            let result = ports.reattach(PortId(0));
            done.store(true, Relaxed);
            result
        });
        result.unwrap();
    }
    assert_taken(
        &lab,
        queues,
        &[to_mac(ROUTER)],
        &[to_mac(9), tagged(7, &to_mac(ROUTER))],
    );
    let before = ports.counters(PortId(0));
    (0..20).for_each(|_| lab.hosts[0].inject(&vec![to_mac(9); 100]));
    lab::wait_for("a whole ring of frames", || {
        queues.poll(|_, _, _| false);
        ports.counters(PortId(0)).rx_packets == before.rx_packets + 2000
    });
}

#[cfg(feature = "dpdk")]
#[test]
fn a_tap_is_made_again() {
    let lab = Lab::new([1, 1]);
    let router = Router::start(["dpdk:p0=net_af_packet40,iface=v0", "v1"], &options(1));
    let first = index_of("p0");
    router.ports.detach(PortId(0));
    reattach(&router, 0);
    assert_eq!(index_of("p0"), first);
    for removal in ["ip link delete p0", "ip link set p0 name old"] {
        run("ip link set p0 down");
        router
            .ports
            .link_changed(PortId(0), lab::mac(0, ROUTER), 1500, false)
            .unwrap();
        lab::wait_for_link("v0", "state DOWN");
        run(removal);
        router.ports.detach(PortId(0));
        reattach(&router, 0);
        lab::wait_for_link("p0", "LOWER_UP");
        lab.bring_host_up(0);
        lab::add_addresses("p0", 0, ROUTER);
        traffic::tcp_to_router(&lab);
        traffic::tcp_across(&lab, 1 << 20);
    }
    assert!(!run("ip link").contains(" old:"));
}

#[cfg(feature = "dpdk")]
#[test]
fn af_packet_follows_a_recreated_veth() {
    let lab = Lab::new([1, 1]);
    let router = Router::start(
        [
            "dpdk:p0=net_af_packet41,iface=v0",
            "dpdk:p1=net_af_packet42,iface=v1",
        ],
        &options(2),
    );
    for _ in 0..2 {
        run("ip link delete v1");
        lab::wait_for_link("p1", "NO-CARRIER");
        router.assert_idle();
        lab.connect(1, 1);
        lab::wait_for_link("p1", "LOWER_UP");
        traffic::tcp_across(&lab, 1 << 20);
    }
    router.wait_until_sent(1, 4 << 20);
}

#[cfg(feature = "dpdk")]
#[test]
fn af_xdp_without_its_veth_has_no_carrier_and_sleeps() {
    let lab = Lab::new([1, 1]);
    let router = Router::start(["v0", "dpdk:p1=net_af_xdp40,iface=v1"], &options(1));
    let flows = Flows::new(&lab, lab::addresses(1, HOST)[0]);
    run("ip link delete v1");
    lab.connect(1, 1);
    lab::wait_for_link("p1", "NO-CARRIER");
    traffic::assert_dropped_at_egress(&flows, &router);
    router.assert_idle();
}
