//! Whatever happens and however slowly each feed is read, all end at the table that a new feed
//! gets.

use std::time::Duration;

use holdfast_fpm::*;
use holdfast_rib_core::*;
use proptest::collection::{btree_set, vec};
use proptest::prelude::*;

use crate::router::*;

/// They nest, and cover each other's gateways.
const PREFIXES: [&str; 7] = [
    "0.0.0.0/0",
    "192.0.2.0/24",
    "192.0.2.0/26",
    "192.0.2.64/26",
    "192.0.2.128/26",
    "192.0.2.1/32",
    "203.0.113.0/24",
];
const GATEWAYS: [&str; 7] = [
    "198.18.1.2",
    "198.18.2.2",
    "198.18.3.2",
    "192.0.2.1",
    "192.0.2.65",
    "192.0.2.129",
    "203.0.113.1",
];
const SOURCES: [Source; 3] = [Source::Static, Source::Bgp, Source::Ospf];
const FEEDS: [FeedOptions; 3] = [
    FPM,
    FeedOptions {
        nexthop_objects: false,
        route_replace: false,
        ..FPM
    },
    FeedOptions { linux: true, ..FPM },
];

#[derive(Clone, Debug)]
enum Event {
    Announce(usize, usize, Vec<usize>),
    Withdraw(usize, usize),
    Link(u32, bool),
    Object(u32, u32),
    Group(u32, Vec<u32>, bool),
    DeleteObject(u32),
    RouteByObject(usize, u32),
    Wait,
    Read(usize, usize),
}

fn event() -> impl Strategy<Value = Event> {
    let (prefix, source, id) = (|| 0..PREFIXES.len(), || 0..SOURCES.len(), || 1..6_u32);
    prop_oneof![
        8 => (prefix(), source(), vec(0..GATEWAYS.len(), 1..4)).prop_map(|(a, b, c)| Event::Announce(a, b, c)),
        3 => (prefix(), source()).prop_map(|(a, b)| Event::Withdraw(a, b)),
        3 => (1..4_u32, prop::bool::weighted(0.6)).prop_map(|(a, b)| Event::Link(a, b)),
        3 => (id(), 1..4_u32).prop_map(|(a, b)| Event::Object(a, b)),
        3 => (id(), btree_set(id(), 1..3), any::<bool>()).prop_map(|(a, b, c)| Event::Group(a, b.into_iter().collect(), c)),
        2 => id().prop_map(Event::DeleteObject),
        3 => (prefix(), id()).prop_map(|(a, b)| Event::RouteByObject(a, b)),
        1 => Just(Event::Wait),
        9 => (0..FEEDS.len(), 0..12_usize).prop_map(|(a, b)| Event::Read(a, b)),
    ]
}

fn apply(rib: &mut Rib, consumers: &mut [Consumer], now: &mut Duration, event: Event) {
    let define = |rib: &mut Rib, id, kind| {
        // Many are rightly refused.
        let _ = rib.add_object(Nexthop::new(NexthopId(id), kind), Write::Replace);
    };
    match event {
        Event::Announce(to, source, gateways) => {
            let gateways: Vec<_> = gateways.into_iter().map(|it| GATEWAYS[it]).collect();
            rib.announce(route(PREFIXES[to], SOURCES[source], &gateways));
        }
        Event::Withdraw(to, source) => {
            rib.withdraw(
                key(PREFIXES[to]).into(),
                Origin {
                    source: SOURCES[source],
                    instance: 0,
                },
            );
        }
        Event::Link(n, up) => {
            if !up {
                consumers[2].lose_link(IfIndex(n));
            }
            rib.set_interface(IfIndex(n), link(n, up));
        }
        Event::Object(id, n) => define(
            rib,
            id,
            NexthopKind::Path(Path::via(ip(GATEWAYS[n as usize - 1]), IfIndex(n))),
        ),
        Event::Group(id, members, resilient) => {
            let members = members
                .into_iter()
                .map(|id| GroupMember {
                    id: NexthopId(id),
                    weight: 1,
                })
                .collect();
            let resilience = resilient.then_some(Resilience {
                buckets: Some(8),
                ..Resilience::default()
            });
            define(
                rib,
                id,
                NexthopKind::Group(Group {
                    members,
                    resilience,
                }),
            );
        }
        Event::DeleteObject(id) => drop(rib.delete_object(NexthopId(id))),
        Event::RouteByObject(to, id) => {
            let route = Announcement::new(
                key(PREFIXES[to]),
                Source::Operator,
                Via::Object(NexthopId(id)),
            );
            let _ = rib.add_operator_route(route, Write::Replace);
        }
        Event::Wait => {
            *now += Duration::from_secs(100);
            rib.set_time(*now);
            rib.upkeep();
        }
        Event::Read(feed, frames) => drop(consumers[feed].read(rib, frames)),
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(ProptestConfig::default().cases * 8))]

    #[test]
    fn every_feed_converges_and_the_rib_settles(events in vec(event(), 1..120)) {
        let Router { mut rib, fpm } = Router::new();
        rib.close_feed(fpm.feed);
        let vrf = VrfConfig { resolve_via_default: [Family::Ipv4].into(), ..VrfConfig::default() };
        rib.configure(RoutingConfig { vrfs: [(DEFAULT_VRF.into(), vrf)].into(), ..RoutingConfig::default() });
        let mut consumers = FEEDS.map(|options| Consumer::open(&mut rib, options));
        let mut now = Duration::ZERO;
        for event in events {
            apply(&mut rib, &mut consumers, &mut now, event);
        }

        for (consumer, options) in consumers.iter_mut().zip(FEEDS) {
            let mut fresh = Consumer::open(&mut rib, options);
            consumer.drain(&mut rib);
            fresh.drain(&mut rib);
            prop_assert_eq!(consumer.table(), fresh.table(), "{:?}", options);
            prop_assert_eq!(consumer.ends_of_copy, 1);
        }
        prop_assert!(rib.counts().resolutions < 10_000, "it oscillates");

        // No route lives on in a loop, or on a link that is down.
        for n in 1..=4 {
            apply(&mut rib, &mut consumers, &mut now, Event::Link(n, false));
        }
        for consumer in &mut consumers {
            consumer.drain(&mut rib);
            prop_assert_eq!(consumer.table(), Default::default());
        }
        SOURCES.into_iter().chain([Source::Operator]).for_each(|source| rib.withdraw_all(source));
        (1..6).for_each(|id| apply(&mut rib, &mut consumers, &mut now, Event::DeleteObject(id)));
        (0..2).for_each(|_| apply(&mut rib, &mut consumers, &mut now, Event::Wait));
        prop_assert_eq!(Counts { resolutions: 0, ..rib.counts() }, Counts::default());
        for consumer in &mut consumers {
            consumer.drain(&mut rib);
            prop_assert!(consumer.objects.is_empty(), "{:?}", consumer.objects);
        }
    }
}
