//! A server that joins a busy service gets its share at once, and takes no flow from another.

use std::thread;

use holdfast_tests::Netns;
use holdfast_tests::lab::{Host, Traffic, two_cpus};

use super::*;

const NEWCOMER: u8 = 4;
/// Handover does not need it, and it must do no harm.
const UNBALANCED_TIMER: &str = "unbalanced-timer = 3";

fn start_load(cluster: &mut Cluster) {
    cluster.announce(1..NEWCOMER);
    cluster.load.start([
        Traffic::tcp(300, 1.0..2.0),
        Traffic::lasting(Protocol::Tcp, 200),
        Traffic::lasting(Protocol::Udp, 200),
    ]);
}

/// Lasts until the learning is over and both timers have run out.
fn assert_handed_over(cluster: &Cluster) {
    let later = Instant::now() + Duration::from_secs(5);
    assert_gets_its_share(cluster, NEWCOMER, NEWCOMER);
    cluster.load.servers_of_next(200, later);
    // A quarter of the 400 lasting flows are in the newcomer's buckets.
    let pins = pins(&cluster.routers[0]).len();
    assert!((50..300).contains(&pins), "{pins} pins");
}

#[test]
fn a_join_under_load_moves_no_flow() {
    let config = [BUSY, UNBALANCED_TIMER].concat();
    let mut cluster = one_router(Family::Ipv6, Ports::DpdkAfPacket, NEWCOMER, &config);
    start_load(&mut cluster);
    cluster.announce([NEWCOMER]);
    assert_handed_over(&cluster);
    assert_none_broke(&cluster.load.finish());
    cluster.routers[0].lab().assert_linux_forwarded_nothing();
}

/// During the join the client keeps changing between two of the router's ports.
#[test]
fn a_pin_holds_for_every_port_and_worker() {
    let host = |number| Host::new(number, Netns::new(&format!("host{number}")));
    let mut hosts = Vec::from_iter((0..=NEWCOMER).map(host));
    // Ports are dealt out in turn, so an odd one is not port 0's worker's.
    let second = Host {
        number: NEWCOMER + 1,
        cable: Cable::Second,
        ..hosts[0].clone()
    };
    let uplinks = [hosts[0].clone(), second.clone()];
    hosts.push(second);
    let config = format!("workers = '{}'\n{BUSY}{UNBALANCED_TIMER}", two_cpus());
    let lab = Network::around(hosts, Some(Ports::Xdp)).start(&config);
    let mut cluster = Cluster::new(Family::Ipv4, lab);
    start_load(&mut cluster);

    cluster.announce([NEWCOMER]);
    thread::scope(|scope| {
        let handover = scope.spawn(|| assert_handed_over(&cluster));
        let (service, source) = (cluster.address(), uplinks[0].address(Family::Ipv4));
        for uplink in uplinks
            .iter()
            .cycle()
            .take_while(|_| !handover.is_finished())
        {
            let gateway = uplink.gateway(Family::Ipv4);
            (uplink.netns).ip(&format!(
                "route replace {service} via {gateway} src {source}"
            ));
            cluster.load.servers_of_next(20, Instant::now());
        }
    });
    assert_none_broke(&cluster.load.finish());
    let links = cluster.routers[0].lab().daemon.links();
    for uplink in uplinks {
        assert!(links[usize::from(uplink.number)].rx_packets > 1000);
    }
}
