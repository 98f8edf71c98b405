//! Busy buckets change hands under real traffic, and no flow moves with them.

mod drain;
mod flood;
mod join;
mod outage;
mod restart;
mod rolling_deploy;
mod routers;

use std::time::{Duration, Instant};

use holdfast_api::{HandoverTotals, PinFilter};
use holdfast_fpm::Family;
use holdfast_tests::lab::{Cable, Cluster, Flow, Network, Ports, Protocol, Router};
use holdfast_tests::wait_until;

/// So few buckets that a few hundred flows leave none idle, and only a handover can move one.
const BUSY: &str = "[policy]\nbuckets = 128\nidle-timer = 3\n";
const CONSISTENT: &str = "[policy]\nmode = 'consistent'\nhash-seed = 7\n";

fn one_router(family: Family, ports: Ports, servers: u8, config: &str) -> Cluster {
    Cluster::new(family, Network::new(servers + 1, Some(ports)).start(config))
}

fn two_routers(family: Family, cable: Cable, servers: u8, config: &str) -> Cluster {
    let mut cluster = one_router(family, Ports::Xdp, servers, config);
    cluster.add_router(Network::around(cluster.hosts_by(cable), Some(Ports::Xdp)).start(config));
    cluster
}

/// The client's ports of the flows that are pinned.
fn pins(router: &Router) -> Vec<u16> {
    let pins = router.lab().daemon.pins(PinFilter::default());
    Vec::from_iter(pins.iter().map(|it| it.source_port.unwrap()))
}

fn totals(router: &Router) -> HandoverTotals {
    router.lab().daemon.status().handover
}

#[track_caller]
fn wait_for_pins(cluster: &Cluster) {
    wait_until("every router has pins", || {
        cluster.routers.iter().all(|it| !pins(it).is_empty())
    });
}

/// Requires that the client is sending through each of two routers.
#[track_caller]
fn assert_both_carry_flows(cluster: &Cluster) {
    let received = |at: usize| cluster.routers[at].lab().daemon.links()[0].rx_packets;
    let before = [0, 1].map(received);
    wait_until("each router has carried more", || {
        (0..2).all(|at| received(at) > before[at] + 200)
    });
}

/// Requires that a server which has just become one of `among` has its share from 2 s on.
#[track_caller]
fn assert_gets_its_share(cluster: &Cluster, server: u8, among: u8) {
    const SHARE: usize = 100;
    let since = Instant::now() + Duration::from_secs(2);
    let shares = (cluster.load).servers_of_next(SHARE * usize::from(among), since);
    let share = shares.get(&server).copied().unwrap_or(0);
    // Five standard deviations either way.
    assert!(share.abs_diff(SHARE) < 50, "server {server} in {shares:?}");
}

/// Requires that connections began in this time, and that none went to the server.
#[track_caller]
fn assert_got_none(flows: &[Flow], server: u8, time: std::ops::Range<Instant>) {
    let is_new = |it: &&Flow| it.protocol == Protocol::Tcp && time.contains(&it.began);
    let new = Vec::from_iter(flows.iter().filter(is_new));
    let strays = Vec::from_iter(new.iter().filter(|it| it.server == Some(server)));
    assert!(new.len() >= 100, "only {} connections began", new.len());
    assert!(strays.is_empty(), "new on server {server}: {strays:?}");
}

#[track_caller]
fn assert_none_broke<'a>(flows: impl IntoIterator<Item = &'a Flow>) {
    let flows = Vec::from_iter(flows);
    let start = flows.first().expect("some flows").began;
    let describe = |it: &&Flow| {
        let fault = it.fault?;
        let (began, ended) = (it.began - start, it.ended? - start);
        Some(format!(
            "{:?} from port {} to server {:?}, {began:.2?} to {ended:.2?}, silent for {:.2?}: {fault:?}",
            it.protocol, it.port, it.server, it.longest_silence
        ))
    };
    let broken = Vec::from_iter(flows.iter().filter_map(describe));
    let first = broken[..broken.len().min(20)].join("\n");
    let (broken, all) = (broken.len(), flows.len());
    assert!(broken == 0, "{broken} of {all} flows broke:\n{first}");
}
