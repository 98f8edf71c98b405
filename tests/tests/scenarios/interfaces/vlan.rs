//! 802.1Q sub-interfaces of a port are routed in and out.
//!
//! Errors leave through Linux's own sub-interface. A veth stands in for each, and the daemon is
//! told that it is a VLAN.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use holdfast_fpm::{Family, IfIndex};
use holdfast_tests::lab::{FAMILIES, Host, Lab, Ports};
use holdfast_tests::made_up;
use holdfast_tests::packet::{Heard, Mac, Packet};
use holdfast_tests::{Tap, Veth, wait_until};

use crate::probes::{mac_of, wait_for_echo};

/// The host and the VLAN id of each segment. Id 0 is the link without a tag.
const SEGMENTS: [(usize, u16); 5] = [(0, 0), (1, 0), (0, 10), (0, 20), (1, 30)];

/// A station on one VLAN of a host's link.
struct Station<'a> {
    host: &'a Host,
    vlan: u16,
    tap: Tap,
    interface: IfIndex,
    /// Hears what is sent through Linux's interface.
    linux_tap: Tap,
    mac: Mac,
    router_mac: Mac,
}

impl<'a> Station<'a> {
    fn new(lab: &'a Lab, host: usize, vlan: u16) -> Self {
        let host = &lab.hosts[host];
        let (interface, far_end) = match vlan {
            0 => (host.port(), "eth0".into()),
            id => (format!("{}.{id}", host.port()), format!("vlan{id}")),
        };
        if vlan != 0 {
            Veth::new(&lab.router, &interface, &host.netns, &far_end).create();
        }
        Self {
            interface: lab.router.ifindex(&interface),
            linux_tap: Tap::open(&host.netns, &far_end),
            host,
            vlan,
            tap: Tap::on_vlan(&host.netns, "eth0", vlan),
            mac: [2, 0, 0, host.number, vlan as u8, 9],
            router_mac: mac_of(&lab.router, &host.port()),
        }
    }

    fn address_on_vlan(&self, family: Family, last: u8) -> IpAddr {
        match (self.vlan, family) {
            (0, _) => self.host.address_on_link(family, last),
            (id, Family::Ipv4) => Ipv4Addr::new(198, 19, id as u8, last).into(),
            (id, Family::Ipv6) => {
                Ipv6Addr::new(0x2001, 0xdb8, 0x19, id, 0, 0, 0, last.into()).into()
            }
        }
    }

    fn address(&self, family: Family) -> IpAddr {
        self.address_on_vlan(family, 9)
    }

    fn announce(&self, lab: &Lab) {
        let index = self.interface;
        if self.vlan != 0 {
            let link = made_up::vlan(&lab.router, index, &self.host.port(), self.vlan);
            let addresses = FAMILIES.map(|it| made_up::address(index, self.address_on_vlan(it, 1)));
            made_up::announce(&lab.router, [link].into_iter().chain(addresses));
        }
        made_up::announce(
            &lab.router,
            FAMILIES.map(|it| made_up::neighbour(index, self.address(it), self.mac)),
        );
        let last = self.address(Family::Ipv6);
        wait_until("the daemon knows the station", || {
            lab.daemon
                .neighbours()
                .iter()
                .any(|it| it.address == Some(last))
        });
    }

    fn send_tagged(&self, vlan: u16, packet: &Packet) {
        let mut frame = packet.frame(self.mac, self.router_mac);
        if vlan != 0 {
            frame.splice(12..12, [[0x81, 0], vlan.to_be_bytes()].concat());
        }
        self.tap.send(&frame);
    }

    fn send(&self, packet: &Packet) {
        self.send_tagged(self.vlan, packet);
    }

    /// The next error for this station, or the next other packet, without its tag.
    #[track_caller]
    fn receive(&self, error: bool) -> Vec<u8> {
        let what = format!("a frame on VLAN {} of host {}", self.vlan, self.host.number);
        let tap = if error { &self.linux_tap } else { &self.tap };
        let is_error = |frame: &[u8]| Heard::in_frame(frame).and_then(Heard::quoted).is_some();
        let mut frames = tap.until(&what, |it| {
            it.starts_with(&self.mac) && is_error(it) == error
        });
        frames.pop().unwrap()
    }

    #[track_caller]
    fn expect_forwarded(&self, mut packet: Packet) {
        packet.ttl -= 1;
        assert_eq!(
            self.receive(false),
            packet.frame(self.router_mac, self.mac),
            "{packet:?}"
        );
    }
}

cases!(tagged_frames_are_routed {
    xdp: (Ports::Xdp),
    dpdk_af_packet: (Ports::DpdkAfPacket),
    dpdk_af_xdp: (Ports::DpdkAfXdp),
});
fn tagged_frames_are_routed(ports: Ports) {
    let lab = Lab::start(2, ports);
    wait_for_echo(&lab.hosts[0].netns, lab.hosts[1].address(Family::Ipv4));
    let stations = SEGMENTS.map(|(host, vlan)| Station::new(&lab, host, vlan));
    stations.iter().for_each(|station| station.announce(&lab));

    for family in FAMILIES {
        for from in &stations {
            for to in stations.iter().filter(|it| it.mac != from.mac) {
                let packet = Packet::udp(from.address(family), to.address(family), 1);
                for length in [64, 1500] {
                    let packet = Packet {
                        length,
                        ..packet.clone()
                    };
                    from.send(&packet);
                    to.expect_forwarded(packet);
                }
                from.send(&Packet { ttl: 1, ..packet });
                let error = from.receive(true);
                let error = Heard::in_frame(&error).unwrap();
                assert_eq!(error.source(), from.address_on_vlan(family, 1));
                assert_eq!(error.quoted().unwrap().destination(), to.address(family));
            }
        }
    }

    // Neither a VLAN that was never there nor one that is gone passes for the untagged link.
    let [from, to, _, gone, _] = &stations;
    made_up::announce(&lab.router, [made_up::deleted(gone.interface)]);
    wait_until("the VLAN's subnet is gone", || {
        lab.paths("198.19.20.0/24").is_empty()
    });
    let packet = |serial| Packet::udp(from.address(Family::Ipv4), to.address(Family::Ipv4), serial);
    from.send_tagged(99, &packet(2));
    from.send_tagged(gone.vlan, &packet(3));
    from.send(&packet(4));
    to.expect_forwarded(packet(4));
    lab.assert_linux_forwarded_nothing();
    lab.daemon.stop();
}
