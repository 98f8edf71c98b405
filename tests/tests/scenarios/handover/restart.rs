//! Pins, drains and learning outlive `kill -9`.

use holdfast_tests::lab::{Connections, Traffic};

use super::*;

const SERVERS: [u8; 4] = [1, 2, 3, 4];
const LEAVER: u8 = 2;

cases!(a_handover_goes_on_after_a_kill {
    xdp_ipv6: (Ports::Xdp, Family::Ipv6),
    dpdk_ipv4: (Ports::DpdkAfPacket, Family::Ipv4),
});
fn a_handover_goes_on_after_a_kill(ports: Ports, family: Family) {
    let mut cluster = one_router(family, ports, 4, "[policy]\nbuckets = 128");
    cluster.announce(SERVERS);
    let hosts = cluster.routers[0].lab().hosts.clone();
    // These are silent until after the kill, so only learning can keep them.
    let mut unseen = Connections::new(&hosts[0], &hosts[1..], cluster.address());
    unseen.open_up_to(200);
    cluster.load.start([Traffic::lasting(Protocol::Udp, 200)]);

    cluster.nexthop("drain", LEAVER, "");
    let drained = Instant::now();
    // Without their pins these would be taken for the leaver's.
    cluster.load.start([Traffic::lasting(Protocol::Tcp, 200)]);
    let before = pins(&cluster.routers[0]);
    assert!(before.len() > 20, "{before:?}");

    let router = &mut cluster.routers[0];
    if ports == Ports::DpdkAfPacket {
        // The TAPs go with the daemon, and a RIB would withdraw every path.
        router.kill_frr();
    }
    let lab = router.lab_mut();
    lab.daemon = lab.daemon.kill().start();
    lab.address_ports();
    router.converge();
    let after = pins(router);
    assert!(before.iter().all(|it| after.contains(it)), "{after:?}");

    let damage = unseen.probe(&SERVERS);
    assert_eq!((damage.probed, damage.broken), (200, 0));
    cluster.load.start([Traffic::lasting(Protocol::Tcp, 200)]);
    let flows = cluster.load.finish();
    assert_none_broke(&flows);
    assert_got_none(&flows, LEAVER, drained..Instant::now());
}
