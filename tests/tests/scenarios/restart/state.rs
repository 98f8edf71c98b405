//! A new `holdfastd` forwards as the last one did, before the RIB is back and after.

use holdfast_fpm::*;
use holdfast_tests::lab::{Connections, Lab, Ports};
use nix::sys::signal::Signal;

use super::*;
use crate::messages::{by_id, ecmp, group, nexthop};

const SERVICE: IpAddr = IpAddr::V4(Ipv4Addr::new(203, 0, 113, 1));
const SERVERS: [u8; 3] = [1, 3, 4];

/// Each id that the first connection had now means something else.
fn replay_under_other_ids(lab: &Lab) -> Vec<Message> {
    let ids = [4, 10, 1];
    let member = |(server, id): (u8, u32)| {
        let host = &lab.hosts[usize::from(server)];
        let path = Path::via(host.address(Family::Ipv4), lab.router.ifindex(&host.port()));
        nexthop(id, NexthopKind::Path(path))
    };
    let route = Route::new(RouteKey::main(SERVICE.into()), by_id(3));
    let mut messages = vec![nexthop(3, group(&[(1, 1), (10, 1), (4, 1)], None))];
    messages.extend(SERVERS.into_iter().zip(ids).map(member));
    messages.extend([Message::NewRoute(route), Message::EndOfCopy]);
    messages
}

cases!(no_connection_breaks {
    sigterm: (Ports::Xdp, Signal::SIGTERM),
    sigkill: (Ports::Xdp, Signal::SIGKILL),
    sigterm_with_new_taps: (Ports::DpdkAfPacket, Signal::SIGTERM),
});
fn no_connection_breaks(ports: Ports, signal: Signal) {
    let mut lab = Lab::start(5, ports);
    let mut fpm = lab.daemon.fpm();
    fpm.send(&ecmp(&lab, SERVICE, 10, &[1, 2, 3, 4]));
    let mut connections = Connections::new(&lab.hosts[0], &lab.hosts[1..], SERVICE);
    connections.open_up_to(200);
    fpm.send(&ecmp(&lab, SERVICE, 11, &SERVERS));
    connections.open_up_to(400);
    fpm.send(&blackholes(0..1));
    if signal == Signal::SIGKILL {
        wait_until_saved(&lab.daemon, &mut fpm);
    }
    let before = lab.daemon.status();

    lab.daemon = lab.daemon.end_with(signal).start();
    for host in &lab.hosts {
        let (address, port) = (host.gateway(Family::Ipv4), host.port());
        lab.router
            .ip(&format!("address replace {address}/24 dev {port}"));
        lab.wait_for_route(&format!("198.18.{}.0/24", host.number), &[host.number]);
    }
    let status = lab.daemon.status();
    assert_eq!(
        (status.fpm_peer, status.hash_seed),
        (None, before.hash_seed)
    );
    assert_eq!(status.routes.ipv4, before.routes.ipv4);
    assert_eq!(status.routes.stale, status.restored_routes);
    let damage = connections.probe(&SERVERS);
    assert!(damage.broken == 0 && damage.probed > 300, "{damage:?}");

    lab.daemon.fpm().send(&replay_under_other_ids(&lab));
    wait_until("the routes that were not replayed are swept", || {
        lab.daemon.fpm_stats().swept_routes == status.restored_routes - 1
    });
    assert_eq!(connections.probe(&SERVERS).broken, 0);
    lab.assert_linux_forwarded_nothing();
}
