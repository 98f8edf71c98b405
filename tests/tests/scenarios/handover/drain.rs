//! A server that is drained, or withdrawn under `drain-timer`, keeps its flows and gets no more.

use holdfast_tests::lab::{Fault, Traffic};

use super::*;

const SERVERS: u8 = 4;
const LEAVER: u8 = 2;

fn busy_service(family: Family, ports: Ports, policy: &str, more: Traffic) -> Cluster {
    let mut cluster = one_router(family, ports, SERVERS, &[BUSY, policy].concat());
    cluster.announce(1..=SERVERS);
    cluster.load.start([Traffic::tcp(400, 3.0..5.0), more]);
    cluster
}

/// The leaver's flows of this protocol that were open at that time.
fn left_with(flows: &[Flow], protocol: Protocol, at: Instant) -> Vec<&Flow> {
    let was_open = |it: &&Flow| it.began < at && it.ended > Some(at);
    let open = flows.iter().filter(was_open);
    Vec::from_iter(open.filter(|it| it.server == Some(LEAVER) && it.protocol == protocol))
}

/// Restarts the server as soon as it is said to be empty. Gives the time at which it was drained.
fn drain_and_restart(cluster: &mut Cluster) -> (Vec<Flow>, Instant) {
    cluster.nexthop("drain", LEAVER, "");
    let drained = Instant::now();
    wait_for_pins(cluster);
    cluster.nexthop("drain", LEAVER, "wait 60");
    cluster.restart_server(LEAVER);
    cluster.load.servers_of_next(50, Instant::now());
    let flows = cluster.load.finish();
    assert_got_none(&flows, LEAVER, drained..Instant::now());
    assert!(left_with(&flows, Protocol::Tcp, drained).len() > 40);
    (flows, drained)
}

#[test]
fn a_drained_server_keeps_its_flows_to_their_end() {
    let udp = Traffic::udp(200, 2.0..3.0);
    let mut cluster = busy_service(Family::Ipv6, Ports::XdpMultiQueue, "", udp);
    let (flows, drained) = drain_and_restart(&mut cluster);
    assert!(left_with(&flows, Protocol::Udp, drained).len() > 15);
    assert_none_broke(&flows);
}

/// These UDP flows never end, so the drain would not either if it waited for them.
#[test]
fn handover_for_tcp_alone_moves_the_rest_at_once() {
    let udp = Traffic::lasting(Protocol::Udp, 200);
    let mut cluster = busy_service(Family::Ipv4, Ports::DpdkAfPacket, "handover = 'tcp'", udp);
    let (flows, drained) = drain_and_restart(&mut cluster);
    let is_leavers = |it: &&Flow| it.protocol == Protocol::Udp && it.server == Some(LEAVER);
    let (moved, others): (Vec<_>, Vec<_>) = flows.iter().partition(is_leavers);
    assert_none_broke(others);
    assert!(moved.len() > 15);
    for flow in moved {
        assert!(matches!(flow.fault, Some(Fault::MovedTo(_))), "{flow:?}");
        assert!(flow.began < drained, "{flow:?}");
    }
}

#[test]
fn a_withdrawn_server_keeps_its_flows_for_the_drain_timer() {
    const TIMER: Duration = Duration::from_secs(8);
    let policy = format!("drain-timer = {}", TIMER.as_secs());
    let lasting = Traffic::lasting(Protocol::Udp, 100);
    let mut cluster = busy_service(Family::Ipv4, Ports::Xdp, &policy, lasting);
    let asked = Instant::now();
    cluster.routers[0].withdraw(LEAVER);
    let withdrawn = Instant::now();
    wait_until("the timer has moved the flows that never end", || {
        let is_left = |it: &Flow| it.server == Some(LEAVER) && it.ended.is_none();
        !cluster.load.flows().iter().any(is_left)
    });

    let flows = cluster.load.finish();
    assert_got_none(&flows, LEAVER, withdrawn..Instant::now());
    assert!(left_with(&flows, Protocol::Tcp, withdrawn).len() > 40);
    assert!(left_with(&flows, Protocol::Udp, asked + TIMER).len() > 5);
    let outlasted = |it: &Flow| it.server == Some(LEAVER) && it.ended > Some(asked + TIMER);
    assert_none_broke(flows.iter().filter(|it| !outlasted(it)));
}
