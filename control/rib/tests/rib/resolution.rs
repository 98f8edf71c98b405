//! Recursion, loops, ECMP and VRFs.

use std::net::Ipv4Addr;

use holdfast_fpm::*;
use holdfast_rib_core::*;

use crate::router::*;

const TO: &str = "203.0.113.0/24";

#[test]
fn a_chain_of_any_depth_resolves_and_falls_with_its_base() {
    let mut router = Router::new();
    let host = |n: u32| Ipv4Addr::from_bits(0xc613_0000 + n).to_string();
    for n in (1..=500).rev() {
        router.rib.announce(route(
            &format!("{}/32", host(n)),
            Source::Static,
            &[&host(n - 1)],
        ));
    }
    let (base, top) = (format!("{}/32", host(0)), format!("{}/32", host(500)));
    assert_eq!(router.paths(&top), "");
    router
        .rib
        .announce(route(&base, Source::Ospf, &["198.18.1.2", "198.18.2.2"]));
    assert_eq!(router.paths(&top), "198.18.1.2%1 198.18.2.2%2");
    router.set_link(1, false);
    assert_eq!(router.paths(&top), "198.18.2.2%2");
    router.withdraw(&base, Source::Ospf);
    assert_eq!(router.paths(&top), "");
}

#[test]
fn routes_in_a_loop_do_not_hold_each_other_up() {
    let mut router = Router::new();
    let ring = ["192.0.2.0/26", "192.0.2.64/26", "192.0.2.128/26"];
    for (to, via) in ring
        .into_iter()
        .zip(["192.0.2.65", "192.0.2.129", "192.0.2.1"])
    {
        router.rib.announce(route(to, Source::Static, &[via]));
    }
    assert_eq!(ring.map(|to| router.paths(to)), [""; 3]);
    // It breaks the loop, and the static route for its own prefix must not displace it.
    router
        .rib
        .announce(route(ring[0], Source::Ospf, &["198.18.1.2"]));
    assert_eq!(ring.map(|to| router.paths(to)), ["198.18.1.2%1"; 3]);
    assert_eq!(
        router.fpm.routes[&key(ring[0])].protocol,
        Source::Ospf.protocol()
    );
    router.withdraw(ring[0], Source::Ospf);
    assert_eq!(ring.map(|to| router.paths(to)), [""; 3]);
    assert!(router.rib.counts().resolutions < 100);
}

#[test]
fn a_route_resolves_over_itself_only_as_a_host_route_to_its_gateway() {
    let mut router = Router::new();
    router
        .rib
        .announce(route("192.0.2.0/24", Source::Ospf, &["198.18.1.2"]));
    for to in ["192.0.2.0/25", "192.0.2.1/32"] {
        router
            .rib
            .announce(route(to, Source::Static, &["192.0.2.1"]));
    }
    assert_eq!(router.paths("192.0.2.1/32"), "198.18.1.2%1");
    router.withdraw("192.0.2.1/32", Source::Static);
    assert_eq!(router.paths("192.0.2.0/25"), "");
}

#[test]
fn the_default_route_resolves_only_when_allowed_and_an_igp_never_recurses() {
    let mut router = Router::new();
    router
        .rib
        .announce(route("0.0.0.0/0", Source::Static, &["198.18.1.2"]));
    router.rib.announce(route(TO, Source::Bgp, &["192.0.2.1"]));
    router
        .rib
        .announce(route("198.51.100.0/24", Source::Ospf, &["192.0.2.1"]));
    let over = |router: &Router| router.rib.tracked()[0].over.map(|it| it.prefix.key);
    assert_eq!((router.paths(TO).as_str(), over(&router)), ("", None));
    router.configure_vrf(DEFAULT_VRF, |vrf| {
        vrf.resolve_via_default = [Family::Ipv4].into()
    });
    assert_eq!(
        (router.paths(TO).as_str(), over(&router)),
        ("198.18.1.2%1", Some(key("0.0.0.0/0")))
    );
    assert_eq!(router.paths("198.51.100.0/24"), "");
}

#[test]
fn only_dependants_resolve_again_and_no_route_is_sent_again() {
    let mut router = Router::new();
    for n in 0..100 {
        router.rib.announce(route(
            &format!("192.0.2.{n}/32"),
            Source::Ospf,
            &["198.18.1.2"],
        ));
        for subnet in 0..100 {
            let to = format!("240.{n}.{subnet}.0/24");
            router
                .rib
                .announce(route(&to, Source::Bgp, &[&format!("192.0.2.{n}")]));
        }
    }
    router.drain();
    let before = router.rib.counts().resolutions;
    router.rib.announce(route(
        "192.0.2.7/32",
        Source::Ospf,
        &["198.18.2.2", "198.18.3.2"],
    ));
    let sent = router.drain().concat();
    let routes = sent.iter().filter(|it| matches!(it, Message::NewRoute(_)));
    assert_eq!(
        (routes.count(), router.rib.counts().resolutions - before),
        (1, 2)
    );
    assert_eq!(router.paths("240.7.99.0/24"), "198.18.2.2%2 198.18.3.2%3");
}

#[test]
fn a_static_route_resolves_over_a_512_way_ipv6_route_up_to_the_limit() {
    for max_paths in [512, 16] {
        let mut router = Router::with(Options {
            max_paths,
            ..Options::default()
        });
        let hop = |n: u16| Hop {
            weight: n,
            ..gateway(&format!("2001:db8:1::1:{n:x}"))
        };
        let wide = Via::Hops((1..=512).map(hop).collect());
        router
            .rib
            .announce(Announcement::new(key("2001:db8:a::/48"), Source::Bgp, wide));
        router
            .rib
            .announce(route("2001:db8:b::/48", Source::Static, &["2001:db8:a::1"]));
        let paths = router.paths("2001:db8:b::/48");
        assert_eq!(paths.split(' ').count(), max_paths);
        assert!(
            paths.ends_with(&format!(":{max_paths:x}%1x{max_paths}")),
            "{paths}"
        );
    }
}

#[test]
fn recursion_stacks_labels_and_passes_a_blackhole_on() {
    let mut router = Router::new();
    let labelled = |to, via, label| {
        static_via(
            to,
            StaticVia::Hop(ConfiguredHop {
                labels: vec![label],
                ..configured(via)
            }),
        )
    };
    router.configure_vrf(DEFAULT_VRF, |vrf| {
        vrf.static_routes.extend([
            labelled("192.0.2.0/24", "198.18.1.2", 100),
            labelled(TO, "192.0.2.1", 200),
        ]);
    });
    assert_eq!(router.paths(TO), "198.18.1.2%1[100, 200]");
    router.configure_vrf(DEFAULT_VRF, |vrf| {
        vrf.static_routes
            .extend([static_via("192.0.2.0/25", StaticVia::Reject)])
    });
    assert_eq!(router.paths(TO), "Unreachable");
}

#[test]
fn a_vrf_has_its_own_routes_once_its_device_exists_and_can_leak() {
    let mut router = Router::new();
    let leak = ConfiguredHop {
        vrf: Some(DEFAULT_VRF.into()),
        ..configured("198.18.1.2")
    };
    router.configure_vrf("red", |vrf| {
        vrf.static_routes.extend([
            static_via(TO, StaticVia::Hop(configured("198.18.2.2"))),
            static_via("192.0.2.0/24", StaticVia::Hop(leak)),
        ]);
    });
    router.rib.announce(route(TO, Source::Bgp, &["198.18.2.2"]));
    let in_red = |to: &str| RouteKey::new(TableId(10), to.parse().unwrap());
    let keys = [key(TO), in_red(TO), in_red("192.0.2.0/24")];
    assert_eq!(keys.map(|it| router.paths_of(it)), ["198.18.2.2%2", "", ""]);

    let device = Interface {
        name: "red".into(),
        up: true,
        vrf_table: Some(TableId(10)),
        ..Interface::default()
    };
    router.rib.set_interface(IfIndex(9), Some(device));
    router.rib.set_interface(
        IfIndex(2),
        link(2, true).map(|it| Interface {
            master: Some(IfIndex(9)),
            ..it
        }),
    );
    assert_eq!(
        keys.map(|it| router.paths_of(it)),
        ["", "198.18.2.2%2", "198.18.1.2%1"]
    );
    router.rib.set_interface(IfIndex(9), None);
    assert_eq!(keys.map(|it| router.paths_of(it)), ["198.18.2.2%2", "", ""]);
}
