//! What goes out, in which order, and how much of it.

use std::time::Duration;

use holdfast_fpm::*;
use holdfast_rib_core::*;

use crate::router::*;

const TO: &str = "203.0.113.0/24";

#[test]
fn a_consumer_that_stalls_gets_only_the_net_change() {
    let mut router = Router::new();
    router.rib.announce(route(TO, Source::Bgp, &["198.18.1.2"]));
    router.drain();
    for n in 0..10_000 {
        let fleeting = format!("240.{}.{}.0/24", n / 256, n % 256);
        router
            .rib
            .announce(route(&fleeting, Source::Bgp, &["198.18.1.2"]));
        router.rib.announce(route(
            TO,
            Source::Bgp,
            &[&format!("198.18.{}.2", 1 + n % 4)],
        ));
        router.rib.process();
        router.withdraw(&fleeting, Source::Bgp);
        router.rib.process();
        assert!(router.rib.pending(router.fpm.feed) <= 1);
    }
    assert_eq!(
        router.drain().len(),
        3,
        "a next hop, its group and the route"
    );
    assert_eq!(router.paths(TO), "198.18.4.2%4");
}

#[test]
fn the_copy_ends_once_even_under_churn() {
    let mut router = Router::new();
    let mut late = Consumer::open(&mut router.rib, FPM);
    for n in 0..100 {
        router.rib.announce(route(
            TO,
            Source::Bgp,
            &[&format!("198.18.1.{}", 2 + n % 2)],
        ));
        late.read(&mut router.rib, 1);
        assert!(late.ends_of_copy == 0 || late.routes.len() == 9);
    }
    assert_eq!(late.ends_of_copy, 1);
}

#[test]
fn without_route_replace_an_update_is_a_pair_in_one_frame() {
    let mut router = Router::new();
    router
        .rib
        .announce(route(TO, Source::Bgp, &["198.18.1.2", "198.18.2.2"]));
    let options = FeedOptions {
        nexthop_objects: false,
        route_replace: false,
        ..FPM
    };
    let mut plain = Consumer::open(&mut router.rib, options);
    plain.drain(&mut router.rib);
    router.rib.announce(route(TO, Source::Bgp, &["198.18.1.2"]));
    let frames = plain.drain(&mut router.rib);
    assert!(
        matches!(&frames[..], [pair] if matches!(pair[..], [Message::DeleteRoute(_), Message::NewRoute(_)]))
    );
    assert!(plain.objects.is_empty());
}

#[test]
fn an_unused_group_keeps_its_id_for_the_configured_time() {
    let mut router = Router::new();
    router.configure(|config| config.nexthop_group_keep = Some(Duration::from_secs(10)));
    let mut id_after_pause = |now| {
        router.rib.set_time(Duration::from_secs(now));
        router.rib.upkeep();
        router.drain();
        let objects = router.fpm.objects.len();
        router.rib.announce(route(TO, Source::Bgp, &["198.18.1.2"]));
        router.drain();
        let target = router.fpm.routes[&key(TO)].target.clone();
        router.withdraw(TO, Source::Bgp);
        (objects, target)
    };
    let [first, kept, expired] = [0, 9, 19].map(&mut id_after_pause);
    assert_eq!((kept.0, &kept.1), (first.0 + 2, &first.1));
    assert!(expired.0 == first.0 && expired.1 != first.1);
}

#[test]
fn a_named_group_is_edited_in_place_unless_its_size_changes() {
    let mut router = Router::new();
    router.configure_vrf(DEFAULT_VRF, |vrf| {
        vrf.static_routes
            .extend([static_via(TO, StaticVia::Group("G".into()))])
    });
    assert_eq!(router.paths(TO), "");
    let mut define = |gateways: &[&str], buckets| {
        let resilience = Some(Resilience {
            buckets: Some(buckets),
            ..Resilience::default()
        });
        let hops = gateways.iter().map(|it| configured(it)).collect();
        router.configure(|config| {
            config.nexthop_groups = [("G".into(), NexthopGroup { hops, resilience })].into()
        });
        let paths = router.paths(TO);
        let Target::Nexthop(id) = router.fpm.routes[&key(TO)].target else {
            panic!("no id")
        };
        assert!(
            matches!(&router.fpm.objects[&id].kind, NexthopKind::Group(it) if it.resilience == resilience)
        );
        (id, paths)
    };
    let (first, _) = define(&["198.18.1.2"], 8);
    assert_eq!(
        define(&["198.18.1.2", "198.18.2.2"], 8),
        (first, "198.18.1.2%1 198.18.2.2%2".into())
    );
    assert_ne!(define(&["198.18.1.2"], 16).0, first);
    assert!(!router.fpm.objects.contains_key(&first));
}

#[test]
fn a_member_that_moves_off_a_dead_link_rejoins_its_group_in_linux() {
    let mut router = Router::new();
    let mut linux = Consumer::open(&mut router.rib, FeedOptions { linux: true, ..FPM });
    let define = |rib: &mut Rib, id, kind| {
        let nexthop = Nexthop::new(NexthopId(id), kind);
        rib.add_object(nexthop, Write::Replace).unwrap();
    };
    let on_link = |n| NexthopKind::Path(Path::via(ip(&format!("198.18.{n}.2")), IfIndex(n)));
    define(&mut router.rib, 1, on_link(1));
    define(&mut router.rib, 2, on_link(2));
    let members = [1, 2].map(|id| GroupMember {
        id: NexthopId(id),
        weight: 1,
    });
    let group = NexthopKind::Group(Group {
        members: members.into(),
        resilience: None,
    });
    define(&mut router.rib, 3, group);
    let route = Announcement::new(key(TO), Source::Operator, Via::Object(NexthopId(3)));
    router.rib.add_operator_route(route, Write::Create).unwrap();
    router.set_link(2, false);
    linux.drain(&mut router.rib);
    assert_eq!(linux.table()[&key(TO)], "198.18.1.2%1");

    define(&mut router.rib, 2, on_link(3));
    linux.drain(&mut router.rib);
    assert_eq!(linux.table()[&key(TO)], "198.18.1.2%1 198.18.3.2%3");
}
