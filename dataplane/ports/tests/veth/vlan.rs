//! Tagged frames and domains. They come from packet sockets, so no VLAN device is needed.

use holdfast_ports::{Attachment, PortId, PortOptions, Queues, XdpMode};

use crate::lab::{self, Lab, ROUTER};
use crate::router::{open, options};
use crate::xdp::{assert_taken, icmpv6_frame, ipv4_frame};

pub fn tag(control: u16) -> [u8; 4] {
    (0x8100_0000 | u32::from(control)).to_be_bytes()
}

pub fn tagged(control: u16, frame: &[u8]) -> Vec<u8> {
    [&frame[..12], &tag(control), &frame[12..]].concat()
}

pub fn attachment(vlan: u16, domain: u32) -> Attachment {
    Attachment {
        vlan,
        mac: lab::mac(0, ROUTER),
        domain,
    }
}

#[test]
fn xdp_takes_the_transit_frames_of_known_attachments() {
    for xdp_mode in [XdpMode::Native, XdpMode::Generic] {
        let lab = Lab::new([1, 1]);
        let (ports, mut queues) = open(
            &["v0"],
            &PortOptions {
                xdp_mode,
                ..options(1)
            },
        )
        .unwrap();
        let (ours, second) = (lab::mac(0, ROUTER), lab::mac(0, 9));
        let set = |attachments: &[_]| ports.set_attachments(PortId(0), attachments);
        set(&[
            attachment(0, 254),
            attachment(7, 10),
            Attachment {
                mac: second,
                ..attachment(4094, 254)
            },
        ])
        .unwrap();
        let local = [
            (254, "192.0.2.1/32"),
            (10, "192.0.2.2/32"),
            (10, "2001:db8:7::1/128"),
        ];
        ports
            .set_local_prefixes(&local.map(|(domain, text)| (domain, text.parse().unwrap())))
            .unwrap();
        let v4 = |mac, destination| ipv4_frame(mac, "198.18.0.2", destination);
        let v6 = |destination, kind| icmpv6_frame("2001:db8::2", destination, kind);
        let transit = v4(ours, "192.0.2.9");
        let others = [
            v4(ours, "192.0.2.1"),
            tagged(7, &v4(ours, "192.0.2.2")),
            tagged(7, &v6("2001:db8:7::1", 128)),
            tagged(7, &v6("2001:db8:7::2", 135)),
            tagged(7, &v6("fe80::1", 128)),
            tagged(7, &v4(second, "192.0.2.9")),
            tagged(4094, &transit),
            tagged(4094, &v4(second, "192.0.2.1")),
            tagged(8, &transit),
            tagged(8, &v4([0; 6], "192.0.2.9")),
            tagged(0xe000, &transit),
            tagged(7, &tagged(7, &transit)),
            tagged(7, &transit[..33]),
        ];
        let taken = [
            v4(ours, "192.0.2.2"),
            v6("2001:db8:7::1", 128),
            tagged(7, &v4(ours, "192.0.2.1")),
            tagged(0xf007, &v6("2001:db8:7::2", 128)),
            tagged(4094, &v4(second, "192.0.2.2")),
        ];
        assert_taken(&lab, &mut queues[0], &others, &taken);

        set(&[attachment(8, 10)]).unwrap();
        assert!(set(&[attachment(4095, 10)]).is_err());
        assert!(set(&[attachment(7, 10), attachment(7, 11)]).is_err());
        ports.link_changed(PortId(0), ours, 1500, true).unwrap();
        assert_taken(
            &lab,
            &mut queues[0],
            &[tagged(7, &transit), transit.clone()],
            &[tagged(8, &transit)],
        );
    }
}

/// A UDP datagram with the checksum field given.
fn udp(checksum: [u8; 2]) -> Vec<u8> {
    let mut frame = ipv4_frame(lab::mac(0, ROUTER), "198.18.0.2", "192.0.2.1");
    // A bridge may check the header, so it has its checksum.
    frame[23..26].copy_from_slice(&[17, 0xf2, 0xa9]);
    frame[34..42].copy_from_slice(&[0, 9, 0, 9, 0, 26, checksum[0], checksum[1]]);
    frame
}

/// A bridge holds a frame's tag apart and leaves it to the offload, just as a VLAN device does.
fn assert_tags_arrive(spec: &str) {
    let lab = Lab::new([1, 1]);
    for command in [
        "ip link add br0 up type bridge",
        "ip link add source up type veth peer name inlet",
        "ip link set inlet master br0 up",
        "ip link set eth0 master br0",
    ] {
        lab.hosts[0].run(command);
    }
    lab::wait_for("the bridge to forward", || {
        lab.hosts[0]
            .run("bridge link")
            .matches("state forwarding")
            .count()
            == 2
    });
    let (ports, mut queues) = open(&[spec], &options(1)).unwrap();
    ports
        .set_attachments(PortId(0), &[attachment(0, 254), attachment(7, 10)])
        .unwrap();
    let (partial, finished) = (udp([0x88, 0x41]), udp([0x77, 0x92]));
    for offload in ["on", "off"] {
        lab.hosts[0].run(&format!("ethtool -K eth0 txvlan {offload}"));
        let mut arrived = None;
        lab::wait_for("the frame", || {
            lab.hosts[0].inject_on(c"source", &[tagged(7, &partial)]);
            queues[0].poll(|_, frames, _| {
                let ours = frames
                    .iter()
                    .rfind(|frame| frame[..6] == lab::mac(0, ROUTER));
                arrived = ours.map(|frame| frame.to_vec());
                false
            });
            let is_hidden = offload == "on" && ports.info()[0].hides_offloaded_tags;
            arrived
                == Some(if is_hidden {
                    finished.clone()
                } else {
                    tagged(7, &finished)
                })
        });
    }
}

#[test]
fn xdp_gets_tags_and_finishes_checksums_or_says_that_the_peer_must_not_offload() {
    assert_tags_arrive("v0");
}

#[cfg(feature = "dpdk")]
#[test]
fn dpdk_gets_tags_and_finishes_checksums_or_says_that_the_peer_must_not_offload() {
    assert_tags_arrive("dpdk:p0=net_af_packet30,iface=v0");
    assert_tags_arrive("dpdk:p0=net_af_xdp30,iface=v0");
}
