//! Routers in `consistent` mode stand in for each other, but for flows that are being handed over.

use holdfast_api::{FlowQuery, HandoverPhase, Lookup, record};
use holdfast_tests::lab::Traffic;

use super::*;

const SERVERS: u8 = 4;
const FLOWS: u16 = 1000;

/// What the router would do with the client's connection from this port.
fn lookup(cluster: &Cluster, router: &Router, source_port: u16) -> Lookup {
    router.lab().daemon.lookup(record!(FlowQuery {
        destination: Some(cluster.address()),
        source: Some(router.host(0).address(cluster.family)),
        ip_protocol: 6,
        source_port,
        destination_port: cluster.load.service().port(),
    }))
}

fn disagreements(cluster: &Cluster) -> usize {
    let [one, other] = [0, 1].map(|at| {
        let server = |port| {
            lookup(cluster, &cluster.routers[at], port)
                .path
                .unwrap()
                .dev
                .unwrap()
        };
        Vec::from_iter((2000..2000 + FLOWS).map(server))
    });
    assert!((1..=SERVERS).all(|server| one.contains(&format!("eth{server}"))));
    one.iter().zip(other).filter(|it| *it.0 != it.1).count()
}

fn with_names(cluster: &Cluster, router: &Router) -> String {
    let member = |server| {
        let gateway = router.host(server).address(cluster.family);
        format!("[[policy.member]]\ngateway = '{gateway}'\nname = 'web{server}'\n")
    };
    CONSISTENT.to_string() + &String::from_iter((1..=SERVERS).map(member))
}

cases!(routers_with_different_histories_agree {
    by_address: (Family::Ipv4, Cable::Second),
    by_name: (Family::Ipv6, Cable::SecondRenumbered),
});
fn routers_with_different_histories_agree(family: Family, cable: Cable) {
    let mut cluster = two_routers(family, cable, SERVERS + 1, CONSISTENT);
    cluster.routers[0].announce([1, 2, 3, 4]);
    cluster.routers[1].announce([5, 4, 2, 3, 1]);
    cluster.routers[1].withdraw(2);
    cluster.routers[1].withdraw(5);
    cluster.routers[1].announce([2]);
    if cable == Cable::SecondRenumbered {
        assert!(disagreements(&cluster) > usize::from(FLOWS) / 2);
        for router in &cluster.routers {
            assert!(router.lab().daemon.reload(&with_names(&cluster, router)));
        }
    }
    assert_eq!(disagreements(&cluster), 0);

    let traffic = [Protocol::Tcp, Protocol::Udp].map(|it| Traffic::lasting(it, 300));
    cluster.load.start(traffic);
    assert_both_carry_flows(&cluster);
    drop(cluster.cut_off_router());
    assert_none_broke(&cluster.load.finish());
}

/// The two worst moments of a drain.
#[derive(Clone, Copy)]
enum Moment {
    /// Every connection is newer than the drain, and the other router would take it for an old one.
    WhileLearning,
    /// Every connection is older than the drain, and the other router would take it for a new one.
    AfterLearning,
}

cases!(a_failure_in_a_drain_breaks_only_flows_in_handover {
    while_learning: (Moment::WhileLearning),
    after_learning: (Moment::AfterLearning),
});
/// With `--nocapture` it prints how many connections broke.
fn a_failure_in_a_drain_breaks_only_flows_in_handover(moment: Moment) {
    let (idle_timer, traffic) = match moment {
        Moment::WhileLearning => (120, Traffic::tcp(1000, 2.0..3.0)),
        Moment::AfterLearning => (3, Traffic::lasting(Protocol::Tcp, 1000)),
    };
    // With the default 4,096 buckets most would be idle, and move with no handover.
    let config = format!("{CONSISTENT}buckets = 128\nidle-timer = {idle_timer}");
    let mut cluster = two_routers(Family::Ipv4, Cable::Second, 6, &config);
    cluster.announce(1..=6);
    cluster.load.start([traffic]);
    cluster.nexthop("drain", 1, "");
    let drained = Instant::now();
    wait_for_pins(&cluster);
    wait_until("the moment has come", || match moment {
        Moment::WhileLearning => {
            let flows = cluster.load.flows();
            (flows.iter()).all(|it| it.began > drained || it.ended.is_some())
        }
        Moment::AfterLearning => {
            (cluster.routers.iter()).all(|it| totals(it).learning_buckets == 0)
        }
    });

    let failed = cluster.cut_off_router();
    let pinned = pins(&failed);
    drop(failed);
    let flows = cluster.load.finish();
    let broken = Vec::from_iter(flows.iter().filter(|it| it.fault.is_some()));
    let unpinned = Vec::from_iter(broken.iter().filter(|it| !pinned.contains(&it.port)));
    // A bucket that was idle on the failed router moved there with no pins.
    for flow in &unpinned {
        let handover = lookup(&cluster, &cluster.routers[0], flow.port).handover;
        let phase = handover.map(|it| it.bucket.phase);
        assert_eq!(phase, Some(HandoverPhase::Learning), "{flow:?}");
    }
    let (broken, unpinned) = (broken.len(), unpinned.len());
    println!("{broken} of 1,000 open connections broke, {unpinned} of them with no pin");
    // Half of one server's sixth is 83.
    assert!((30..150).contains(&broken), "{broken}");
}
