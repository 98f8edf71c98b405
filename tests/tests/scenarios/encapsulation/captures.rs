//! zebra's own messages produce the right frames, as tshark reads them.

use std::collections::BTreeSet;
use std::path::Path;

use holdfast_tests::packet::{Packet, Transport};
use holdfast_tests::{Holdfastd, Netns, Tap, wait_until};

use super::dissect;

const CLIENT_MAC: [u8; 6] = [2, 0, 0, 0, 4, 2];
const PORT_MAC: [u8; 6] = [2, 0, 0, 0, 4, 1];

/// The recordings' router. Its peers' ends of eth1, eth2 and eth4 are in one other namespace.
struct Recorded {
    daemon: Holdfastd,
    taps: [Tap; 3],
    router: Netns,
    _peers: Netns,
}

impl Recorded {
    fn start() -> Self {
        let (router, peers) = (Netns::new("router"), Netns::new("peers"));
        let mut daemon = Holdfastd::builder().netns(&router);
        for (n, subnet, own) in [(1, "192.0.2", 1), (2, "192.0.2", 65), (4, "198.51.100", 1)] {
            let (path, peer) = (peers.path(), own + 1);
            router.ip_batch(&format!(
                "link add eth{n} index 1{n} address 02:00:00:00:0{n}:01 type veth peer name eth{n} netns {path}
                 link set eth{n} up
                 address add {subnet}.{own}/26 dev eth{n}
                 address add 2001:db8:{n}::1/64 dev eth{n} nodad"
            ));
            peers.ip_batch(&format!(
                "link set eth{n} address 02:00:00:00:0{n}:02 up
                 address add {subnet}.{peer}/26 dev eth{n}
                 address add 2001:db8:{n}::2/64 dev eth{n} nodad"
            ));
            daemon = daemon.port(&format!("eth{n}"));
        }
        let daemon = daemon.start();
        wait_until("the links are up", || daemon.status().routes.ipv4 == 3);
        Self {
            daemon,
            taps: ["eth1", "eth2", "eth4"].map(|name| Tap::open(&peers, name)),
            router,
            _peers: peers,
        }
    }

    fn replay(&self, name: &str) {
        let captures = Path::new(env!("CARGO_MANIFEST_DIR")).join("captures");
        let stream = std::fs::read(captures.join(format!("{name}.2.fpm"))).unwrap();
        // The last replay's flows would otherwise stay on its paths.
        self.daemon.fpm().send(&[holdfast_fpm::Message::EndOfCopy]);
        wait_until("the last one is swept", || {
            self.daemon.fpm_stats().stale_routes == 0
        });
        self.daemon.fpm().send_bytes(&stream);
    }

    /// The frames with these bytes in them that leave by eth1 and eth2. The first of each
    /// neighbour takes the slow path.
    fn pass(&self, frames: &[Vec<u8>], mark: [u8; 4]) -> Vec<Vec<u8>> {
        let mut left = Vec::new();
        for (count, frame) in (1..).zip(frames) {
            self.taps[2].send(frame);
            wait_until("the packet leaves", || {
                let arrived = self.taps[..2].iter().flat_map(Tap::arrived);
                left.extend(arrived.filter(|it| it.windows(4).any(|bytes| bytes == mark)));
                left.len() == count
            });
        }
        left
    }
}

fn datagram(to: [u8; 4], port: u16) -> Packet {
    Packet {
        transport: Transport::Udp(port),
        ..Packet::udp([198, 51, 100, 2].into(), to.into(), 1)
    }
}

#[test]
fn labels_are_pushed() {
    let lab = Recorded::start();
    let (mut sent, mut expected) = (Vec::new(), Vec::new());
    for mode in [
        "8.4.4-nhg",
        "8.4.4-inline",
        "10.3-nhg",
        "10.3-inline",
        "10.7.0-nhg",
    ] {
        lab.replay(&format!("{mode}/mpls-push"));
        // zebra replays a labelled group that Linux refused as its first member alone.
        let both = [(1, 200), (2, 400)];
        let of_group = if mode.ends_with("nhg") {
            &both[..1]
        } else {
            &both
        };
        for (last, paths) in [(1, &[(1, 100)][..]), (129, of_group)] {
            let to = [203, 0, 113, last];
            let frames = (1000..1032).map(|port| datagram(to, port).frame(CLIENT_MAC, PORT_MAC));
            sent.extend(lab.pass(&Vec::from_iter(frames), to));
            let line = |(n, label)| format!("02:00:00:00:0{n}:02 {label} 1 63 63 203.0.113.{last}");
            expected.push(BTreeSet::from_iter(paths.iter().copied().map(line)));
        }
    }
    let read = dissect(
        &sent,
        "eth.dst mpls.label mpls.bottom mpls.ttl ip.ttl ip.dst",
    );
    let read = read
        .chunks(32)
        .map(|lines| BTreeSet::from_iter(lines.iter().cloned()));
    assert_eq!(Vec::from_iter(read), expected);
}

#[test]
fn segments_are_added_and_followed() {
    let (lab, to) = (Recorded::start(), [203, 0, 113, 1]);
    let address = |text: &str| text.parse::<std::net::Ipv6Addr>().unwrap();
    let mut sent = Vec::new();
    for mode in ["10.3-nhg", "10.7.0-nhg", "10.3-inline"] {
        lab.replay(&format!("{mode}/srv6"));
        if mode.ends_with("inline") {
            // This mode loses the gateway, so the segment needs a route, as it does in Linux.
            lab.router
                .ip("address add 2001:db8:7::1 peer 2001:db8:f00::1 dev eth1 nodad");
            lab.router
                .ip("neigh add 2001:db8:f00::1 lladdr 02:00:00:00:01:02 dev eth1");
            wait_until("it has one", || {
                lab.daemon
                    .try_cli("route get 2001:db8:f00::1")
                    .status
                    .success()
            });
        }
        let inner = datagram(to, 1000).frame(CLIENT_MAC, PORT_MAC);
        let segments = [address("2001:db8:2::2"), address("2001:db8:f01::1")].map(|it| it.octets());
        let length = (40 + inner.len() - 14) as u8;
        let to_the_sid = [
            &inner[..12],
            &[0x86, 0xdd, 0x60, 0, 0, 0, 0, length, 43, 9],
            &address("2001:db8:4::2").octets(),
            &segments[1],
            &[4, 4, 4, 1, 1, 0, 0, 0],
            segments.as_flattened(),
            &inner[14..],
        ];
        let to_the_sid = to_the_sid.concat();
        sent.extend(lab.pass(&[inner.clone(), inner, to_the_sid.clone(), to_the_sid], to));
    }
    let fields = "eth.dst ipv6.src ipv6.dst ipv6.hlim ipv6.routing.segleft ipv6.routing.srh.addr ip.ttl ip.dst";
    let added =
        "02:00:00:00:01:02 2001:db8:1::1 2001:db8:f00::1 64 0 2001:db8:f00::1 63 203.0.113.1";
    let followed = "02:00:00:00:02:02 2001:db8:4::2 2001:db8:2::2 8 0 2001:db8:2::2,2001:db8:f01::1 64 203.0.113.1";
    assert_eq!(
        dissect(&sent, fields),
        [added, added, followed, followed].repeat(3)
    );
}
