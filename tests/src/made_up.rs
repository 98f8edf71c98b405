//! Netlink events for the VRF and VLAN devices that a test machine's kernel may lack.

use std::net::IpAddr;
use std::os::fd::AsRawFd;

use holdfast_fpm::{IfIndex, TableId};
use netlink_packet_core::NetlinkMessage;
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVlan, InfoVrf, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType,
    LinkMessage, State,
};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Event};
use nix::sys::socket::{self, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType};

use crate::Netns;
use crate::packet::Mac;

/// The port id and the count of lost events of the daemon's socket: the only one in the router's
/// namespace that follows routing groups.
pub fn monitor(router: &Netns) -> (u32, u64) {
    let read = || std::fs::read_to_string("/proc/thread-self/net/netlink");
    let sockets = router.enter(read).unwrap();
    let follows_links = |groups| u32::from_str_radix(groups, 16).is_ok_and(|bits| bits & 1 != 0);
    let followers =
        sockets.lines().filter_map(
            |line| match line.split_whitespace().collect::<Vec<_>>()[..] {
                [_, "0", port, groups, .., drops, _] if follows_links(groups) => {
                    Some((port.parse().unwrap(), drops.parse().unwrap()))
                }
                _ => None,
            },
        );
    let followers: Vec<_> = followers.collect();
    assert_eq!(followers.len(), 1, "{sockets}");
    followers[0]
}

/// Sends the events to the daemon, as if from Linux.
pub fn announce(router: &Netns, events: impl IntoIterator<Item = Event>) {
    let (family, protocol) = (socket::AddressFamily::Netlink, SockProtocol::NetlinkRoute);
    let open = || socket::socket(family, SockType::Raw, SockFlag::SOCK_CLOEXEC, protocol);
    let (sender, daemon) = (
        router.enter(open).unwrap(),
        NetlinkAddr::new(monitor(router).0, 0),
    );
    for event in events {
        let mut message = NetlinkMessage::from(event);
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);
        socket::sendto(sender.as_raw_fd(), &bytes, &daemon, MsgFlags::empty()).unwrap();
    }
}

fn link(index: IfIndex, name: &str, mac: Mac, more: Vec<LinkAttribute>) -> Event {
    let mut link = LinkMessage::default();
    link.header.index = index.0;
    link.header.link_layer_type = LinkLayerType::Ether;
    link.header.flags = LinkFlags::Up | LinkFlags::LowerUp | LinkFlags::Running;
    link.attributes = vec![
        LinkAttribute::IfName(name.into()),
        LinkAttribute::Mtu(1500),
        LinkAttribute::OperState(State::Up),
        LinkAttribute::Address(mac.into()),
    ];
    link.attributes.extend(more);
    Event::NewLink(link)
}

fn kind(kind: InfoKind, data: InfoData) -> LinkAttribute {
    LinkAttribute::LinkInfo(vec![LinkInfo::Kind(kind), LinkInfo::Data(data)])
}

pub fn vrf(index: IfIndex, table: TableId) -> Event {
    let data = InfoData::Vrf(vec![InfoVrf::TableId(table.0)]);
    let name = format!("vrf{table}");
    link(
        index,
        &name,
        [2, 0, 0, 0, 0, 0xf0],
        vec![kind(InfoKind::Vrf, data)],
    )
}

/// A real interface joins a VRF.
pub fn enslaved(router: &Netns, name: &str, vrf: IfIndex) -> Event {
    let (index, mac) = (router.ifindex(name), router.mac(name));
    link(index, name, mac, vec![LinkAttribute::Controller(vrf.0)])
}

pub fn vlan(router: &Netns, index: IfIndex, parent: &str, id: u16) -> Event {
    let attributes = vec![
        LinkAttribute::Link(router.ifindex(parent).0),
        kind(InfoKind::Vlan, InfoData::Vlan(vec![InfoVlan::Id(id)])),
    ];
    link(
        index,
        &format!("{parent}.{id}"),
        router.mac(parent),
        attributes,
    )
}

pub fn deleted(index: IfIndex) -> Event {
    let mut link = LinkMessage::default();
    link.header.index = index.0;
    Event::DelLink(link)
}

/// In a /24 or a /64.
pub fn address(index: IfIndex, address: IpAddr) -> Event {
    let mut message = AddressMessage::default();
    message.header.index = index.0;
    (message.header.family, message.header.prefix_len) = match address {
        IpAddr::V4(_) => (AddressFamily::Inet, 24),
        IpAddr::V6(_) => (AddressFamily::Inet6, 64),
    };
    message.attributes = vec![AddressAttribute::Address(address)];
    (message.attributes).extend(
        address
            .is_ipv4()
            .then_some(AddressAttribute::Local(address)),
    );
    Event::NewAddress(message)
}

pub fn neighbour(index: IfIndex, address: IpAddr, mac: Mac) -> Event {
    let (family, address) = match address {
        IpAddr::V4(it) => (AddressFamily::Inet, NeighbourAddress::Inet(it)),
        IpAddr::V6(it) => (AddressFamily::Inet6, NeighbourAddress::Inet6(it)),
    };
    let mut message = NeighbourMessage::default();
    message.header.family = family;
    message.header.ifindex = index.0;
    message.header.state = NeighbourState::Permanent;
    message.attributes = vec![
        NeighbourAttribute::Destination(address),
        NeighbourAttribute::LinkLayerAddress(mac.into()),
    ];
    Event::NewNeighbour(message)
}
