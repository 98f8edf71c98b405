//! Finding out where packets go.

mod metrics;
mod packets;
mod top;

use std::net::{IpAddr, Ipv4Addr};

use holdfast_fpm::{Discard, Family, Target};
use holdfast_tests::lab::{Lab, Ports};
use holdfast_tests::packet::{Packet, Transport};
use holdfast_tests::wait_until;

use crate::messages::{ecmp, route};
use crate::probes::{Injector, wait_for_echo};

const SERVICE: IpAddr = IpAddr::V4(Ipv4Addr::new(203, 0, 113, 1));
const BLACKHOLED: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));

/// Host 0 sends, and hosts 1 and 2 are the service's members.
fn lab(ports: Ports) -> Lab {
    let lab = Lab::start(3, ports);
    let mut messages = ecmp(&lab, SERVICE, 10, &[1, 2]);
    messages.push(route("192.0.2.0/24", Target::Discard(Discard::Blackhole)));
    lab.daemon.fpm().send(&messages);
    for host in &lab.hosts[1..] {
        wait_for_echo(&lab.hosts[0].netns, host.address(Family::Ipv4));
    }
    lab
}

fn datagram(lab: &Lab, to: IpAddr, source_port: u16) -> Packet {
    Packet {
        transport: Transport::Udp(source_port),
        ..Packet::udp(lab.hosts[0].address(Family::Ipv4), to, source_port)
    }
}
