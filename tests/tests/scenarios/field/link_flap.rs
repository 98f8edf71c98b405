//! A link flaps under 100,000 BGP routes, and a resync clears what deletes that were lost left.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use holdfast_api::{RouteFilter, record};
use holdfast_fpm::{Family, Protocol, RouteKey};
use holdfast_tests::lab::{Lab, Network, Ports};
use holdfast_tests::{BgpSpeaker, DEADLINE, FpmMode, Frr, wait_within};

use super::{differences, disconnect, reconnect, wait_for_equal_tables};

const ROUTES: u32 = 100_000;
/// The first so many have a second path.
const SHARED: u32 = 10_000;
const LOST_DELETES: u32 = 3_000;

fn routes(count: u32) -> impl Iterator<Item = RouteKey> {
    let address = |n| Ipv4Addr::from_bits(Ipv4Addr::new(198, 18, 64, 0).to_bits() + n);
    (0..count).map(move |n| RouteKey::main(std::net::IpAddr::from(address(n)).into()))
}

type Gateways = BTreeMap<String, BTreeSet<String>>;

/// From lines such as `B>* 198.18.64.0/32 [20/0] via 198.18.1.2, eth1` and `  * via ...`.
fn zebras_routes(frr: &Frr) -> Gateways {
    let (mut routes, mut prefix) = (Gateways::new(), "");
    let listing = frr.vtysh("show ip route bgp");
    for line in listing.lines().filter(|it| !it.contains("inactive")) {
        let mut words = line.split([' ', ',']);
        if line.starts_with("B>") {
            prefix = words.find(|word| word.contains('/')).unwrap();
        }
        if let Some(gateway) = words.skip_while(|&word| word != "via").nth(1) {
            routes
                .entry(prefix.into())
                .or_default()
                .insert(gateway.into());
        }
    }
    routes
}

/// Waits until the dataplane has so many routes and paths, and compares it with zebra.
#[track_caller]
fn expect_zebras_routes(lab: &Lab, frr: &Frr, routes: u32, paths: u32) {
    let filter = record!(RouteFilter {
        protocol: Some(Protocol::BGP),
        family: Some(Family::Ipv4),
    });
    let mut frames = 0;
    let ours = wait_within(3 * DEADLINE, "the routes have arrived", || {
        // A listing is costly, so none is made while frames still come.
        std::thread::sleep(std::time::Duration::from_millis(200));
        let stats = lab.daemon.fpm_stats();
        if std::mem::replace(&mut frames, stats.frames) != stats.frames {
            return Err(format!("{stats:?}"));
        }
        let listed = lab.daemon.routes(filter.clone()).into_iter().map(|route| {
            let gateways = route.paths.iter().map(|it| it.gateway.unwrap().to_string());
            (route.key.unwrap().to_string(), gateways.collect())
        });
        let ours: Gateways = listed.collect();
        let counts = [ours.len(), ours.values().map(BTreeSet::len).sum()];
        (counts == [routes as usize, paths as usize])
            .then_some(ours)
            .ok_or(format!("{counts:?}"))
    });
    assert!(ours == zebras_routes(frr), "zebra has other routes");
}

#[test]
fn the_tables_agree_after_a_flap_and_a_resync_clears_leftovers() {
    let lab = Network::new(3, Some(Ports::Xdp)).start("[fpm]\nsweep-quiet = 1");
    let bgp = BgpSpeaker::router_config(&lab.hosts[1..]);
    let frr = lab.frr(FpmMode::Nhg).daemon("bgpd", &bgp).start();
    let mut steady = BgpSpeaker::connect(&lab.hosts[2]);
    steady.announce(routes(SHARED));
    let mut flapping = BgpSpeaker::connect(&lab.hosts[1]);
    flapping.announce(routes(ROUTES));
    expect_zebras_routes(&lab, &frr, ROUTES, ROUTES + SHARED);

    lab.hosts[1].set_link(false);
    drop(flapping);
    expect_zebras_routes(&lab, &frr, SHARED, SHARED);
    wait_for_equal_tables(&lab.daemon);

    disconnect(&frr, &lab.daemon);
    steady.withdraw(routes(LOST_DELETES));
    let leftovers = Vec::from_iter(routes(LOST_DELETES).map(|key| format!("extra {key}")));
    holdfast_tests::wait_until("the leftovers are listed", || {
        differences(&lab.daemon, "check") == leftovers
    });
    reconnect(&frr, &lab.daemon);
    wait_for_equal_tables(&lab.daemon);
    assert!(lab.daemon.fpm_stats().swept_routes >= LOST_DELETES.into());

    lab.hosts[1].set_link(true);
    let mut flapping = BgpSpeaker::connect(&lab.hosts[1]);
    flapping.announce(routes(ROUTES));
    expect_zebras_routes(&lab, &frr, ROUTES, ROUTES + SHARED - LOST_DELETES);
    wait_for_equal_tables(&lab.daemon);
    lab.daemon.stop();
}
