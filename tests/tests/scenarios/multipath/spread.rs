//! Flows spread evenly over a port that gives no hash, and a datagram's fragments stay together.

use std::collections::{BTreeMap, BTreeSet};

use holdfast_tests::lab::{FAMILIES, Lab, Ports};
use holdfast_tests::packet::{Heard, Packet, Transport};
use holdfast_tests::{Tap, wait_for};

use crate::forwarding::far_address;
use crate::messages::ecmp;
use crate::neighbours::scan::in_subnet;
use crate::probes::{Injector, wait_for_echo};

const SERVERS: [u8; 2] = [1, 2];
const FLOWS: u16 = 1000;

on_both_port_kinds!(flows_spread_and_fragments_do_not);
fn flows_spread_and_fragments_do_not(ports: Ports) {
    let lab = Lab::start(3, ports);
    let (client, servers) = (&lab.hosts[0], &lab.hosts[1..]);
    let injector = Injector::new(&lab, client);
    let taps: Vec<_> = servers
        .iter()
        .map(|it| Tap::open(&it.netns, "eth0"))
        .collect();
    let mut fpm = lab.daemon.fpm();
    for (family, group) in FAMILIES.into_iter().zip([10, 11]) {
        let service = far_address(family);
        fpm.send(&ecmp(&lab, service, group, &SERVERS));
        servers
            .iter()
            .for_each(|it| wait_for_echo(&client.netns, it.address(family)));

        // Requires that the packets of one serial take one path, and both paths a fair share.
        let assert_spread = |packets: Vec<Packet>| {
            let (mut missing, mut paths) = (packets.len(), BTreeMap::<_, BTreeSet<_>>::new());
            injector.send_all(packets);
            wait_for("every packet has arrived", || {
                for (path, tap) in taps.iter().enumerate() {
                    let frames = tap.arrived();
                    let heard = frames.iter().filter_map(|frame| Heard::in_frame(frame));
                    for packet in heard.filter(|it| it.destination() == service) {
                        paths.entry(packet.serial()).or_default().insert(path);
                        missing -= 1;
                    }
                }
                (missing == 0)
                    .then_some(())
                    .ok_or(format!("{missing} missing"))
            });
            assert!(paths.values().all(|it| it.len() == 1), "{paths:?}");
            // Over six standard deviations either way.
            let first = paths.values().filter(|it| it.contains(&0)).count();
            assert!(
                (400..=600).contains(&first),
                "{first} of {FLOWS} on one path"
            );
        };

        let with_df = |flow| Packet {
            transport: Transport::Udp(1024 + flow),
            dont_fragment: true,
            ..Packet::udp(client.address(family), service, flow)
        };
        assert_spread((0..FLOWS).map(with_df).collect());

        let fragments = |flow: u16| {
            let source = in_subnet(family, flow);
            // Where the first has its ports, the others have data.
            [(0, true), (8, true), (16, false)].map(|fragment| Packet {
                fragment: Some(fragment),
                transport: Transport::Udp(flow + fragment.0),
                ..Packet::udp(source, service, flow)
            })
        };
        assert_spread((0..FLOWS).flat_map(fragments).collect());
    }
    lab.daemon.stop();
}
