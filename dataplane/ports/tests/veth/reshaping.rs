//! Frames that get a new start or end, on every way from one port to another.

use holdfast_ports::{DISCARD, Egress, Frame, PortId, Queues};

use crate::capture::Capture;
use crate::lab::{self, HOST, Lab, ROUTER};
use crate::router::{open, options};
use crate::vlan::{attachment, tagged};
use crate::xdp::ipv4_frame;

struct Case {
    received: Vec<u8>,
    /// The start and the end of what stays, and the bytes that go before it.
    kept: (i32, u32),
    front: Vec<u8>,
}

fn cases() -> Vec<Case> {
    let mut full = ipv4_frame(lab::mac(0, ROUTER), "198.18.0.2", "192.0.2.1");
    full.extend((full.len()..1514).map(|i| i as u8));
    let plain = |len: usize| full[..len].to_vec();
    let on = |vlan, len| tagged(vlan, &plain(len));
    [
        (plain(61), (0, 61), vec![]),
        (plain(60), (0, 42), vec![]),
        (plain(63), (14, 50), on(9, 14)),
        (on(7, 64), (18, 55), plain(14)),
        (on(7, 65), (18, 69), on(9, 14)),
        // All of an mbuf's headroom.
        (plain(67), (14, 67), plain(14 + 128)),
        (plain(1514), (14, 1514), on(9, 14)),
        (on(7, 1514), (18, 1518), plain(14)),
    ]
    .map(|(received, kept, front)| Case {
        received,
        kept,
        front,
    })
    .into()
}

fn decide(cases: &[Case], frames: &mut [Frame], egress: &mut [Egress]) -> bool {
    for (frame, egress) in frames.iter_mut().zip(egress) {
        let case = cases.iter().find(|case| case.received == **frame);
        *egress = case.map_or(DISCARD, |_| 1);
        if let Some(Case { kept, front, .. }) = case {
            assert!(
                !frame.reframe(-4096, kept.1),
                "no buffer has that much headroom"
            );
            assert!(frame.reframe(kept.0 - front.len() as i32, kept.1));
            frame[..front.len()].copy_from_slice(front);
        }
    }
    true
}

fn expected(cases: &[Case]) -> Vec<Vec<u8>> {
    let sent = |it: &Case| {
        [
            &it.front,
            &it.received[it.kept.0 as usize..it.kept.1 as usize],
        ]
        .concat()
    };
    cases.iter().map(sent).collect()
}

fn assert_reshapes(specs: [&str; 2]) {
    let (lab, cases) = (Lab::new([1, 1]), cases());
    // Linux would otherwise add frames of its own to the counters.
    std::fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1").unwrap();
    let (ports, mut queues) = open(&specs, &options(1)).unwrap();
    ports
        .set_attachments(PortId(0), &[attachment(0, 254), attachment(7, 254)])
        .unwrap();
    let capture = lab.hosts[1].enter(|| Capture::open(c"eth0"));
    let received: Vec<_> = cases.iter().map(|case| case.received.clone()).collect();
    lab.hosts[0].inject(&received);
    let (expected, mut sent) = (expected(&cases), Vec::new());
    lab::wait_for("the reshaped frames", || {
        queues[0].poll(|_, frames, egress| decide(&cases, frames, egress));
        sent.extend(
            std::iter::from_fn(|| capture.next()).filter(|frame| frame[6..12] == lab::mac(0, HOST)),
        );
        sent.len() >= expected.len()
    });
    assert_eq!(sent, expected);
    assert_eq!(
        ports.counters(PortId(1)).tx_bytes,
        expected.concat().len() as u64
    );
    assert_eq!(ports.counters(PortId(0)).rx_dropped, 0);
}

#[test]
fn on_xdp() {
    assert_reshapes(["v0", "v1"]);
}

#[cfg(feature = "dpdk")]
#[test]
fn on_dpdk() {
    assert_reshapes([
        "dpdk:p0=net_af_packet20,iface=v0",
        "dpdk:p1=net_af_packet21,iface=v1",
    ]);
    assert_reshapes([
        "dpdk:p0=net_af_xdp20,iface=v0",
        "dpdk:p1=net_af_xdp21,iface=v1",
    ]);
}

#[cfg(feature = "dpdk")]
#[test]
fn between_kinds() {
    assert_reshapes(["dpdk:p0=net_af_packet22,iface=v0", "v1"]);
    assert_reshapes(["v0", "dpdk:p1=net_af_packet22,iface=v1"]);
}
