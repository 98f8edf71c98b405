//! Which of a prefix's candidates wins.

use holdfast_fpm::*;
use holdfast_rib_core::*;

use crate::router::*;

const TO: &str = "203.0.113.0/24";

#[test]
fn the_lowest_distance_wins_and_the_next_takes_over() {
    let by_distance = [
        Source::Static,
        Source::Nhrp,
        Source::Bgp,
        Source::Eigrp,
        Source::Babel,
        Source::Ospf,
        Source::Isis,
        Source::Rip,
        Source::Sharp,
        Source::Pbr,
    ];
    let mut router = Router::new();
    for (rank, source) in by_distance.into_iter().enumerate().rev() {
        router
            .rib
            .announce(route(TO, source, &[&format!("198.18.1.{}", rank + 10)]));
    }
    for (rank, source) in by_distance.into_iter().enumerate() {
        assert_eq!(router.paths(TO), format!("198.18.1.{}%1", rank + 10));
        assert_eq!(router.fpm.routes[&key(TO)].protocol, source.protocol());
        router.withdraw(TO, source);
    }
    assert_eq!(router.paths(TO), "");
}

#[test]
fn the_metric_breaks_a_tie_then_age_and_an_inactive_route_never_wins() {
    let mut router = Router::new();
    for (instance, metric) in [(1, 20), (2, 10), (3, 10)] {
        let mut ospf = route(TO, Source::Ospf, &[&format!("198.18.{instance}.2")]);
        (ospf.origin.instance, ospf.attributes.metric) = (instance, metric);
        router.rib.announce(ospf);
    }
    for (link, expected) in [
        (2, "198.18.2.2%2"),
        (3, "198.18.3.2%3"),
        (1, "198.18.1.2%1"),
    ] {
        assert_eq!(router.paths(TO), expected);
        router.set_link(link, false);
    }
    assert_eq!(router.paths(TO), "");
}

#[test]
fn a_kernel_metric_splits_and_distance_255_is_never_installed() {
    let mut router = Router::new();
    let kernel = |metric| {
        let hop = Hop {
            interface: Some(IfIndex(2)),
            ..gateway("198.18.2.2")
        };
        Announcement::from_kernel(key(TO), metric, vec![hop])
    };
    router.rib.announce(kernel(255 << 24));
    assert_eq!(router.paths(TO), "");
    router.rib.announce(route(TO, Source::Rip, &["198.18.1.2"]));
    let behind = kernel((128 << 24) + 100);
    assert_eq!(
        (behind.attributes.distance, behind.attributes.metric),
        (128, 100)
    );
    router.rib.announce(behind);
    assert_eq!(router.paths(TO), "198.18.1.2%1");
    router.rib.announce(kernel(100));
    assert_eq!(router.paths(TO), "198.18.2.2%2");

    // Linux deletes them with the link, and they do not come back.
    router.set_link(2, false);
    router.set_link(2, true);
    assert_eq!(router.paths(TO), "198.18.1.2%1");
}

#[test]
fn each_rpf_mode_chooses_its_own_way() {
    let mut router = Router::new();
    router.configure_vrf(DEFAULT_VRF, |vrf| {
        let line = |to, multicast, distance| StaticRoute {
            multicast,
            distance,
            ..static_via(to, StaticVia::Hop(configured("198.18.1.2")))
        };
        vrf.static_routes.extend([
            line("203.0.113.0/25", true, 5),
            line("203.0.113.0/26", false, 5),
            line("203.0.113.128/26", true, 9),
            line("203.0.113.128/25", false, 1),
        ]);
    });
    for (mode, expected) in [
        (RpfMode::UribOnly, [Some(false), Some(false), Some(false)]),
        (RpfMode::MribOnly, [Some(true), Some(true), None]),
        (RpfMode::MribThenUrib, [Some(true), Some(true), Some(false)]),
        (
            RpfMode::LowerDistance,
            [Some(true), Some(false), Some(false)],
        ),
        (
            RpfMode::LongerPrefix,
            [Some(false), Some(true), Some(false)],
        ),
    ] {
        router.configure(|config| config.rpf_mode = Some(mode));
        router.drain();
        let sources = ["203.0.113.1", "203.0.113.129", "203.0.113.250"].map(ip);
        let answers = sources.map(|it| {
            router
                .rib
                .rpf(TableId::MAIN, it)
                .map(|it| it.prefix.multicast)
        });
        assert_eq!(answers, expected, "{mode:?}");
    }
    assert_eq!(
        router.paths("203.0.113.0/25"),
        "",
        "the multicast RIB forwards nothing"
    );
}

#[test]
fn the_router_id_prefers_the_configuration_then_a_loopback() {
    let mut router = Router::new();
    assert_eq!(router.rib.router_id(DEFAULT_VRF), "198.18.4.1".parse().ok());
    let loopback = link(0, true).map(|it| Interface {
        is_loopback: true,
        ..it
    });
    router.rib.set_interface(IfIndex(9), loopback);
    assert_eq!(router.rib.router_id(DEFAULT_VRF), "198.18.0.1".parse().ok());
    router.configure_vrf(DEFAULT_VRF, |vrf| vrf.router_id = "192.0.2.1".parse().ok());
    assert_eq!(router.rib.router_id(DEFAULT_VRF), "192.0.2.1".parse().ok());
}
