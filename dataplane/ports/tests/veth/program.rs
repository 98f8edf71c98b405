//! What the XDP program does with labelled, tagged and overlong frames.

use holdfast_ports::{Attachment, PortId};

use crate::lab::{self, Lab, ROUTER};
use crate::router::{open, options};
use crate::xdp::{assert_taken, icmpv6_frame, ipv4_frame};

const IPV4_NULL: u32 = 0;
const IPV6_NULL: u32 = 2;

fn ipv4(destination: &str) -> Vec<u8> {
    ipv4_frame(lab::mac(0, ROUTER), "198.18.0.2", destination)
}

/// With traffic class 5, which must make no difference.
fn labelled(labels: &[u32], frame: &[u8]) -> Vec<u8> {
    let entry = |(position, label): (usize, &u32)| {
        let is_bottom = position + 1 == labels.len();
        (label << 12 | 5 << 9 | u32::from(is_bottom) << 8 | 64).to_be_bytes()
    };
    let stack: Vec<_> = labels.iter().enumerate().flat_map(entry).collect();
    [&frame[..12], &[0x88, 0x47], &stack, &frame[14..]].concat()
}

fn tagged(vlan: u8, frame: &[u8]) -> Vec<u8> {
    [&frame[..12], &[0x81, 0, 0xa0, vlan], &frame[12..]].concat()
}

#[test]
fn only_a_lone_explicit_null_is_looked_beneath() {
    let lab = Lab::new([1, 1]);
    let (ports, mut queues) = open(&["v0"], &options(1)).unwrap();
    let on_vlan = |vlan| Attachment {
        vlan,
        mac: lab::mac(0, ROUTER),
        domain: 254,
    };
    (ports.set_attachments(PortId(0), &[0, 7].map(on_vlan))).unwrap();
    let local = ["203.0.113.7/32", "2001:db8:7::1/128"].map(|it| (254, it.parse().unwrap()));
    ports.set_local_prefixes(&local).unwrap();
    let ipv6 = |destination, kind| icmpv6_frame("2001:db8::2", destination, kind);
    let (own, own6) = (ipv4("203.0.113.7"), ipv6("2001:db8:7::1", 128));

    let others = [
        labelled(&[IPV4_NULL], &own),
        labelled(&[IPV4_NULL], &own)[..38].to_vec(),
        labelled(&[IPV4_NULL], &ipv4("224.0.0.2")),
        labelled(&[IPV6_NULL], &own6),
        labelled(&[IPV6_NULL], &ipv6("2001:db8:9::1", 128))[..57].to_vec(),
        tagged(7, &labelled(&[IPV4_NULL], &own)),
        tagged(8, &labelled(&[100], &own)),
        tagged(0, &labelled(&[100], &own)),
        tagged(7, &labelled(&[100], &own))[..37].to_vec(),
        labelled(&[100], &own)[..33].to_vec(),
        ipv6("2001:db8:9::1", 133),
        ipv6("2001:db8:9::1", 137),
        ipv6("2001:db8:9::1", 128)[..54].to_vec(),
        ipv4("255.255.0.1"),
    ];
    let transit = [
        labelled(&[IPV4_NULL], &ipv4("203.0.113.8")),
        labelled(&[IPV4_NULL], &own)[..37].to_vec(),
        labelled(&[IPV6_NULL], &ipv6("2001:db8:7::2", 128)),
        labelled(&[IPV4_NULL, IPV4_NULL], &own),
        labelled(&[1], &own),
        labelled(&[16], &own),
        labelled(&[18], &own6),
        tagged(7, &labelled(&[100], &own)),
        labelled(&[100], &own)[..34].to_vec(),
        ipv6("2001:db8:9::1", 132),
        ipv6("2001:db8:9::1", 138),
        ipv6("fec0::1", 128),
        ipv4("255.254.0.1"),
    ];
    assert_taken(&lab, &mut queues[0], &others, &transit);
}

#[test]
fn a_frame_that_no_buffer_holds_goes_to_linux() {
    let lab = Lab::new([1, 1]);
    let (ports, mut queues) = open(&["v0"], &options(1)).unwrap();
    lab.set_mtu(3000);
    let longest = ports.info()[0].max_frame;
    let of_length = |length| {
        let mut frame = ipv4("192.0.2.1");
        frame.resize(length, 0);
        [frame]
    };
    let (too_long, fitting) = (of_length(longest + 1), of_length(longest));
    assert_taken(&lab, &mut queues[0], &too_long, &fitting);
    assert_eq!(ports.counters(PortId(0)).rx_dropped, 0);
}
