//! With stock FRR and no policy, a change of servers breaks no connection to the others.

use holdfast_fpm::Family;
use holdfast_tests::FpmMode;
use holdfast_tests::lab::{AnycastLab, Routing};

const CONNECTIONS: usize = 1000;
const SERVERS: u8 = 8;
const NEWCOMER: u8 = SERVERS + 1;

#[track_caller]
fn assert_none_broken(lab: &mut AnycastLab, event: &str) {
    let damage = lab.connections.probe(&lab.serving());
    assert_eq!(damage.broken, 0, "{event}: {damage:?}");
    assert!(damage.probed > CONNECTIONS * 2 / 3, "{event}: {damage:?}");
}

/// Its connections do break, which shows that their buckets moved and that a probe can tell.
#[track_caller]
fn assert_all_broken(lab: &mut AnycastLab, server: u8) {
    let damage = lab.connections.probe(&[server]);
    assert!(
        damage.probed > 0 && damage.broken == damage.probed,
        "{damage:?}"
    );
}

cases!(no_connection_to_another_server_breaks {
    bgp_nhg: (Routing::Bgp, FpmMode::Nhg),
    bgp_inline: (Routing::Bgp, FpmMode::Inline),
    bgp_legacy: (Routing::Bgp, FpmMode::Legacy),
    ospf_nhg: (Routing::Ospf, FpmMode::Nhg),
    ospf_inline: (Routing::Ospf, FpmMode::Inline),
    ospf_legacy: (Routing::Ospf, FpmMode::Legacy),
    static_nhg: (Routing::Static(Family::Ipv4), FpmMode::Nhg),
    static_inline: (Routing::Static(Family::Ipv4), FpmMode::Inline),
    static_legacy: (Routing::Static(Family::Ipv4), FpmMode::Legacy),
    static_ipv6_nhg: (Routing::Static(Family::Ipv6), FpmMode::Nhg),
});
fn no_connection_to_another_server_breaks(routing: Routing, mode: FpmMode) {
    let mut lab = AnycastLab::with_holdfast(NEWCOMER, routing, mode);
    lab.announce(1..=SERVERS);
    lab.connections.open_up_to(CONNECTIONS);
    assert_eq!(lab.connections.by_server().len(), usize::from(SERVERS));

    lab.withdraw(3);
    assert_none_broken(&mut lab, "withdrawing a server");
    assert_all_broken(&mut lab, 3);

    lab.connections.open_up_to(CONNECTIONS);
    lab.cut(6);
    assert_none_broken(&mut lab, "cutting a link");
    assert_all_broken(&mut lab, 6);

    lab.connections.open_up_to(CONNECTIONS);
    lab.announce([NEWCOMER]);
    assert_none_broken(&mut lab, "adding a server");

    // Most buckets are busy, and the newcomer still has its seventh of the new connections.
    lab.connections.open_up_to(CONNECTIONS + 700);
    let shares = lab.connections.by_server();
    assert!(shares[&NEWCOMER].abs_diff(100) < 50, "{shares:?}");
    assert_none_broken(&mut lab, "handing buckets over");
    lab.holdfast().assert_linux_forwarded_nothing();
}

#[test]
fn linux_breaks_some_in_the_same_lab() {
    let mut lab = AnycastLab::with_linux(SERVERS, Routing::Bgp);
    lab.announce(1..=SERVERS);
    lab.connections.open_up_to(CONNECTIONS);
    assert_none_broken(&mut lab, "no change");
    lab.withdraw(3);
    assert_ne!(lab.connections.probe(&lab.serving()).broken, 0);
}
