//! The router that both sides are made into, with silent hosts that only send and hear frames.
//!
//! The corpus enters by link 0, behind which its sources live. Link 2 has a smaller MTU.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use holdfast_fpm::{Discard, Family, Message, Path, Route, Target};
use holdfast_tests::lab::{FAMILIES, Host};
use holdfast_tests::packet::{ETHERNET_LEN, Heard, Mac, Packet};
use holdfast_tests::{Holdfastd, Netns, Tap, wait_until};

use super::corpus::Case;
use crate::messages::key;

pub const LINKS: u8 = 3;
pub const NARROW_LINK_MTU: usize = 1400;
pub const ROUTE_MTU: usize = 1300;

/// Few enough that no queue overflows.
const CASES_A_ROUND: usize = 16;
/// The serials from here up are those of the packets that end a round.
const FIRST_MARKER: u16 = 0x8000;
/// Multicast listener reports and router solicitations, which Linux sends in its own time.
const CHATTER: [u8; 2] = [143, 133];

pub fn router_mac(link: u8) -> Mac {
    [2, 0, 0, 0, link, 1]
}

pub fn host_mac(link: u8) -> Mac {
    [2, 0, 0, 0, link, 2]
}

/// Each packet has its own, as Linux limits some errors by host whatever a namespace's settings.
pub fn source(family: Family, serial: u16) -> IpAddr {
    let [high, low] = serial.to_be_bytes();
    match family {
        Family::Ipv4 => Ipv4Addr::new(198, 19, high, low).into(),
        Family::Ipv6 => Ipv6Addr::new(0x2001, 0xdb8, 0x19, 0, 0, 0, 0, serial).into(),
    }
}

pub fn routes(router: &Netns) -> Vec<Message> {
    let via = |prefix, gateway: &str, link: u8| {
        let interface = router.ifindex(&format!("eth{link}"));
        let path = Path::via(gateway.parse().unwrap(), interface);
        Route::new(key(prefix), Target::Paths(vec![path.weighted(1)]))
    };
    let limited = |mut route: Route| {
        route.mtu = Some(ROUTE_MTU as u32);
        route
    };
    let discard = |prefix, how| Route::new(key(prefix), Target::Discard(how));
    let routes = [
        via("198.19.0.0/16", "198.18.0.2", 0),
        via("2001:db8:19::/48", "fe80::2", 0),
        via("203.0.113.0/26", "198.18.1.2", 1),
        via("2001:db8:a::/48", "2001:db8:1::2", 1),
        via("203.0.113.64/26", "198.18.2.2", 2),
        via("2001:db8:b::/48", "2001:db8:2::2", 2),
        limited(via("203.0.113.128/26", "198.18.1.2", 1)),
        limited(via("2001:db8:c::/48", "2001:db8:1::2", 1)),
        via("203.0.113.192/26", "fe80::2", 1),
        via("2001:db8:d::/48", "fe80::2", 1),
        discard("198.51.100.0/26", Discard::Blackhole),
        discard("2001:db8:e0::/48", Discard::Blackhole),
        discard("198.51.100.64/26", Discard::Unreachable),
        discard("2001:db8:e1::/48", Discard::Unreachable),
        discard("198.51.100.128/26", Discard::Prohibit),
        discard("2001:db8:e2::/48", Discard::Prohibit),
        // So that it is never for want of a route that a special address is dropped.
        via("0.0.0.0/1", "198.18.1.2", 1),
        via("169.254.0.0/16", "198.18.1.2", 1),
        via("224.0.0.0/4", "198.18.1.2", 1),
        via("240.0.0.0/4", "198.18.1.2", 1),
        via("::/8", "2001:db8:1::2", 1),
        via("fe00::/7", "2001:db8:1::2", 1),
    ];
    routes.map(Message::NewRoute).into()
}

/// The last neighbour is the last thing that [`Router::set_up`] tells Linux.
pub fn wait_until_mirrored(daemon: &Holdfastd) {
    wait_until("holdfastd knows the last neighbour", || {
        let known = daemon.cli(&format!("neigh show dev eth{}", LINKS - 1));
        known.lines().any(|line| line.starts_with("fe80::2 "))
    });
}

/// A frame that left the router.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Output {
    pub link: u8,
    pub frame: Vec<u8>,
}

impl Output {
    pub fn packet(&self) -> Option<Heard<'_>> {
        Heard::in_frame(&self.frame)
    }

    /// The type and code of an ICMP message of the router's own. It alone sends with a TTL of 64
    /// or 255: nothing in the corpus has one more than those.
    pub fn error(&self) -> Option<(u8, u8)> {
        let packet = self.packet()?;
        let ttl = packet.0[if packet.is_ipv4() { 8 } else { 7 }];
        packet.icmp().filter(|_| matches!(ttl, 64 | 255))
    }

    /// The packet that this is, or that it answers.
    pub fn subject(&self) -> Option<Heard<'_>> {
        match self.error() {
            Some(_) => self.packet()?.quoted(),
            None => self.packet(),
        }
    }

    pub fn cause(&self) -> Option<u16> {
        self.subject().map(Heard::serial)
    }

    fn is_chatter(&self) -> bool {
        // A listener report has a hop-by-hop header of 8 bytes.
        let icmp_at = ETHERNET_LEN + 40 + if self.frame.get(20) == Some(&0) { 8 } else { 0 };
        self.frame.starts_with(&[0x33, 0x33])
            && (self.frame.get(icmp_at)).is_some_and(|kind| CHATTER.contains(kind))
    }
}

impl fmt::Display for Output {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "on link {}, {} bytes", self.link, self.frame.len())?;
        if let Some((kind, code)) = self.error() {
            write!(f, ", ICMP {kind}/{code}")?;
        }
        for word in self.frame[ETHERNET_LEN..].chunks(4).take(20) {
            f.write_str(" ")?;
            word.iter().try_for_each(|byte| write!(f, "{byte:02x}"))?;
        }
        Ok(())
    }
}

pub struct Router {
    taps: Vec<Tap>,
    /// The hosts' addresses, by link.
    hosts: Vec<[IpAddr; 2]>,
    marker: u16,
}

impl Router {
    /// Linux is given the routes on both sides, as a RIB would.
    pub fn set_up(router: &Netns, hosts: &[Host]) -> Self {
        // A new namespace inherits these from the machine.
        for (key, value) in [("send_redirects", "1"), ("accept_source_route", "0")] {
            router.sysctl(&format!("net.ipv4.conf.all.{key}"), value);
        }
        router.sysctl("net.ipv4.icmp_ratemask", "0");
        router.sysctl("net.ipv6.icmp.ratemask", "\n");
        router.ip(&format!("link set eth2 mtu {NARROW_LINK_MTU}"));
        let text = |mac: Mac| mac.map(|byte| format!("{byte:02x}")).join(":");
        for host in hosts {
            let (ours, theirs) = (text(router_mac(host.number)), text(host_mac(host.number)));
            host.netns.sysctl("net.ipv6.conf.eth0.disable_ipv6", "1");
            host.netns.ip_batch(&format!(
                "address flush dev eth0\nlink set eth0 address {theirs}"
            ));
            let port = host.port();
            router.ip_batch(&format!(
                "link set {port} address {ours}
                 address flush dev {port} scope link
                 address add fe80::1/64 dev {port} nodad"
            ));
        }
        router.netlink(&routes(router)).unwrap();
        for host in hosts {
            let (port, mac) = (host.port(), text(host_mac(host.number)));
            let [ipv4, ipv6] = FAMILIES.map(|family| host.address(family));
            let zero = host.address_on_link(Family::Ipv4, 0);
            let lines = [ipv4, ipv6, zero, "fe80::2".parse().unwrap()]
                .map(|it| format!("neigh replace {it} lladdr {mac} dev {port} nud permanent\n"));
            router.ip_batch(&lines.concat());
        }
        let addresses = |host: &Host| FAMILIES.map(|family| host.address(family));
        Self {
            taps: hosts
                .iter()
                .map(|it| Tap::open(&it.netns, "eth0"))
                .collect(),
            hosts: hosts.iter().map(addresses).collect(),
            marker: FIRST_MARKER,
        }
    }

    /// Sends the cases, and gives all that comes out.
    pub fn pass(&mut self, cases: &[Case]) -> Vec<Output> {
        let mut outputs = self.end_round();
        for round in cases.chunks(CASES_A_ROUND) {
            round.iter().for_each(|case| self.taps[0].send(&case.frame));
            outputs.extend(self.end_round());
        }
        outputs.retain(|it| !it.is_chatter() && it.cause().is_none_or(|it| it < FIRST_MARKER));
        outputs
    }

    /// Follows the round with a packet to each far link and one that expires, and waits for them.
    fn end_round(&mut self) -> Vec<Output> {
        self.marker += 1;
        for link in 0..LINKS {
            let [to, _] = self.hosts[usize::from(link.max(1))];
            let mut marker = Packet::udp(self.hosts[0][0], to, self.marker);
            marker.ttl = if link == 0 { 1 } else { 64 };
            self.taps[0].send(&marker.frame(host_mac(0), router_mac(0)));
        }
        let heard = (0..LINKS).flat_map(|link| {
            let output = move |frame| Output { link, frame };
            let is_marker = |frame: &[u8]| output(frame.to_vec()).cause() == Some(self.marker);
            let what = format!("marker {} on link {link}", self.marker - FIRST_MARKER);
            let frames = self.taps[usize::from(link)].until(&what, is_marker);
            frames.into_iter().map(output)
        });
        heard.collect()
    }
}
