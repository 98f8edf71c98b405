//! A BGP session survives a flood of transit traffic on its own link.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Instant;

use holdfast_fpm::Family;
use holdfast_tests::lab::{Lab, Ports, host_bgp_config};
use holdfast_tests::packet::Packet;
use holdfast_tests::{DEADLINE, FpmMode, Frr, wait_for};

use crate::probes::Injector;

const HOLD_TIME: u64 = 4;
const MOST_FRAMES: usize = 50_000_000;

/// As in service. A worker that waits behind other tests overflows its device's own ring.
fn give_the_worker_a_core(lab: &Lab) {
    let tasks = format!("/proc/{}/task", lab.daemon.process().pid());
    for task in std::fs::read_dir(tasks).unwrap().map(Result::unwrap) {
        let name = std::fs::read_to_string(task.path().join("comm")).unwrap();
        if name.starts_with("worker") {
            lab.router
                .exec(&format!("renice -n -15 -p {}", task.file_name().display()))
                .success();
        }
    }
}

on_both_port_kinds!(bgp_survives_a_transit_flood);
fn bgp_survives_a_transit_flood(ports: Ports) {
    let lab = Lab::start(2, ports);
    give_the_worker_a_core(&lab);
    let (sink, peer) = (&lab.hosts[0], &lab.hosts[1]);
    let config = format!(
        "router bgp 64500
          bgp router-id 198.18.0.1
          neighbor 198.18.1.2 remote-as 64501
          neighbor 198.18.1.2 passive
          neighbor 198.18.1.2 timers 1 {HOLD_TIME}"
    );
    let router = lab.frr(FpmMode::Nhg).daemon("bgpd", &config).start();
    let _peer = Frr::builder(&peer.netns)
        .daemon("bgpd", &host_bgp_config(peer))
        .start();
    let session = || router.json("show bgp neighbors 198.18.1.2")["198.18.1.2"].take();
    let keepalives = || {
        let session = session();
        assert_eq!(session["connectionsDropped"], 0, "{session}");
        session["messageStats"]["keepalivesRecv"].as_u64().unwrap()
    };
    let wait_for_keepalives = |count| {
        wait_for(
            &format!("{count} keepalives have come"),
            || match keepalives() {
                seen if seen >= count => Ok(()),
                seen => Err(seen.to_string()),
            },
        )
    };
    wait_for_keepalives(1);
    assert_eq!(session()["bgpTimerHoldTimeMsecs"], HOLD_TIME * 1000);

    // Packets to forward, to answer with an error, and to hold for a neighbour.
    let injector = Injector::new(&lab, peer);
    let to = |last| {
        Packet::udp(
            peer.address(Family::Ipv4),
            sink.address_on_link(Family::Ipv4, last),
            1,
        )
    };
    let frames =
        [to(2), Packet { ttl: 1, ..to(2) }, to(99)].map(|it| it.frame(injector.from, injector.to));
    let (tap, start, done) = (&injector.tap, Instant::now(), AtomicBool::new(false));
    thread::scope(|scope| {
        let flood = scope.spawn(|| {
            let flood = frames.iter().cycle().take(MOST_FRAMES);
            let goes_on = |_: &_| !done.load(Relaxed) && start.elapsed() < DEADLINE;
            flood.take_while(goes_on).for_each(|frame| tap.send(frame));
        });
        wait_for_keepalives(keepalives() + HOLD_TIME + 1);
        assert!(!flood.is_finished(), "the flood ended before the hold time");
        done.store(true, Relaxed);
    });
    assert_eq!(session()["bgpState"], "Established");
    let verdicts = lab.daemon.status().verdicts;
    assert!(verdicts["forwarded"] > 1000, "{verdicts:?}");
    lab.daemon.stop();
}
