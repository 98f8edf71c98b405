//! Links go and come back, and flows end up where they were.

use std::thread;

use holdfast_api::PathState;
use holdfast_tests::lab::{Connections, Traffic};

use super::*;

const SERVERS: u8 = 4;

/// Who tells `holdfastd` of the outage.
#[derive(Clone, Copy, PartialEq)]
enum News {
    LinkState,
    /// zebra and bgpd too: the sessions end, and the routes are withdrawn and learnt again.
    Frr,
}

fn service(family: Family, news: News, config: &str) -> Cluster {
    let mut cluster = one_router(family, Ports::Xdp, SERVERS, config);
    // Not the order in which they return, so a table that is dealt out anew would differ.
    cluster.announce([3, 1, 4, 2]);
    if news == News::LinkState {
        cluster.routers[0].kill_frr();
    }
    cluster
}

fn bring_back(router: &mut Router, server: u8, news: News) {
    router.host(server).set_link(true);
    if news == News::Frr {
        router.announce([server]);
    }
}

cases!(a_short_outage_moves_no_other_servers_flow {
    by_link_state: (Family::Ipv6, News::LinkState),
    under_frr: (Family::Ipv4, News::Frr),
});
fn a_short_outage_moves_no_other_servers_flow(family: Family, news: News) {
    const VICTIM: u8 = 2;
    let mut cluster = service(family, news, &[BUSY, "unbalanced-timer = 3"].concat());
    (cluster.load).start([
        Traffic::tcp(300, 1.0..2.0),
        Traffic::lasting(Protocol::Tcp, 400),
    ]);

    let router = &mut cluster.routers[0];
    router.host(VICTIM).set_link(false);
    thread::sleep(Duration::from_millis(200));
    if news == News::Frr {
        router.disconnect([VICTIM]);
    }
    bring_back(router, VICTIM, news);
    router.converge();
    let returned = Instant::now();
    let past_the_timers = Instant::now() + Duration::from_secs(5);
    assert_gets_its_share(&cluster, VICTIM, SERVERS);
    cluster.load.servers_of_next(200, past_the_timers);
    assert_ne!(
        cluster.routers[0].lab().daemon.status().bucket_migrations["member_lost"],
        0
    );

    // One that was never answered may have been sent to the victim just as its link went.
    let was_victims = |it: &Flow| it.began < returned && it.server.is_none_or(|it| it == VICTIM);
    assert_none_broke(cluster.load.finish().iter().filter(|it| !was_victims(it)));
}

cases!(every_flow_goes_home_after_a_switch_reboots {
    by_link_state: (Family::Ipv4, News::LinkState),
    under_frr: (Family::Ipv6, News::Frr),
});
/// The connections are silent meanwhile, since the first server back would reset the others'.
fn every_flow_goes_home_after_a_switch_reboots(family: Family, news: News) {
    let mut cluster = service(family, news, "[policy]\nbuckets = 128");
    let (address, prefix) = (cluster.address(), cluster.route().destination.to_string());
    let router = &mut cluster.routers[0];
    let hosts = router.lab().hosts.clone();
    let mut connections = Connections::new(&hosts[0], &hosts[1..], address);
    connections.open_up_to(600);

    let live = |router: &Router| {
        let paths = router.lab().paths(&prefix);
        paths.iter().filter(|it| it.1 == PathState::Up).count()
    };
    for server in 1..=SERVERS {
        router.host(server).set_link(false);
        if news == News::Frr {
            router.disconnect([server]);
        }
        wait_until("it is down", || {
            live(router) == usize::from(SERVERS - server)
        });
    }
    for server in 1..=SERVERS {
        bring_back(router, server, news);
        wait_until("it is up", || live(router) == usize::from(server));
        // These land in buckets that are about to go home without them.
        connections.open_up_to(600 + 50 * usize::from(server));
    }
    let damage = connections.probe(&[1, 2, 3, 4]);
    assert_eq!((damage.probed, damage.broken), (800, 0));
}
