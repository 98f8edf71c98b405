//! The router's surroundings, the same for all: a source on one link, the gateways on another.
//!
//! Each family has 16 gateways and 16 resilient groups of 4, with 512 buckets. Linux would not let
//! the families share them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use holdfast_fpm::{
    Encoder, Family, Group, GroupMember, IfIndex, Message, Nexthop, NexthopId, NexthopKind, Path,
    Resilience, Route, RouteKey, Target,
};
use holdfast_tests::Netns;
use ipnet::IpNet;

use super::FAMILIES;

pub type Mac = [u8; 6];

pub const GATEWAYS: usize = 16;
pub const GROUPS: usize = 16;
pub const GROUP_WIDTH: usize = 4;
pub const BUCKETS: u16 = 512;
pub const SINK_RANGE: &str = "198.18.0.0/15";

pub const SOURCE_MAC: Mac = [2, 0, 0, 0, 0, 1];
/// What `net_pcap` gives its first port, which cannot be changed.
pub const INGRESS_MAC: Mac = *b"\x02pcap\0";
pub const EGRESS_MAC: Mac = [2, 0, 0, 0, 0, 2];

pub fn mac_text(mac: Mac) -> String {
    mac.map(|byte| format!("{byte:02x}")).join(":")
}

pub fn sink_prefixes() -> Vec<IpNet> {
    let range: IpNet = SINK_RANGE.parse().expect("a constant");
    range.subnets(31).expect("a longer length").collect()
}

/// Where plain traffic comes from.
pub fn source(family: Family) -> IpAddr {
    match family {
        Family::Ipv4 => Ipv4Addr::new(192, 0, 2, 2).into(),
        Family::Ipv6 => Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 2).into(),
    }
}

/// IPv4 has room for 245 gateways.
pub fn gateway(family: Family, number: usize) -> IpAddr {
    match family {
        Family::Ipv4 => Ipv4Addr::new(198, 51, 100, 10 + number as u8).into(),
        Family::Ipv6 => Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 1, number as u16).into(),
    }
}

pub fn gateway_mac(number: usize) -> Mac {
    let [high, low] = (number as u16).to_be_bytes();
    [2, 0, 0, 1, high, low]
}

/// The gateways of a group. No two groups have the same.
pub fn members(group: usize) -> [usize; GROUP_WIDTH] {
    std::array::from_fn(|position| (group + position) % GATEWAYS)
}

fn id(family: Family, number: usize) -> NexthopId {
    NexthopId(2 * number as u32 + 1 + u32::from(family == Family::Ipv6))
}

pub fn group_id(family: Family, group: usize) -> NexthopId {
    const AFTER_THE_GATEWAYS: usize = 1000;
    id(family, AFTER_THE_GATEWAYS + group)
}

pub fn gateway_message(family: Family, number: usize, egress: IfIndex) -> Message {
    path_message(family, number, Path::via(gateway(family, number), egress))
}

pub fn path_message(family: Family, number: usize, path: Path) -> Message {
    Message::NewNexthop(Nexthop::new(id(family, number), NexthopKind::Path(path)))
}

pub fn group_message(family: Family, group: usize, gateways: &[usize], buckets: u16) -> Message {
    let member = |&number| GroupMember {
        id: id(family, number),
        weight: 1,
    };
    let kind = NexthopKind::Group(Group {
        members: gateways.iter().map(member).collect(),
        resilience: Some(Resilience {
            buckets: Some(buckets),
            ..Resilience::default()
        }),
    });
    Message::NewNexthop(Nexthop::new(group_id(family, group), kind))
}

pub fn route((prefix, group): (IpNet, usize)) -> Route {
    let target = Target::Nexthop(group_id(Family::of(prefix.addr()), group));
    Route::new(RouteKey::main(prefix), target)
}

pub fn route_message(prefix_and_group: (IpNet, usize)) -> Message {
    Message::NewRoute(route(prefix_and_group))
}

/// The workload's gateways and groups.
pub fn nexthop_messages(egress: IfIndex) -> impl Iterator<Item = Message> {
    FAMILIES.into_iter().flat_map(move |family| {
        let gateways = (0..GATEWAYS).map(move |it| gateway_message(family, it, egress));
        gateways.chain((0..GROUPS).map(move |it| group_message(family, it, &members(it), BUCKETS)))
    })
}

/// An FPM stream with one message a frame, as zebra sends them.
pub fn encode(messages: impl IntoIterator<Item = Message>) -> Encoded {
    let mut encoded = Encoded::default();
    for message in messages {
        let written = Encoder::default().frame(&[message], &mut encoded.bytes);
        written.expect("the workload's messages fit a frame");
        encoded.frames += 1;
    }
    encoded
}

#[derive(Default)]
pub struct Encoded {
    pub bytes: Vec<u8>,
    pub frames: u64,
}

/// Sets the link to the source up, with its addresses.
pub fn configure_ingress(router: &Netns, link: &str) {
    router.ip_batch(&format!(
        "address add 192.0.2.1/24 dev {link}\n\
         address add 2001:db8::1/64 dev {link}\n\
         link set dev {link} up\n"
    ));
}

/// Sets the link to the gateways up, with its addresses and permanent neighbours.
pub fn configure_egress(router: &Netns, link: &str) {
    router.ip_batch(&format!(
        "link set dev {link} up\n\
         address add 198.51.100.1/24 dev {link}\n\
         address add 2001:db8:1::1/64 dev {link}\n"
    ));
    for family in FAMILIES {
        add_neighbours(router, link, family, GATEWAYS);
    }
}

pub fn add_neighbours(router: &Netns, link: &str, family: Family, count: usize) {
    add_neighbours_at(router, link, (0..count).map(|it| gateway(family, it)));
}

/// Each gets the MAC of the gateway whose number is its position.
pub fn add_neighbours_at(router: &Netns, link: &str, addresses: impl Iterator<Item = IpAddr>) {
    let line = |(number, address)| {
        let mac = mac_text(gateway_mac(number));
        format!("neighbour replace {address} lladdr {mac} dev {link} nud permanent\n")
    };
    router.ip_batch(&addresses.enumerate().map(line).collect::<String>());
}
