//! The router advertisements that holdfast-rib sends and hears for an unnumbered bgpd.

use std::io::Write;
use std::net::Ipv6Addr;
use std::os::unix::net::UnixStream;

use holdfast_tests::packet::checksum;
use holdfast_tests::{Frr, HoldfastRib, Netns, Tap, Veth, wait_until};
use holdfast_zapi::{Advertisements, Codec, Dialect, Hello, Request, RouteType, VrfId};

const SOLICITATION: [u8; 8] = [133, 0, 0, 0, 0, 0, 0, 0];
const ADVERTISEMENT: [u8; 16] = [134, 0, 0, 0, 64, 0, 0, 30, 0, 0, 0, 0, 0, 0, 0, 0];
const ICMP_AT: usize = 14 + 40;
const ALL_NODES: u8 = 1;
const ALL_ROUTERS: u8 = 2;

struct Link {
    router: Netns,
    host: Netns,
    tap: Tap,
    rib: HoldfastRib,
    frr: Frr,
}

/// A frame to the link-local multicast group with this number.
fn frame(source: &str, group: u8, hop_limit: u8, message: &[u8]) -> Vec<u8> {
    let source = source.parse::<Ipv6Addr>().unwrap().octets();
    let to = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, group.into()).octets();
    let (length, mut message) = (message.len() as u8, message.to_vec());
    let sum = checksum(&[&source[..], &to, &[0, length, 0, 58], &message].concat());
    message[2..4].copy_from_slice(&sum);
    let ethernet = [0x33, 0x33, 0, 0, 0, group, 2, 0, 0, 0, 0, 9, 0x86, 0xdd];
    let ip = [0x60, 0, 0, 0, 0, length, 58, hop_limit];
    [&ethernet[..], &ip, &source, &to, &message].concat()
}

/// The router lifetime, if the frame is an advertisement.
fn lifetime(frame: &[u8]) -> Option<u16> {
    match (frame.get(20)?, frame.get(ICMP_AT..)?) {
        (58, &[134, _, _, _, _, _, high, low, ..]) => Some(u16::from_be_bytes([high, low])),
        _ => None,
    }
}

impl Link {
    fn new() -> Self {
        let (router, host) = (Netns::new("router"), Netns::new("host"));
        host.sysctl("net.ipv6.conf.default.router_solicitations", "0");
        Veth::new(&router, "eth1", &host, "eth0").create();
        let tap = Tap::open(&host, "eth0");
        let rib = HoldfastRib::builder(&router).start();
        let frr = Frr::without_zebra(&router);
        Self {
            router,
            host,
            tap,
            rib,
            frr,
        }
    }

    fn with_bgpd() -> Self {
        let bgp = "router bgp 64500
                    bgp router-id 192.0.2.1
                    neighbor eth1 interface v6only remote-as external";
        let mut link = Self::new();
        link.frr.start_daemon("bgpd", bgp);
        link
    }

    #[track_caller]
    fn next_with_lifetime(&self, seconds: u16) -> Vec<u8> {
        let what = format!("an advertisement for {seconds} s");
        let mut frames = self.tap.until(&what, |it| lifetime(it) == Some(seconds));
        frames.pop().unwrap()
    }

    #[track_caller]
    fn wait_for_default_route(&self, is_there: bool) {
        wait_until("the host's Linux believes it", || {
            self.host.ip("-6 route").contains("default via fe80::") == is_there
        });
    }

    fn peer_address(&self) -> serde_json::Value {
        self.frr.json("show bgp neighbors")["eth1"]["bgpNeighborAddr"].clone()
    }
}

#[test]
fn linux_takes_them_until_the_last() {
    let link = Link::with_bgpd();
    let first = link.next_with_lifetime(30);
    assert!(first.ends_with(&link.router.mac("eth1")));
    link.wait_for_default_route(true);

    link.frr
        .configure("router bgp 64500\nno neighbor eth1 interface");
    link.next_with_lifetime(0);
    link.wait_for_default_route(false);

    link.frr
        .configure("router bgp 64500\nneighbor eth1 interface remote-as external");
    link.next_with_lifetime(30);
    link.rib.process().terminate();
    link.next_with_lifetime(0);
}

#[test]
fn only_a_valid_one_names_the_peer_and_a_flap_forgets_it() {
    let link = Link::with_bgpd();
    link.next_with_lifetime(30);
    let with_option = |option: [u8; 8], message: &[u8]| [message, &option].concat();
    let (empty, too_long) = ([1, 0, 0, 0, 0, 0, 0, 0], [1, 2, 0, 0, 0, 0, 0, 0]);
    let mut bad_code = ADVERTISEMENT;
    bad_code[1] = 1;
    let invalid = [
        frame("fe80::bad", ALL_NODES, 254, &ADVERTISEMENT),
        frame("2001:db8::bad", ALL_NODES, 255, &ADVERTISEMENT),
        frame("fe80::bad", ALL_NODES, 255, &bad_code),
        frame("fe80::bad", ALL_NODES, 255, &ADVERTISEMENT[..8]),
        frame(
            "fe80::bad",
            ALL_NODES,
            255,
            &with_option(empty, &ADVERTISEMENT),
        ),
        frame(
            "fe80::bad",
            ALL_NODES,
            255,
            &with_option(too_long, &ADVERTISEMENT),
        ),
        frame("::", ALL_ROUTERS, 255, &with_option([1; 8], &SOLICITATION)),
    ];
    invalid.iter().for_each(|frame| link.tap.send(frame));
    let counted = format!(
        "holdfast_rib_advertisements_invalid_total {}\n",
        invalid.len()
    );
    wait_until("each is counted", || link.rib.metrics().contains(&counted));
    assert_eq!(link.peer_address(), "none");

    let introduce = || {
        link.tap
            .send(&frame("fe80::2", ALL_NODES, 255, &ADVERTISEMENT));
        link.peer_address() == "fe80::2"
    };
    wait_until("bgpd knows its peer", introduce);
    link.router.ip("link set eth1 down");
    wait_until("bgpd forgets it", || link.peer_address() == "none");
    link.tap.arrived();
    link.router.ip("link set eth1 up");
    link.next_with_lifetime(30);
    wait_until("bgpd knows it again", introduce);
}

/// The interval is far beyond the deadline, so none of these is a periodic one.
#[test]
fn a_burst_comes_first_and_a_solicitation_is_answered() {
    let link = Link::new();
    let enable = Request::AdvertisementsEnable(Advertisements {
        interface: link.router.ifindex("eth1"),
        interval: 600,
    });
    let (codec, mut bytes) = (Codec::new(Dialect::Frr8), Vec::new());
    for request in [Request::Hello(Hello::new(RouteType::Bgp)), enable] {
        codec
            .encode_request(VrfId::DEFAULT, &request, &mut bytes)
            .unwrap();
    }
    let client = link
        .router
        .enter(|| UnixStream::connect("/run/frr/zserv.api"));
    let mut client = client.unwrap();
    client.write_all(&bytes).unwrap();
    for _ in 0..4 {
        link.next_with_lifetime(1800);
    }
    link.tap.send(&frame("::", ALL_ROUTERS, 255, &SOLICITATION));
    link.next_with_lifetime(1800);
    drop(client);
    link.next_with_lifetime(0);
    assert!(link.rib.metrics().contains("advertisements_sent_total 6\n"));
}
