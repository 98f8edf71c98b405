//! A member that cannot be reached gives up its buckets with no word from the RIB.

use std::net::{IpAddr, Ipv4Addr};

use holdfast_api::{BucketFilter, TableSelector, record};
use holdfast_fpm::{NexthopId, RouteKey};
use holdfast_tests::lab::{Connections, Lab, Network, Ports};
use holdfast_tests::{wait_for, wait_until};

use crate::messages::ecmp;

const SERVICE: IpAddr = IpAddr::V4(Ipv4Addr::new(203, 0, 113, 1));
const SERVERS: [u8; 4] = [1, 2, 3, 4];
const VICTIM: u8 = 2;
const SURVIVORS: [u8; 3] = [1, 3, 4];

/// The server in each of the route's buckets.
fn owners(lab: &Lab) -> Vec<u8> {
    let of = record!(TableSelector {
        route: Some(RouteKey::main(SERVICE.into()))
    });
    let buckets = lab.daemon.buckets(record!(BucketFilter { of }));
    let owner = |id: Option<NexthopId>| id.expect("a member's id").0 as u8;
    buckets
        .into_iter()
        .map(|bucket| owner(bucket.nhid))
        .collect()
}

/// Runs `scenario` on a busy group, and requires that it involves no FPM message. Linux alone
/// judges the neighbours: `neighbours/probing` has the probes.
fn with_busy_group(ports: Ports, scenario: impl FnOnce(&Lab, &mut Connections)) {
    let lab = Network::new(5, Some(ports)).start("probe-rate = 0");
    let mut fpm = lab.daemon.fpm();
    fpm.send(&ecmp(&lab, SERVICE, 10, &SERVERS));
    let mut connections = Connections::new(&lab.hosts[0], &lab.hosts[1..], SERVICE);
    connections.open_up_to(200);
    let frames = lab.daemon.fpm_stats().frames;
    scenario(&lab, &mut connections);
    assert_eq!(lab.daemon.fpm_stats().frames, frames);
}

fn assert_only_the_victims_buckets_move(lab: &Lab, open: &mut Connections, fail: impl FnOnce()) {
    let before = owners(lab);
    assert!(before.contains(&VICTIM));
    fail();
    wait_until("the victim holds no bucket", || {
        !owners(lab).contains(&VICTIM)
    });

    let after = owners(lab);
    assert_eq!(after.len(), before.len());
    for (index, (&old, &new)) in before.iter().zip(&after).enumerate() {
        assert!(
            old == new || old == VICTIM,
            "bucket {index} went from {old} to {new}"
        );
    }
    assert_eq!(open.probe(&SURVIVORS).broken, 0);
    open.open_up_to(300);
}

fn wait_for_the_victims_return(lab: &Lab, open: &mut Connections) {
    wait_until("the victim holds buckets again", || {
        owners(lab).contains(&VICTIM)
    });
    assert_eq!(open.probe(&SURVIVORS).broken, 0);
}

on_every_port_kind!(carrier_loss_moves_only_its_buckets);
fn carrier_loss_moves_only_its_buckets(ports: Ports) {
    with_busy_group(ports, |lab, open| {
        let victim = &lab.hosts[usize::from(VICTIM)];
        assert_only_the_victims_buckets_move(lab, open, || victim.set_link(false));
        victim.set_link(true);
        wait_for_the_victims_return(lab, open);
    });
}

#[test]
fn interface_deletion_moves_only_its_buckets() {
    with_busy_group(Ports::Xdp, |lab, open| {
        assert_only_the_victims_buckets_move(lab, open, || {
            lab.router.ip(&format!("link delete eth{VICTIM}"));
        });
    });
}

#[test]
fn a_failed_neighbour_moves_only_its_buckets() {
    with_busy_group(Ports::Xdp, |lab, open| {
        let victim = &lab.hosts[usize::from(VICTIM)].netns;
        assert_only_the_victims_buckets_move(lab, open, || {
            // It falls silent, and Linux's probes time out as they would when its entry ages.
            victim.ip("link set eth0 arp off");
            lab.router.ip(&format!(
                "neigh change 198.18.{VICTIM}.2 dev eth{VICTIM} nud probe"
            ));
        });
        victim.ip("link set eth0 arp on");
        wait_for_the_victims_return(lab, open);
    });
}

/// Linux reports each entry that it flushes as failed, just before it deletes it.
#[test]
fn flushing_the_neighbours_moves_nothing() {
    with_busy_group(Ports::Xdp, |lab, open| {
        let before = (owners(lab), lab.daemon.status().bucket_migrations);
        for round in 1..=3 {
            lab.router.ip("neigh flush all");
            // Events arrive in order, so a daemon that knows this entry has seen the flush.
            let marker = format!("198.18.0.10{round}");
            lab.router.ip(&format!(
                "neigh add {marker} lladdr 02:00:00:00:00:01 dev eth0"
            ));
            wait_for("the daemon has seen the flush", || {
                let known = lab.daemon.cli("neigh show");
                known.contains(&marker).then_some(()).ok_or(known)
            });
            assert_eq!(open.probe(&SERVERS).broken, 0);
        }
        assert_eq!((owners(lab), lab.daemon.status().bucket_migrations), before);
    });
}
