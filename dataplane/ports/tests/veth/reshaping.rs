//! Edits, on every way from one port to another.

use holdfast_ports::{DISCARD, Edit, Edits, Egress, MemoryQueues, PortId, Queues};

use crate::capture::Capture;
use crate::lab::{self, HOST, Lab, ROUTER};
use crate::router::{open, options};
use crate::vlan::{attachment, tag, tagged};
use crate::xdp::ipv4_frame;

struct Case {
    received: Vec<u8>,
    edit: Option<Edit>,
    sent: Option<Vec<u8>>,
}

fn cases() -> Vec<Case> {
    let mut full = ipv4_frame(lab::mac(0, ROUTER), "198.18.0.2", "192.0.2.1");
    full.extend((full.len()..1514).map(|i| i as u8));
    let plain = |len: usize| full[..len].to_vec();
    let on = |vlan, len| tagged(vlan, &plain(len));
    let edit = |remove_tag, add: Option<u16>, length| {
        Some(Edit {
            index: 0,
            remove_tag,
            add_tag: add.map(tag),
            length,
        })
    };
    [
        (plain(61), None, Some(plain(61))),
        (plain(60), edit(false, None, 42), Some(plain(42))),
        (plain(62), edit(false, None, u16::MAX), Some(plain(62))),
        (plain(63), edit(false, Some(9), 50), Some(on(9, 50))),
        (on(7, 64), edit(true, None, 55), Some(plain(51))),
        (on(7, 65), edit(true, Some(9), 69), Some(on(9, 65))),
        (on(7, 66), edit(true, None, 17), None),
        (plain(67), edit(false, Some(9), 0), None),
        (plain(1514), edit(false, Some(9), 1514), Some(on(9, 1514))),
        (on(7, 1514), edit(true, None, 1518), Some(plain(1514))),
    ]
    .map(|(received, edit, sent)| Case {
        received,
        edit,
        sent,
    })
    .into()
}

fn decide(cases: &[Case], frames: &[&mut [u8]], egress: &mut [Egress], edits: &mut Edits) {
    for (index, (frame, egress)) in (0..).zip(frames.iter().zip(egress)) {
        let case = cases.iter().find(|case| case.received == **frame);
        *egress = case.map_or(DISCARD, |_| 1);
        if let Some(edit) = case.and_then(|case| case.edit) {
            edits.push(Edit { index, ..edit });
            // A second edit, and those of no frame, are ignored.
            for index in [index, 255, u16::MAX] {
                edits.push(Edit {
                    index,
                    length: 20,
                    ..edit
                });
            }
        }
    }
}

fn expected(cases: &[Case]) -> Vec<Vec<u8>> {
    cases.iter().filter_map(|case| case.sent.clone()).collect()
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
        queues[0].poll(|_, frames, egress, edits| decide(&cases, frames, egress, edits));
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
    assert_eq!(ports.counters(PortId(0)).rx_dropped, 2);
}

#[test]
fn in_memory() {
    let (mut queues, cases) = (MemoryQueues::new(2), cases());
    for case in &cases {
        queues.receive(PortId(0), case.received.clone());
    }
    queues.poll(|_, frames, egress, edits| decide(&cases, frames, egress, edits));
    assert_eq!(queues.take_sent(PortId(1)), expected(&cases));
    assert_eq!(queues.discarded(), 2);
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
