//! Rules, label routes and segments, by origin and from the configuration.

use holdfast_fpm::*;
use holdfast_rib_core::*;

use crate::router::*;

fn read(rib: &mut Rib, feed: FeedId) -> Vec<Message> {
    rib.process();
    let mut messages = Vec::new();
    while rib.next_frame(feed, &mut messages) != Step::Idle {}
    assert_eq!(rib.pending(feed), 0);
    messages
}

fn origin(source: Source) -> Origin {
    Origin {
        source,
        instance: 0,
    }
}

fn by_port(sequences: &[u16]) -> PbrConfig {
    let mut pbr = PbrConfig::default();
    pbr.policies.insert("eth1".into(), "MAP".into());
    for &sequence in sequences {
        let map = pbr.maps.entry("MAP".into()).or_default();
        let clause = map.entry(sequence).or_default();
        clause.destination_port = Some(sequence);
        clause.action = Some(PbrAction::Nexthop(configured("198.18.2.2")));
    }
    pbr
}

#[test]
fn a_rule_follows_its_route_and_takes_the_lowest_free_table() {
    let Router { mut rib, fpm } = Router::new();
    for (sequences, table) in [
        (&[1][..], 10_000),
        (&[1, 2], 10_001),
        (&[2], 0),
        (&[2, 3], 10_000),
    ] {
        let mut config = rib.config().clone();
        config.pbr = by_port(sequences);
        rib.configure(config);
        let live = read(&mut rib, fpm.feed);
        match &live[..] {
            [.., Message::NewRoute(route), Message::NewRule(rule)] => {
                assert_eq!([route.key.table, rule.table], [TableId(table); 2]);
            }
            [Message::DeleteRoute(_), Message::DeleteRule(_)] if table == 0 => {}
            other => panic!("{other:?}"),
        }
    }
    let feed = rib.open_feed(FPM);
    let copy = read(&mut rib, feed);
    assert!(matches!(
        copy[..],
        [
            ..,
            Message::NewRoute(_),
            Message::NewRule(_),
            Message::NewRule(_)
        ]
    ));
}

#[test]
fn a_stalled_feed_remembers_nothing_of_what_came_and_went() {
    let Router { mut rib, fpm } = Router::new();
    let owner = origin(Source::Pbr);
    for number in 16..1000 {
        let rule = PolicyRule::new(number, Family::Ipv4, TableId(7));
        rib.announce_rule(rule.clone(), owner);
        rib.announce_label(Label(number), owner, 1, vec![gateway("198.18.1.2")]);
        rib.process();
        assert!(rib.withdraw_rule(&rule, owner) && rib.withdraw_label(Label(number), owner));
    }
    assert_eq!(rib.pending(fpm.feed), 0);
}

#[test]
fn a_label_follows_its_gateways_and_falls_back_to_another_origin() {
    let Router { mut rib, fpm } = Router::new();
    let hops = vec![gateway("198.18.1.2"), gateway("198.18.2.2")];
    rib.announce_label(Label(16), origin(Source::Static), 1, hops);
    rib.announce_label(
        Label(16),
        origin(Source::Ospf),
        150,
        vec![gateway("198.18.3.2")],
    );
    for (lost, expected) in [(4, &[1, 2][..]), (1, &[2]), (2, &[3]), (3, &[])] {
        rib.set_interface(IfIndex(lost), link(lost, false));
        let news = read(&mut rib, fpm.feed)
            .into_iter()
            .find_map(|it| match it {
                Message::NewLabelRoute(route) => Some(route.paths),
                Message::DeleteLabelRoute(_) => Some(Vec::new()),
                _ => None,
            });
        let links = news.unwrap().into_iter().map(|it| it.path.interface.0);
        assert_eq!(Vec::from_iter(links), expected);
    }
}

#[test]
fn a_change_of_only_the_segments_reaches_the_route() {
    let mut router = Router::new();
    let line = static_via("203.0.113.0/24", StaticVia::Hop(configured("198.18.2.2")));
    router.configure_vrf(DEFAULT_VRF, |vrf| {
        _ = vrf.static_routes.insert(line.clone())
    });
    for segment in [Some("2001:db8::1"), Some("2001:db8::2"), None] {
        let list = segment.map(|it| vec![it.parse().unwrap()]);
        router.configure(|config| {
            config.srv6.segments.clear();
            if let Some(list) = list.clone() {
                let line = (DEFAULT_VRF.into(), line.clone());
                config.srv6.segments.entry(line).or_default().list = list;
            }
        });
        router.rib.process();
        let destination = router.rib.destination(key("203.0.113.0/24").into());
        let paths = destination.unwrap().selected().unwrap().group.paths;
        let wanted = list.map(|segments| Encap::Seg6 { mode: 1, segments });
        assert_eq!(paths[0].path.encap, wanted);
    }
}
