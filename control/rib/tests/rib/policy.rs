//! Prefix lists and route maps.

use holdfast_fpm::*;
use holdfast_rib_core::*;

use crate::router::*;

fn rule(permit: bool, prefix: &str, ge: Option<u8>, le: Option<u8>) -> PrefixRule {
    PrefixRule {
        permit,
        prefix: prefix.parse().ok(),
        ge,
        le,
    }
}

fn clause(permit: bool, matches: impl IntoIterator<Item = Match>) -> Clause {
    Clause {
        permit,
        matches: matches.into_iter().collect(),
        ..Clause::default()
    }
}

fn apply_map(
    router: &mut Router,
    source: Option<Source>,
    clauses: impl IntoIterator<Item = (u16, Clause)>,
) {
    router.configure(|config| {
        config.route_maps.insert(
            "M".into(),
            RouteMap {
                clauses: clauses.into_iter().collect(),
            },
        );
        let vrf = config.vrfs.entry(DEFAULT_VRF.into()).or_default();
        vrf.protocol_maps = [((Family::Ipv4, source), "M".into())].into();
    });
}

#[test]
fn the_first_rule_that_matches_decides() {
    let entries = [
        (5, rule(false, "203.0.113.0/25", None, None)),
        (10, rule(true, "203.0.113.0/24", Some(25), Some(26))),
        (15, rule(true, "192.0.2.0/24", None, Some(25))),
    ];
    let list = PrefixList {
        entries: entries.into(),
        description: None,
    };
    for (prefix, permitted) in [
        ("203.0.113.0/24", false),
        ("203.0.113.0/25", false),
        ("203.0.113.128/25", true),
        ("203.0.113.0/26", true),
        ("203.0.113.0/27", false),
        ("192.0.2.0/24", true),
        ("192.0.2.0/23", false),
    ] {
        assert_eq!(list.permits(prefix.parse().unwrap()), permitted, "{prefix}");
    }
}

#[test]
fn a_map_filters_routes_and_hops_sets_the_source_and_can_be_taken_away() {
    let mut router = Router::new();
    let routes = ["203.0.113.0/25", "203.0.113.128/25", "192.0.2.0/24"];
    for to in routes {
        router
            .rib
            .announce(route(to, Source::Bgp, &["198.18.1.2", "198.18.2.2"]));
    }
    router
        .rib
        .announce(route("198.51.100.0/24", Source::Rip, &["198.18.2.2"]));
    let both = "198.18.1.2%1 198.18.2.2%2";
    assert_eq!(routes.map(|to| router.paths(to)), [both; 3]);

    router.configure(|config| {
        let entries = [(5, rule(true, routes[0], None, None))].into();
        config.prefix_lists.insert(
            (Family::Ipv4, "L".into()),
            PrefixList {
                entries,
                description: None,
            },
        );
    });
    let listed = Match::PrefixList(Family::Ipv4, "L".into());
    let with_source = Clause {
        set_source: Some(ip("198.18.4.1")),
        on_match: Some(None),
        ..clause(true, [listed])
    };
    apply_map(
        &mut router,
        Some(Source::Bgp),
        [
            (10, with_source),
            (20, clause(false, [Match::Interface("eth2".into())])),
            (30, clause(true, [Match::PrefixLength(Family::Ipv4, 25)])),
        ],
    );
    assert_eq!(
        routes.map(|to| router.paths(to)),
        ["198.18.1.2%1", "198.18.1.2%1", ""]
    );
    let sources = [0, 1].map(|n| router.fpm.routes[&key(routes[n])].preferred_source);
    assert_eq!(sources, [Some(ip("198.18.4.1")), None]);
    assert_eq!(router.paths("198.51.100.0/24"), "198.18.2.2%2");

    apply_map(&mut router, None, []);
    assert_eq!(
        [
            router.paths("198.51.100.0/24"),
            router.paths("198.18.1.0/24")
        ],
        ["", "%1"]
    );
    router.rib.configure(RoutingConfig::default());
    assert_eq!(routes.map(|to| router.paths(to)), [both; 3]);
}
