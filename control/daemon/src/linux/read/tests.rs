//! The mirror, given the messages that Linux sends and none for what it does in silence.

use holdfast_fpm::{
    Encoder, Group, GroupMember, IfIndex, Message, Nexthop, NexthopId, NexthopKind, Path, Protocol,
    Route, RouteKey, TableId, Target,
};
use holdfast_linux::{Event, Kind};
use holdfast_rib_core::Via;
use netlink_packet_core::{NLM_F_APPEND, NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVrf, LinkAttribute, LinkFlags, LinkInfo, LinkMessage,
};

use super::{Change, Loss, Mirror};

const OWN_PORT: u32 = 7;
const OTHER_PORT: u32 = 8;
const RUNNING: LinkFlags = LinkFlags::Up
    .union(LinkFlags::LowerUp)
    .union(LinkFlags::Running);

fn link_with(index: u32, flags: LinkFlags, info: Vec<LinkInfo>) -> Event {
    let mut link = LinkMessage::default();
    (link.header.index, link.header.flags) = (index, flags);
    link.attributes = vec![
        LinkAttribute::IfName(format!("eth{index}")),
        LinkAttribute::Mtu(1500),
        LinkAttribute::LinkInfo(info),
    ];
    Event::Message {
        message: RouteNetlinkMessage::NewLink(link),
        by_request: false,
    }
}

fn link(index: u32, flags: LinkFlags) -> Event {
    link_with(index, flags, Vec::new())
}

fn path(link: u32) -> Path {
    Path::via([192, 0, 2, link as u8].into(), IfIndex(link))
}

fn route(prefix: &str, target: Target) -> Route {
    let mut route = Route::new(RouteKey::main(prefix.parse().unwrap()), target);
    route.protocol = Protocol(libc::RTPROT_BOOT);
    route
}

fn over(links: &[u32]) -> Target {
    Target::Paths(links.iter().map(|&it| path(it).weighted(1)).collect())
}

fn told(message: Message, deleted: bool, flags: u16, port: u32) -> Event {
    let mut bytes = Vec::new();
    Encoder::default().netlink(&message, &mut bytes).unwrap();
    let kind = u16::from_ne_bytes([bytes[4], bytes[5]]) + u16::from(deleted);
    bytes[4..6].copy_from_slice(&kind.to_ne_bytes());
    bytes[6..8].copy_from_slice(&flags.to_ne_bytes());
    bytes[12..16].copy_from_slice(&port.to_ne_bytes());
    Event::Routing(bytes)
}

fn added(route: &Route, flags: u16) -> Event {
    told(Message::NewRoute(route.clone()), false, flags, OTHER_PORT)
}

fn deleted(route: &Route) -> Event {
    told(Message::NewRoute(route.clone()), true, 0, OTHER_PORT)
}

fn object(id: u32, kind: NexthopKind) -> Event {
    told(
        Message::NewNexthop(Nexthop::new(NexthopId(id), kind)),
        false,
        0,
        OWN_PORT,
    )
}

fn started() -> Mirror {
    let mut mirror = Mirror::new(Some(OWN_PORT));
    mirror.apply(vec![link(1, RUNNING), link(2, RUNNING)]);
    mirror.take_leftovers();
    mirror.take_changes();
    mirror
}

/// The links of each route that the event changes; none for one that is withdrawn.
fn after(mirror: &mut Mirror, event: Event) -> Vec<Vec<u32>> {
    mirror.apply(vec![event]);
    let links = |change| match change {
        Change::Announce(route) => match route.via {
            Via::Hops(hops) => Some(hops.iter().map(|it| it.interface.unwrap().0).collect()),
            other => panic!("a kernel route went by {other:?}"),
        },
        Change::Withdraw(_) => Some(Vec::new()),
        _ => None,
    };
    mirror
        .take_changes()
        .into_iter()
        .filter_map(links)
        .collect()
}

const WITHDRAWN: [[u32; 0]; 1] = [[]];

#[test]
fn the_first_route_of_a_metric_counts() {
    let mirror = &mut started();
    let [one, two] = [1, 2].map(|it| route("203.0.113.0/24", over(&[it])));
    assert_eq!(after(mirror, added(&one, NLM_F_CREATE)), [[1]]);
    assert_eq!(after(mirror, added(&two, NLM_F_APPEND)), [[1]]);
    assert_eq!(after(mirror, deleted(&one)), [[2]]);
    assert_eq!(after(mirror, added(&one, NLM_F_REPLACE)), [[1]]);
    assert_eq!(after(mirror, deleted(&one)), WITHDRAWN);
}

#[test]
fn ipv6_loses_one_path_at_a_time() {
    let mirror = &mut started();
    let with = |links| route("2001:db8::/32", over(links));
    assert_eq!(after(mirror, added(&with(&[1]), NLM_F_CREATE)), [[1]]);
    assert_eq!(after(mirror, added(&with(&[1, 2]), NLM_F_APPEND)), [[1, 2]]);
    assert_eq!(after(mirror, deleted(&with(&[1]))), [[2]]);
}

#[test]
fn a_route_outlives_lost_carrier_but_not_its_last_link() {
    let mirror = &mut started();
    after(mirror, added(&route("203.0.113.0/24", over(&[1, 2])), 0));
    assert!(after(mirror, link(1, LinkFlags::Up)).is_empty());
    assert_eq!(after(mirror, link(1, RUNNING)), [[1, 2]]);
    assert_eq!(after(mirror, link(1, LinkFlags::empty())), [[1, 2]]);
    assert_eq!(after(mirror, link(2, LinkFlags::empty())), WITHDRAWN);
    assert!(after(mirror, link(2, RUNNING)).is_empty());
}

#[test]
fn a_route_follows_its_objects() {
    let mirror = &mut started();
    let members = [1, 2]
        .map(|id| GroupMember {
            id: NexthopId(id),
            weight: 1,
        })
        .into();
    mirror.apply(vec![
        object(1, NexthopKind::Path(path(1))),
        object(2, NexthopKind::Path(path(2))),
        object(
            1 << 24,
            NexthopKind::Group(Group {
                members,
                resilience: None,
            }),
        ),
    ]);
    assert_eq!(mirror.objects.first_free_id(), NexthopId((1 << 24) + 1));
    let route = route("203.0.113.0/24", Target::Nexthop(NexthopId(1 << 24)));
    assert_eq!(after(mirror, added(&route, 0)), [[1, 2]]);
    assert_eq!(after(mirror, link(1, LinkFlags::Up)), [[2]]);
    assert_eq!(after(mirror, link(2, LinkFlags::Up)), WITHDRAWN);
}

#[test]
fn a_fresh_dump_sweeps_what_it_does_not_mention() {
    let mirror = &mut started();
    after(mirror, added(&route("203.0.113.0/24", over(&[1])), 0));
    assert!(after(mirror, Event::DumpBegan(Kind::Routes)).is_empty());
    assert_eq!(after(mirror, Event::DumpEnded(Kind::Routes)), WITHDRAWN);
    assert_eq!(mirror.overruns, 1);
}

#[test]
fn our_routes_are_leftovers_at_first_and_later_losses() {
    let mut mirror = Mirror::new(Some(OWN_PORT));
    let mut ours = route("203.0.113.0/24", over(&[1]));
    (ours.protocol, ours.metric) = (Protocol::BGP, Some(20));
    assert!(after(&mut mirror, added(&ours, 0)).is_empty());
    assert_eq!(
        mirror.take_leftovers().routes,
        [((ours.key, 20), Protocol::BGP)].into()
    );
    mirror.apply(vec![deleted(&ours)]);
    assert!(
        matches!(mirror.take_changes()[..], [Change::Lost(Loss::Route(key))] if key == ours.key)
    );
}

#[test]
fn a_vrf_device_names_its_table() {
    let mut mirror = started();
    let data = LinkInfo::Data(InfoData::Vrf(vec![InfoVrf::TableId(10)]));
    mirror.apply(vec![link_with(
        3,
        RUNNING,
        vec![LinkInfo::Kind(InfoKind::Vrf), data],
    )]);
    let changes = mirror.take_changes();
    assert!(
        matches!(&changes[0], Change::Interface(_, Some(it)) if it.vrf_table == Some(TableId(10)))
    );
}
