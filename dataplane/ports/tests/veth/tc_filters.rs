//! The tc filters that silence Linux beneath a `dpdk` port where no tc link can be had.

use std::io::ErrorKind;
use std::net::UdpSocket;

use aya::programs::tc::TcAttachOptions;
use aya::programs::{LinkOrder, SchedClassifier, TcAttachType};
use aya::{Ebpf, EbpfLoader};

use crate::daemon::Daemon;
use crate::dpdk::assert_linux_is_silent;
use crate::lab::{self, HOST, Lab, ROUTER, run};
use crate::router::{Router, assert_refused, options};
use crate::traffic;

/// Fills `v0` with links that pass everything, so that any kernel refuses one more, as one before
/// 6.6 refuses the first.
fn use_up_links() -> Vec<Ebpf> {
    let object = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/backing.o"));
    let mut loader = EbpfLoader::new();
    let mut attached = Vec::new();
    loop {
        let mut programs = loader.btf(None).load(object).unwrap();
        let gate = programs.program_mut("holdfast_gate").unwrap();
        let gate: &mut SchedClassifier = gate.try_into().unwrap();
        gate.load().unwrap();
        for direction in [TcAttachType::Ingress, TcAttachType::Egress] {
            let link = TcAttachOptions::TcxOrder(LinkOrder::last());
            if gate.attach_with_options("v0", direction, link).is_err() {
                return attached;
            }
        }
        attached.push(programs);
        assert!(attached.len() < 1000, "Linux takes any number of links");
    }
}

/// How many of ours `v0` has for ingress and for egress.
fn filters() -> [usize; 2] {
    ["ingress", "egress"].map(|direction| {
        let listed = run(&format!("tc filter show dev v0 {direction}"));
        listed.matches("holdfast_gate direct-action").count()
    })
}

/// Waits until a datagram has gone each way between the host and Linux's stack on `v0`.
fn assert_linux_has_the_interface(lab: &Lab) {
    lab::add_addresses("v0", 0, ROUTER);
    let [router, host] = [ROUTER, HOST].map(|node| (lab::addresses(0, node)[0], 7));
    let at_router = UdpSocket::bind(router).unwrap();
    let at_host = lab.hosts[0].enter(|| UdpSocket::bind(host).unwrap());
    for (sender, receiver, to) in [(&at_router, &at_host, host), (&at_host, &at_router, router)] {
        receiver.set_nonblocking(true).unwrap();
        lab::wait_for("a datagram to cross v0", || {
            sender.send_to(b"hello", to).unwrap();
            let received = receiver.recv(&mut [0; 8]).map_err(|error| error.kind());
            received != Err(ErrorKind::WouldBlock)
        });
    }
    run("ip address flush dev v0");
    lab.hosts[0].run("ip neighbour flush all");
}

/// The steps share one test, because Linux is slow to attach so many links.
#[test]
fn filters_last_no_longer_than_their_port() {
    const TEST: &str = "tc_filters::filters_last_no_longer_than_their_port";
    let specs = [
        "dpdk:p0=net_af_packet30,iface=v0",
        "dpdk:p1=net_af_packet31,iface=v1",
    ];
    if Daemon::act(&specs) {
        return;
    }
    let lab = Lab::new([1, 1]);
    let _links = use_up_links();

    run("tc qdisc add dev v0 ingress");
    assert_refused(&specs, &options(1), "'tc qdisc del dev v0 ingress'");
    run("tc qdisc del dev v0 ingress");

    // The filters of a killed daemon pass everything, and the next one replaces them.
    for _ in 0..2 {
        drop(Daemon::start(TEST));
        assert_eq!(filters(), [1, 1]);
        assert_linux_has_the_interface(&lab);
    }

    // A second daemon that is started by mistake leaves the first one's filters alone.
    let daemon = Daemon::start(TEST);
    let second = ["dpdk:p2=net_af_packet32,iface=v0"];
    assert_refused(&second, &options(1), "in use");
    assert_eq!(filters(), [1, 1]);
    drop(daemon);

    // A clean exit removes its own filters, and nobody else's.
    run("tc filter add dev v0 ingress pref 1 protocol ip u32 match ip dst 192.0.2.1/32 flowid 1:1");
    let router = Router::start(specs, &options(1));
    assert_eq!(filters(), [1, 1]);
    traffic::assert_forwards(&lab, &router);
    drop(router);
    assert_eq!(filters(), [0, 0]);
    assert!(run("tc filter show dev v0 ingress").contains("c0000201/ffffffff"));
    lab.hosts[0].run("ip neighbour flush all");
    assert_linux_has_the_interface(&lab);

    run("ip neighbour flush all");
    assert_linux_is_silent(&lab, specs[0]);

    // This frees the links all at once.
    run("ip link del v0");
}
