//! A small router in memory. Port `n` is interface `n + 1`, and has a MAC that ends in `n`.

use std::net::IpAddr;

use etherparse::{IpHeaders, PacketBuilder, PacketBuilderStep};
use holdfast_fib::*;
use holdfast_forward::{Frame, *};
use holdfast_fpm::*;

pub const PORTS: u16 = 4;
/// The last port's is smaller.
pub const MTU: usize = 1500;
pub const SMALL_MTU: usize = 1280;

pub fn address(text: &str) -> IpAddr {
    text.parse().unwrap()
}

pub fn port_mac(port: u16) -> [u8; 6] {
    [2, 0, 0, 0, 1, port as u8]
}

pub fn gateway_mac(gateway: u8) -> [u8; 6] {
    [2, 0, 0, 0, 2, gateway]
}

/// Gateway `n` is on port `n % PORTS`. Those below 16 are resolved.
pub fn gateway(n: u8) -> Path {
    Path::via(
        [192, 0, 2, n].into(),
        IfIndex(u32::from(n) % u32::from(PORTS) + 1),
    )
}

pub fn through(gateways: &[(u8, u16)]) -> Target {
    Target::Paths(
        gateways
            .iter()
            .map(|&(n, weight)| gateway(n).weighted(weight))
            .collect(),
    )
}

/// An IP frame with these labels and TTLs, outermost first.
pub fn labelled(stack: &[(u32, u8)], frame: &[u8]) -> Vec<u8> {
    let entries = stack.iter().zip(1..).flat_map(|(&(label, ttl), count)| {
        (label << 12 | u32::from(count == stack.len()) << 8 | u32::from(ttl)).to_be_bytes()
    });
    [
        &frame[..12],
        &[0x88, 0x47],
        &Vec::from_iter(entries),
        &frame[14..],
    ]
    .concat()
}

pub fn tagged(mut frame: Vec<u8>, vlan: u8) -> Vec<u8> {
    frame.splice(12..12, [0x81, 0, 0, vlan]);
    frame
}

/// A VLAN on a port, with the port's MAC.
pub fn vlan_on(port: u16, id: u16) -> Interface {
    let parent = IfIndex(u32::from(port) + 1);
    Interface::new(port_mac(port), MTU as u32, Lower::Vlan { parent, id })
}

pub fn wrapped_in(encap: Encap, mut path: Path) -> WeightedPath {
    path.encap = Some(encap);
    path.weighted(1)
}

/// A frame for port 0, up to its IP header.
pub fn ip(from: IpAddr, to: IpAddr, ttl: u8) -> PacketBuilderStep<IpHeaders> {
    let ethernet = PacketBuilder::ethernet2([2, 0, 0, 0, 9, 9], port_mac(0));
    match (from, to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => ethernet.ipv4(from.octets(), to.octets(), ttl),
        (IpAddr::V6(from), IpAddr::V6(to)) => ethernet.ipv6(from.octets(), to.octets(), ttl),
        _ => panic!("{from} and {to} are of two families"),
    }
}

pub fn udp_with(from: (IpAddr, u16), to: (IpAddr, u16), ttl: u8, payload: usize) -> Vec<u8> {
    let mut frame = Vec::new();
    ip(from.0, to.0, ttl)
        .udp(from.1, to.1)
        .write(&mut frame, &vec![7; payload])
        .unwrap();
    frame
}

pub fn client_for(to: IpAddr) -> IpAddr {
    address(if to.is_ipv4() {
        "198.51.100.9"
    } else {
        "2001:db8:c::9"
    })
}

pub fn udp(to: &str) -> Vec<u8> {
    udp_with((client_for(address(to)), 4000), (address(to), 53), 64, 18)
}

/// Mends an IPv4 header's checksum after an edit.
pub fn seal(frame: &mut [u8]) {
    let length = usize::from(frame[14] & 0xf) * 4;
    if frame[12..14] == [8, 0] && frame.len() >= 14 + length.max(20) {
        frame[24..26].fill(0);
        let sum = etherparse::checksum::Sum16BitWords::new().add_slice(&frame[14..14 + length]);
        frame[24..26].copy_from_slice(&sum.ones_complement().to_ne_bytes());
    }
}

/// A frame with some bytes changed, and its checksum mended.
pub fn edited(mut frame: Vec<u8>, at: usize, bytes: &[u8]) -> Vec<u8> {
    frame[at..at + bytes.len()].copy_from_slice(bytes);
    seal(&mut frame);
    frame
}

/// A route for each kind of next step, in both families.
pub fn add_every_kind_of_route(router: &mut Router) {
    let mut labelled = gateway(1);
    labelled.encap = Some(Encap::Vxlan { vni: 100 });
    let direct = |interface| Target::Paths(vec![Path::direct(IfIndex(interface)).weighted(1)]);
    let targets = [
        through(&[(1, 1)]),
        through(&[(0, 1), (1, 1), (2, 2), (5, 1)]),
        through(&[(3, 1)]),
        through(&[(17, 1)]),
        direct(2),
        direct(99),
        Target::Paths(vec![labelled.weighted(1)]),
        Target::Discard(Discard::Blackhole),
        Target::Discard(Discard::Unreachable),
        Target::Discard(Discard::Prohibit),
    ];
    for (n, target) in targets.into_iter().enumerate() {
        router.add(&format!("198.18.{n}.0/24"), target.clone());
        router.add(&format!("2001:db8:{n}::/48"), target);
    }
    let interface = IfIndex(2);
    for (own, host) in [
        ("198.18.4.1", "198.18.4.2"),
        ("2001:db8:4::1", "2001:db8:4::2"),
    ] {
        let own = RouteKey::main(address(own).into());
        router
            .fib
            .set_own_route(own, Some(OwnRoute::Local { interface }));
        let host = NeighbourKey::new(interface, address(host));
        router
            .fib
            .set_neighbour(host, Some(Neighbour::Known(gateway_mac(42))));
    }
    router.fib.commit();
}

/// The gateway that a member sends to.
pub fn gateway_of(view: &View, member: MemberIndex) -> u8 {
    view.slot(view.adjacency(member).slot)
        .ethernet_start()
        .to_le_bytes()[5]
}

#[derive(Debug, Default, PartialEq)]
pub struct Recorded {
    pub punted: Vec<(PuntReason, Vec<u8>)>,
    /// Those that have labels or added headers.
    pub wrapped: Vec<(PuntReason, AddedHeaders, Vec<u8>)>,
    pub is_full: bool,
}

impl PuntSink for Recorded {
    fn punt(&mut self, Punt { reason, added, .. }: Punt, parts: [&[u8]; 2]) -> bool {
        match added == AddedHeaders::default() {
            true => self.punted.push((reason, parts.concat())),
            false => self.wrapped.push((reason, added, parts.concat())),
        }
        !self.is_full
    }
}

pub struct Router {
    pub fib: Fib,
    pub pipeline: Pipeline,
    pub punts: Recorded,
    pub headroom: usize,
    pub now: Time,
}

impl Router {
    pub fn new(simd: Simd, policy: &Policy) -> Self {
        Self::around(Fib::new(policy).unwrap(), simd)
    }

    pub fn around(mut fib: Fib, simd: Simd) -> Self {
        for port in 0..PORTS {
            let mtu = if port + 1 == PORTS { SMALL_MTU } else { MTU } as u32;
            let link = Interface::new(port_mac(port), mtu, Lower::Port(port));
            fib.set_interface(IfIndex(u32::from(port) + 1), Some(link));
        }
        for n in 0..16 {
            let key = NeighbourKey::new(gateway(n).interface, [192, 0, 2, n].into());
            fib.set_neighbour(key, Some(Neighbour::Known(gateway_mac(n))));
        }
        Self {
            pipeline: Pipeline::new(fib.reader().unwrap(), simd),
            fib,
            punts: Recorded::default(),
            // An mbuf's.
            headroom: 128,
            now: Time::default(),
        }
    }

    pub fn each_kind(policy: &Policy) -> impl Iterator<Item = Self> {
        Simd::available()
            .into_iter()
            .map(move |simd| Self::new(simd, policy))
    }

    pub fn add_keyed(&mut self, key: RouteKey, target: Target) {
        self.send(Message::NewRoute(Route::new(key, target)));
    }

    pub fn send(&mut self, message: Message) {
        self.fib.apply(&[message]);
        self.fib.commit();
    }

    pub fn add(&mut self, to: &str, target: Target) {
        self.add_keyed(RouteKey::main(to.parse().unwrap()), target);
    }

    pub fn process(&mut self, frames: &mut [Vec<u8>]) -> Vec<u16> {
        let with_room = |frame: &Vec<u8>| [&vec![0; self.headroom][..], frame].concat();
        let mut buffers = Vec::from_iter(frames.iter().map(with_room));
        let mut lent = Vec::from_iter(buffers.iter_mut().map(|it| Frame::new(it, self.headroom)));
        let (mut egress, now) = (vec![0xdead; lent.len()], self.now.tick());
        let is_resized = (self.pipeline).process(0, &mut lent, &mut egress, now, &mut self.punts);
        for (frame, lent) in frames.iter_mut().zip(lent) {
            assert!(is_resized || lent.bounds() == (self.headroom, frame.len()));
            *frame = lent.to_vec();
        }
        egress
    }

    pub fn counts(&self) -> Vec<u64> {
        Verdict::ALL
            .iter()
            .map(|&verdict| self.pipeline.counters().get(verdict))
            .collect()
    }

    /// The one verdict that a frame gets, where it goes, and how it ends up.
    pub fn fate(&mut self, frame: Vec<u8>) -> (Verdict, u16, Vec<u8>) {
        let (before, mut frames) = (self.counts(), [frame]);
        let egress = self.process(&mut frames)[0];
        let after = self.counts();
        assert_eq!(after.iter().sum::<u64>(), before.iter().sum::<u64>() + 1);
        let counted = (0..after.len())
            .find(|&index| after[index] != before[index])
            .unwrap();
        let [frame] = frames;
        (Verdict::ALL[counted], egress, frame)
    }

    pub fn gateway_for(&mut self, frame: Vec<u8>) -> u8 {
        let (verdict, _, frame) = self.fate(frame);
        assert_eq!(verdict, Verdict::Forwarded);
        frame[5]
    }
}
