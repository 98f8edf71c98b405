//! A program against `holdfast-fpm`: it writes a stream, and reads it back.

use std::time::Duration;

use holdfast_fpm::{
    Behaviour, Decoder, Discard, Encap, Encoder, Endpoint, Family, FrameBuffer, Group, GroupMember,
    IfIndex, Label, LabelRoute, Message, Nexthop, NexthopId, NexthopKind, Path, PolicyRule,
    Protocol, Resilience, Route, RouteKey, TableId, Target,
};

fn messages() -> Vec<Message> {
    let via = Path::via("198.18.0.2".parse().unwrap(), IfIndex(20));
    let with = |encap| {
        let mut path = via.clone();
        path.encap = Some(encap);
        vec![path.weighted(1)]
    };
    let route = |prefix: &str, target| {
        let mut route = Route::new(RouteKey::main(prefix.parse().unwrap()), target);
        (route.protocol, route.metric) = (Protocol::ZEBRA, Some(20));
        Message::NewRoute(route)
    };
    let group = Group {
        members: vec![GroupMember {
            id: NexthopId(1),
            weight: 3,
        }],
        resilience: Some(Resilience {
            buckets: Some(64),
            idle_timer: Some(Duration::from_secs(60)),
            unbalanced_timer: Some(Duration::from_secs(600)),
        }),
    };
    let mut rule = PolicyRule::new(300, Family::Ipv4, TableId(10));
    (rule.ip_protocol, rule.destination_ports) = (Some(6), Some([443, 443]));
    let labels = Encap::Mpls {
        labels: vec![200],
        ttl: None,
    };
    vec![
        Message::NewNexthop(Nexthop::new(NexthopId(1), NexthopKind::Path(via.clone()))),
        Message::NewNexthop(Nexthop::new(NexthopId(2), NexthopKind::Group(group))),
        route("203.0.113.0/24", Target::Nexthop(NexthopId(2))),
        route("192.0.2.0/24", Target::Discard(Discard::Prohibit)),
        route(
            "2001:db8:e::/48",
            Target::Paths(with(Endpoint::new(Behaviour::End).encap())),
        ),
        Message::NewLabelRoute(LabelRoute::new(Label(100), with(labels))),
        Message::NewRule(rule),
    ]
}

#[test]
fn it_writes_and_reads_the_releases_bytes() {
    let released = include_bytes!("../../fixtures/2b2bd5c/messages.fpm");
    let mut stream = Vec::new();
    Encoder::default().frame(&messages(), &mut stream).unwrap();
    assert_eq!(stream, released);

    let (mut frames, mut read) = (FrameBuffer::default(), Vec::new());
    frames.extend(released);
    while let Some(frame) = frames.next_frame().unwrap() {
        Decoder::default().frame(frame, &mut read).unwrap();
    }
    assert_eq!(read, messages());
}
