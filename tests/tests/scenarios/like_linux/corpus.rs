//! Ordinary, odd and malformed packets: each oddity to each kind of route, then random mixtures.

use std::net::IpAddr;
use std::rc::Rc;

use holdfast_fpm::Family;
use holdfast_tests::lab::FAMILIES;
use holdfast_tests::packet::{ETHERNET_LEN, Packet, Transport, checksum};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::router::{NARROW_LINK_MTU, ROUTE_MTU, host_mac, router_mac, source};

const MIXTURES_A_FAMILY: usize = 1000;
const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const DESTINATION_OPTIONS: u8 = 60;

pub const BACK_THE_WAY_IT_CAME: &str = "2001:db8:19:1::1";
const DESTINATIONS: [(&str, &str, &str); 10] = [
    ("a gateway", "203.0.113.1", "2001:db8:a::1"),
    ("the way it came", "198.19.255.1", BACK_THE_WAY_IT_CAME),
    ("a narrow link", "203.0.113.65", "2001:db8:b::1"),
    ("a route with an MTU", "203.0.113.129", "2001:db8:c::1"),
    ("a link-local gateway", "203.0.113.193", "2001:db8:d::1"),
    ("a connected host", "198.18.1.2", "2001:db8:1::2"),
    ("a blackhole", "198.51.100.1", "2001:db8:e0::1"),
    ("a reject route", "198.51.100.65", "2001:db8:e1::1"),
    ("a prohibit route", "198.51.100.129", "2001:db8:e2::1"),
    ("no route", "192.0.2.1", "2001:db8:f::1"),
];

/// Tried as sources and as destinations.
const SPECIAL_ADDRESSES: &str = "
    0.0.0.0 0.1.2.3 127.0.0.1 169.254.1.1 224.0.0.5 239.1.1.1 240.0.0.1 255.255.255.255
    198.18.0.1 198.18.1.1 198.18.0.255 198.18.1.255 198.18.1.0 198.18.0.2 192.0.2.9
    :: ::1 ::ffff:198.18.1.2 fe80::2 fec0::1 ff02::1 ff0e::1 2001:db8:1::1 2001:db8::2 2001:db8:f::9";

pub struct Case {
    pub serial: u16,
    pub name: String,
    pub frame: Vec<u8>,
}

type Damage = fn(&mut Vec<u8>);

#[derive(Clone)]
enum Change {
    Field(Rc<dyn Fn(&mut Packet)>),
    Bytes(Damage),
}

type Oddity = (String, Change);

fn field(name: impl ToString, change: impl Fn(&mut Packet) + 'static) -> Oddity {
    (name.to_string(), Change::Field(Rc::new(change)))
}

pub fn generate(seed: u64) -> Vec<Case> {
    let mut random = StdRng::seed_from_u64(seed);
    let mut cases = Vec::new();
    for family in FAMILIES {
        let mut add = |oddities: &[&Oddity]| cases.push(case(family, cases.len(), oddities));
        let destinations = DESTINATIONS.map(|(name, ipv4, ipv6)| {
            let address = if family == Family::Ipv4 { ipv4 } else { ipv6 };
            let address = address.parse().unwrap();
            field(format!("to {name}"), move |it| it.destination = address)
        });

        let kinds = [
            ttls(),
            sizes(family),
            classes(),
            fragments(),
            transports(family),
            headers(family),
            damage(family),
        ];
        let expiring = field("TTL 1", |it| it.ttl = 1);
        for destination in &destinations {
            kinds
                .iter()
                .flatten()
                .for_each(|it| add(&[destination, it]));
        }
        for oddity in kinds[1..].iter().flatten() {
            add(&[&destinations[0], oddity, &expiring]);
        }
        for header in headers(family) {
            for damage in damage(family) {
                add(&[&destinations[0], &header, &damage]);
            }
        }
        let error = field("the first fragment of an error", |it| {
            (it.transport, it.fragment) = (Transport::Icmp(3), Some((0, true)));
        });
        for damage in damage(family) {
            add(&[&destinations[0], &error, &expiring, &damage]);
        }
        for oddity in special_addresses(family) {
            add(&[&destinations[0], &oddity]);
            add(&[&destinations[0], &oddity, &expiring]);
            add(&[&destinations[1], &oddity]);
        }
        for _ in 0..MIXTURES_A_FAMILY {
            let mut mixture = vec![destinations.choose(&mut random).unwrap()];
            for (kind, chance) in kinds.iter().zip([0.3, 0.6, 0.5, 0.3, 0.4, 0.3, 0.1]) {
                if random.random_bool(chance) {
                    mixture.extend(kind.choose(&mut random));
                }
            }
            add(&mixture);
        }
    }
    cases
}

pub fn expiring_from_subnet_broadcast() -> Case {
    let oddity = field("TTL 1, from a subnet's broadcast address", |it| {
        (it.source, it.ttl) = ([198, 18, 0, 255].into(), 1);
        it.destination = DESTINATIONS[0].1.parse().unwrap();
    });
    case(Family::Ipv4, 0, &[&oddity])
}

fn case(family: Family, index: usize, oddities: &[&Oddity]) -> Case {
    let serial = index as u16 + 1;
    let from = source(family, serial);
    let mut packet = Packet::udp(from, from, serial);
    for (_, change) in oddities {
        if let Change::Field(change) = change {
            change(&mut packet);
        }
    }
    let mut frame = packet.frame(host_mac(0), router_mac(0));
    for (_, change) in oddities {
        if let Change::Bytes(damage) = change {
            damage(&mut frame);
        }
    }
    let names: Vec<_> = oddities.iter().map(|(name, _)| name.as_str()).collect();
    Case {
        serial,
        name: format!("{family:?} {}", names.join(", ")),
        frame,
    }
}

fn ttls() -> Vec<Oddity> {
    let ttl = |ttl| field(format!("TTL {ttl}"), move |it| it.ttl = ttl);
    [0, 1, 2, 64, 255].map(ttl).into()
}

fn classes() -> Vec<Oddity> {
    let tos = |tos| field(format!("TOS {tos:#x}"), move |it| it.tos = tos);
    [0x01, 0x03, 0x10, 0xb8, 0xff].map(tos).into()
}

/// Around the MTUs, and around the longest packets that an error quotes whole.
fn sizes(family: Family) -> Vec<Oddity> {
    let quoted = if family == Family::Ipv4 { 548 } else { 1232 };
    let edges = [quoted, ROUTE_MTU, NARROW_LINK_MTU].map(|edge| [edge, edge + 1]);
    let mut sizes = Vec::new();
    for &length in edges.as_flattened().iter().chain(&[0, 61, 1500]) {
        sizes.push(field(format!("{length} bytes"), move |it| {
            it.length = length
        }));
        if family == Family::Ipv4 {
            sizes.push(field(format!("{length} bytes with DF"), move |it| {
                (it.length, it.dont_fragment) = (length, true);
            }));
        }
    }
    sizes
}

fn fragments() -> Vec<Oddity> {
    let fragment = |(name, offset, more)| field(name, move |it| it.fragment = Some((offset, more)));
    let fragments = [
        ("a first fragment", 0, true),
        ("a middle fragment", 185, true),
        ("a last fragment", 370, false),
        ("an only fragment", 0, false),
    ];
    fragments.map(fragment).into()
}

fn transports(family: Family) -> Vec<Oddity> {
    let icmp: &[u8] = match family {
        Family::Ipv4 => &[0, 3, 4, 5, 8, 11, 12, 13, 42],
        Family::Ipv6 => &[1, 2, 3, 4, 100, 128, 129, 200],
    };
    let others = [6, 47, 50, 59, 253].map(Transport::Other);
    let all = icmp.iter().copied().map(Transport::Icmp).chain(others);
    all.map(|kind| field(format!("{kind:?}"), move |it| it.transport = kind))
        .collect()
}

fn headers(family: Family) -> Vec<Oddity> {
    match family {
        Family::Ipv4 => ipv4_options(),
        Family::Ipv6 => extension_headers(),
    }
}

fn ipv4_options() -> Vec<Oddity> {
    let options: [(&str, &[u8]); 18] = [
        ("no-op options", &[1, 1, 1, 0]),
        ("forty bytes of options", &[1; 40]),
        ("bytes after the end of options", &[0, 7, 1, 9]),
        ("router alert", &[148, 4, 0, 0]),
        ("an unknown option", &[30, 4, 1, 2]),
        ("an unknown copied option", &[158, 4, 1, 2, 30, 4, 3, 4]),
        ("record route", &[7, 11, 4, 0, 0, 0, 0, 0, 0, 0, 0, 0]),
        ("a full record route", &[7, 7, 8, 192, 0, 2, 7, 0]),
        ("record route with a bad pointer", &[7, 7, 3, 0, 0, 0, 0, 0]),
        ("record route with half a slot", &[7, 5, 4, 0, 0, 0, 0, 0]),
        ("timestamps", &[68, 12, 5, 0, 0, 0, 0, 0, 0, 0, 0, 0]),
        (
            "timestamps with addresses",
            &[68, 12, 5, 1, 0, 0, 0, 0, 0, 0, 0, 0],
        ),
        ("full timestamps", &[68, 8, 9, 0, 0, 0, 0, 7]),
        ("overflowed timestamps", &[68, 8, 9, 0xf0, 0, 0, 0, 7]),
        ("a loose source route", &[131, 7, 4, 198, 18, 2, 2, 0]),
        ("a strict source route", &[137, 7, 4, 198, 18, 2, 2, 0]),
        ("an option of length 1", &[1, 30, 1, 0]),
        ("an option past the header", &[30, 9, 0, 0]),
    ];
    let option =
        |(name, bytes): (_, &'static [u8])| field(name, move |it| it.options = bytes.into());
    options.map(option).into()
}

fn extension_headers() -> Vec<Oddity> {
    const PADDING: [u8; 7] = [0, 1, 4, 0, 0, 0, 0];
    let chain = |name, headers: &[(u8, [u8; 7])]| {
        let headers: Vec<_> = headers
            .iter()
            .map(|(kind, it)| (*kind, it.to_vec()))
            .collect();
        field(name, move |it| it.extensions.clone_from(&headers))
    };
    let hop = |name, body| chain(name, &[(HOP_BY_HOP, body)]);
    vec![
        hop("hop-by-hop padding", PADDING),
        hop("router alert", [0, 5, 2, 0, 1, 1, 0]),
        hop("a hop option to skip", [0, 0x1e, 4, 1, 2, 3, 4]),
        hop("a hop option to discard", [0, 0x5e, 4, 1, 2, 3, 4]),
        hop("a hop option to report", [0, 0x9e, 4, 1, 2, 3, 4]),
        hop(
            "a hop option to report if unicast",
            [0, 0, 0, 0xde, 2, 1, 2],
        ),
        hop("a hop option past its header", [0, 0x1e, 9, 0, 0, 0, 0]),
        hop(
            "a hop-by-hop header past the packet",
            [255, 1, 4, 0, 0, 0, 0],
        ),
        chain(
            "destination options",
            &[(DESTINATION_OPTIONS, [0, 0x9e, 4, 1, 2, 3, 4])],
        ),
        chain("a routing header", &[(ROUTING, [0, 0, 1, 0, 0, 0, 0])]),
        chain(
            "a late hop-by-hop header",
            &[(DESTINATION_OPTIONS, PADDING), (HOP_BY_HOP, PADDING)],
        ),
        chain("twelve headers", &[(DESTINATION_OPTIONS, PADDING); 12]),
    ]
}

fn special_addresses(family: Family) -> Vec<Oddity> {
    let addresses = SPECIAL_ADDRESSES.split_whitespace();
    let addresses = addresses.map(|text| text.parse::<IpAddr>().unwrap());
    let both_ways = |address| {
        [
            field(format!("from {address}"), move |it| it.source = address),
            field(format!("but to {address}"), move |it| {
                it.destination = address
            }),
        ]
    };
    let of_family = addresses.filter(|&it| Family::of(it) == family);
    of_family.flat_map(both_ways).collect()
}

fn damage(family: Family) -> Vec<Oddity> {
    const IP: usize = ETHERNET_LEN;
    let either: [(&str, Damage); 9] = [
        ("padded", |it| it.resize((it.len() + 18).min(1514), 0xee)),
        ("a byte short", |it| it.truncate(it.len() - 1)),
        ("half a header", |it| it.truncate(IP + 12)),
        ("a damaged payload", |it| *it.last_mut().unwrap() ^= 0x55),
        ("another ethertype", |it| {
            it[12..IP].copy_from_slice(&[0x88, 0xb5])
        }),
        ("another's MAC", |it| it[5] = 0x77),
        ("the broadcast MAC", |it| it[..6].fill(0xff)),
        ("a multicast MAC", |it| it[0] = 3),
        ("version 5", |it| {
            let byte = 0x50 | it[IP] & 0xf;
            set_header(it, 0, &[byte])
        }),
    ];
    let own: &[(&str, Damage)] = match family {
        Family::Ipv4 => &[
            ("a bad checksum", |it| it[IP + 10] ^= 1),
            ("a header length of 16", |it| set_header(it, 0, &[0x44])),
            ("a total length of 0", |it| set_header(it, 2, &[0, 0])),
            ("a total length of 19", |it| set_header(it, 2, &[0, 19])),
            ("a total length of 20", |it| set_header(it, 2, &[0, 20])),
            ("a total length of 2000", |it| set_header(it, 2, &[7, 208])),
            ("the reserved flag", |it| {
                let byte = it[IP + 6] | 0x80;
                set_header(it, 6, &[byte])
            }),
        ],
        Family::Ipv6 => &[
            ("a payload length of 0", |it| set_header(it, 4, &[0, 0])),
            ("a payload length of 8", |it| set_header(it, 4, &[0, 8])),
            ("a payload length of 2000", |it| {
                set_header(it, 4, &[7, 208])
            }),
        ],
    };
    let oddity = |&(name, damage): &(&str, Damage)| (name.into(), Change::Bytes(damage));
    either.iter().chain(own).map(oddity).collect()
}

/// Keeps an IPv4 checksum right, so that it is the field that gets the packet dropped.
fn set_header(frame: &mut [u8], at: usize, value: &[u8]) {
    let packet = &mut frame[ETHERNET_LEN..];
    let was_ipv4 = packet[0] >> 4 == 4;
    packet[at..][..value.len()].copy_from_slice(value);
    if was_ipv4 {
        packet[10..12].fill(0);
        let sum = checksum(&packet[..usize::from(packet[0] & 0xf) * 4]);
        packet[10..12].copy_from_slice(&sum);
    }
}
