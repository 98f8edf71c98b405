//! The router's own traffic beside a flood towards Linux.

use std::io::Write;

use holdfast_ports::{PortId, Queues, TO_KERNEL};

use crate::capture::Capture;
use crate::lab::{self, Lab, ROUTER};
use crate::router::{open, options};
use crate::xdp::{icmpv6_frame, ipv4_frame};

fn junk(ours: [u8; 6]) -> [Vec<u8>; 3] {
    [
        ipv4_frame(lab::mac(0, 9), "198.18.0.2", "198.18.0.1"),
        ipv4_frame([1, 0, 0x5e, 0, 0, 1], "198.18.0.2", "233.252.0.1"),
        ipv4_frame(ours, "198.18.0.2", "192.0.2.1"),
    ]
}

/// A replayed capture outruns the TAP thread many times over, which no veth can.
#[test]
fn junk_for_the_tap_is_counted_and_crowds_out_nothing() {
    const ROUNDS: usize = 20;
    lab::enter_new_namespace();
    let ours = lab::mac(0, ROUTER);
    let wanted = [
        ipv4_frame(ours, "198.18.0.2", "198.18.0.1"),
        icmpv6_frame("2001:db8::2", "2001:db8::1", 135),
        [&[0xff; 12][..], &[8, 6], &[0; 46]].concat(),
    ];
    let mut file = tempfile::NamedTempFile::new().unwrap();
    let mut bytes = [0xa1b2_c3d4_u32, 0x4_0002, 0, 0, 65535, 1]
        .map(u32::to_le_bytes)
        .concat();
    let junk = junk(ours);
    for frame in junk.iter().cycle().take(4096 - wanted.len()).chain(&wanted) {
        let len = frame.len() as u32;
        bytes.extend([0, 0, len, len].map(u32::to_le_bytes).concat());
        bytes.extend(frame);
    }
    file.write_all(&bytes).unwrap();
    let spec = format!(
        "dpdk:p0=net_pcap50,rx_pcap={},infinite_rx=1",
        file.path().display()
    );
    let (ports, mut queues) = open(&[&spec], &options(1)).unwrap();
    ports.link_changed(PortId(0), ours, 1500, true).unwrap();
    ports
        .set_local_prefixes(&[(254, "198.18.0.1/32".parse().unwrap())])
        .unwrap();
    let capture = Capture::open(c"p0");

    let mut received = 0;
    while received < ROUNDS * 4096 {
        queues[0].poll(|_, frames, egress| {
            received += frames.len();
            egress.fill(TO_KERNEL);
            false
        });
    }
    lab::wait_for("every frame to be counted", || {
        let counters = ports.counters(PortId(0));
        counters.to_kernel + counters.to_kernel_dropped == received as u64
    });
    assert!(
        ports.counters(PortId(0)).to_kernel_dropped > 0,
        "that was no flood"
    );
    let seen: Vec<_> = std::iter::from_fn(|| capture.next()).collect();
    for frame in wanted {
        assert_eq!(seen.iter().filter(|&seen| *seen == frame).count(), ROUNDS);
    }
}

#[test]
fn an_xdp_port_whose_ring_is_full_still_lets_linux_talk() {
    let lab = Lab::new([1, 1]);
    let (ports, _never_polled) = open(&["v0"], &options(1)).unwrap();
    let own = lab::addresses(0, ROUTER).map(|address| (254, address.into()));
    ports.set_local_prefixes(&own).unwrap();
    lab::add_addresses("v0", 0, ROUTER);
    let [.., transit] = junk(lab::mac(0, ROUTER));
    (0..30).for_each(|_| lab.hosts[0].inject(&vec![transit.clone(); 100]));
    lab::wait_for("the ring to overflow", || {
        ports.counters(PortId(0)).rx_dropped > 0
    });
    crate::traffic::tcp_to_router(&lab);
}
