//! What FRR 10.3's daemons sent to `holdfast-rib` in a live run. The fixture says how it was made.

use std::collections::BTreeMap;
use std::io::Write;

use holdfast_tests::lab::{Host, Lab};
use holdfast_tests::{Holdfastd, Netns};

use super::client::Client;
use super::{answer_for, finish, ping, reach, start, wait_for_metric, wait_for_text};

const RECORDING: &str = include_str!("../../../fixtures/zapi-frr-10.3.txt");

const LEARNED: [(&str, &str); 9] = [
    ("203.0.113.1/32", "bgp"),
    ("2001:db8:ffff::5/128", "bgp"),
    ("203.0.113.3/32", "bgp"),
    ("198.51.100.1/32", "ospf"),
    ("2001:db8:ffff::1/128", "ospf6"),
    ("203.0.113.2/32", "rip"),
    ("2001:db8:ffff::2/128", "ripng"),
    ("203.0.113.4/32", "static"),
    ("2001:db8:ffff::4/128", "static"),
];

/// The recording names interfaces by index, and gateways by their link-local addresses.
fn recorded_lab() -> Lab {
    let router = Netns::new("router");
    let host = |number: u8| {
        let netns = Netns::new(&format!("host{number}"));
        router.ip_batch(&format!(
            "link add eth{number} index 10{number} type veth \
               peer name eth0 address 02:00:00:00:00:1{number} netns {}
             link set eth{number} up
             address add 198.18.{number}.1/24 dev eth{number}
             address add 2001:db8:{number}::1/64 dev eth{number}\n",
            netns.path()
        ));
        let host = Host::new(number, netns);
        host.set_link(true);
        host
    };
    let hosts = (0..2).map(host).collect();
    let daemon = Holdfastd::builder().netns(&router);
    let daemon = daemon.port("eth0").port("eth1").start();
    Lab {
        daemon,
        router,
        hosts,
    }
}

#[test]
fn a_session_of_frr_10_3_replays() {
    let lab = recorded_lab();
    let (rib, _) = start(&lab, "", &[]);
    let (mut clients, mut count) = (BTreeMap::new(), 0);
    for line in RECORDING.lines().filter(|line| !line.starts_with('#')) {
        let (connection, hex) = line.split_once(' ').unwrap();
        let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        let bytes: Vec<_> = (0..hex.len()).step_by(2).map(byte).collect();
        let client = clients
            .entry(connection)
            .or_insert_with(|| Client::connect(&lab.router));
        client.stream.write_all(&bytes).unwrap();
        count += 1;
    }
    wait_for_metric(&rib, "requests_total", count);

    for (prefix, protocol) in LEARNED {
        answer_for(&lab.hosts[1].netns, prefix);
        reach(&lab, &rib, prefix, protocol, &[1]);
    }
    answer_for(&lab.hosts[1].netns, "192.0.2.7/32");
    wait_for_text("iif eth0 lookup 10000", || lab.daemon.cli("rule"));
    ping(&lab.hosts[0].netns, "192.0.2.7");
    let summary = rib.cli("rib show zebra client summary");
    assert_eq!(
        summary.matches("FRR 10.3").count(),
        clients.len(),
        "{summary}"
    );
    finish(lab, rib);
}
