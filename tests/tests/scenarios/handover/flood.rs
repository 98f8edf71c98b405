//! A flood of SYNs that leaves no room for pins delays a handover, and breaks nothing.

use holdfast_tests::lab::Traffic;
use holdfast_tests::packet::{Packet, Transport};

use super::*;
use crate::probes::Injector;

const ROOM: u16 = 4000;
/// Half of the buckets learn when it joins.
const NEWCOMER: u8 = 2;

#[test]
fn a_flood_of_syns_stalls_a_handover_and_moves_no_connection() {
    let config = format!("[limits]\npins = {ROOM}\n{BUSY}");
    let mut cluster = one_router(Family::Ipv4, Ports::Xdp, NEWCOMER, &config);
    cluster.announce([1]);
    (cluster.load).start([
        Traffic::tcp(200, 1.0..2.0),
        Traffic::lasting(Protocol::Tcp, 300),
    ]);
    cluster.announce([NEWCOMER]);

    let lab = cluster.routers[0].lab();
    let injector = Injector::new(lab, &lab.hosts[0]);
    // As many SYNs as there is room for, in the learning half. No server listens at their port.
    let flood = |round: u16| {
        injector.send_all((0..2 * ROOM).map(|flow| Packet {
            transport: Transport::Syn(1024 + flow),
            destination_port: 100 + round,
            ..Packet::udp(lab.hosts[0].address(Family::Ipv4), cluster.address(), flow)
        }));
        assert!(totals(&cluster.routers[0]).pins <= ROOM.into());
        lab.daemon.process().peak_memory()
    };
    let memory = Vec::from_iter((0..10).map(flood));
    // Pins for the later rounds would take 2 MB.
    assert!(memory[9] - memory[1] < 1 << 20, "{memory:?}");
    let stalled = totals(&cluster.routers[0]);
    assert!(
        stalled.stalls > 0 && stalled.pins_refused > ROOM.into(),
        "{stalled:?}"
    );

    wait_until("the handover ends once the flood has", || {
        totals(&cluster.routers[0]).learning_buckets == 0
    });
    assert_gets_its_share(&cluster, NEWCOMER, NEWCOMER);
    assert_eq!(totals(&cluster.routers[0]).cut_short, 0);
    assert_none_broke(&cluster.load.finish());
}
