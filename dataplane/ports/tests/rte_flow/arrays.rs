//! The arrays that a driver gets, against headers written out as they are on the wire.

use holdfast_ports::read_back;
use holdfast_ports::rte_flow::{Flow, Pattern};

use crate::{INPUT, MAC, redirect};

const FROM_PORT_1: &str = "REPRESENTED_PORT 0100 ffff";
const FORWARD: [&str; 5] = [
    "COUNT 00000000",
    "DEC_TTL",
    "SET_MAC_SRC 020000000002",
    "SET_MAC_DST 020000000107",
    "REPRESENTED_PORT 0200",
];

fn forwarding(pattern: Pattern) -> Flow {
    Flow {
        priority: 3,
        port: INPUT,
        mac: MAC,
        pattern,
        redirect: Some(redirect(7)),
    }
}

/// Underscores divide the fields.
fn item(name: &str, spec: &str, mask: &str) -> String {
    format!("{name} {} {}", spec.replace('_', ""), mask.replace('_', ""))
}

/// After the header come `has_vlan` and reserved bits.
fn untagged(ethertype: &str) -> String {
    let spec = format!("020000000001_000000000000_{ethertype}_00_0000000000");
    item("ETH", &spec, "ffffffffffff_000000000000_ffff_01_0000000000")
}

#[test]
fn an_ipv4_rule_matches_every_field_and_only_plain_packets() {
    let lines = read_back(&forwarding(Pattern {
        source: "192.0.2.128/25".parse().ok(),
        destination: "198.18.0.0/15".parse().ok(),
        protocol: Some(17),
        source_ports: Some([4000, 4000]),
        destination_ports: Some([53, 53]),
        dscp: Some(46),
        ..Pattern::default()
    }));
    let ipv4 = item(
        "IPV4",
        "45_b8_0000_0000_0000_00_11_0000_c0000280_c6120000",
        "ff_fc_0000_0000_3fff_00_ff_0000_ffffff80_fffe0000",
    );
    let udp = item("UDP", "0fa0_0035_0000_0000", "ffff_ffff_0000_0000");
    // Group 0, priority 3, transfer.
    assert_eq!(lines[0], "ATTR 000000000300000004000000");
    assert_eq!(lines[1..5], [FROM_PORT_1, &untagged("0800"), &ipv4, &udp]);
    assert_eq!(lines[5..], FORWARD);
}

#[test]
fn an_ipv6_rule_matches_no_extension_that_software_reads() {
    let lines = read_back(&forwarding(Pattern {
        ipv6: true,
        destination: "2001:db8:80::/41".parse().ok(),
        protocol: Some(6),
        destination_ports: Some([443, 443]),
        dscp: Some(46),
        ..Pattern::default()
    }));
    let zeroes = |bytes: usize| "00".repeat(bytes);
    let (any, rest) = (zeroes(16), zeroes(10));
    let ipv6 = item(
        "IPV6",
        &format!("6b800000_0000_06_00_{any}_20010db80080{rest}_00000000"),
        &format!("ffc00000_0000_ff_00_{any}_ffffffffff80{rest}_27000000"),
    );
    let tcp = item(
        "TCP",
        &format!("0000_01bb{any}"),
        &format!("0000_ffff{any}"),
    );
    assert_eq!(lines[1..5], [FROM_PORT_1, &untagged("86dd"), &ipv6, &tcp]);
    assert_eq!(lines[5..], FORWARD);
}

#[test]
fn a_protocol_gets_an_item_only_for_its_ports() {
    let mut pattern = Pattern {
        protocol: Some(132),
        ..Pattern::default()
    };
    assert_eq!(read_back(&forwarding(pattern))[4..], FORWARD);
    pattern.source_ports = Some([9, 9]);
    let sctp = item(
        "SCTP",
        "0009_0000_00000000_00000000",
        "ffff_0000_00000000_00000000",
    );
    assert_eq!(read_back(&forwarding(pattern))[4], sctp);
}

#[test]
fn a_guard_hands_its_packets_to_the_port_untouched() {
    let expiring = Pattern {
        expiring: true,
        ..Pattern::default()
    };
    let lines = read_back(&Flow {
        priority: 0,
        redirect: None,
        ..forwarding(expiring)
    });
    let ipv4 = item(
        "IPV4",
        "00_00_0000_0000_0000_00_00_0000_00000000_00000000",
        "00_00_0000_0000_0000_fe_00_0000_00000000_00000000",
    );
    assert_eq!(lines[0], "ATTR 000000000000000004000000");
    assert_eq!(lines[3..], [&ipv4, "PORT_REPRESENTOR 0100"]);
}
