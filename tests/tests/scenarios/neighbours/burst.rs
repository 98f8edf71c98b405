//! Neighbours that fail together cost each bucket table one replace step.

use std::net::{IpAddr, Ipv4Addr};

use holdfast_api::{BucketFilter, TableSelector, record};
use holdfast_fpm::{Path, Target};
use holdfast_tests::{Holdfastd, Netns, wait_until};
use nix::sys::signal::Signal;

use crate::messages::{key, route};

const ROUTES: u8 = 20;
const MEMBERS: u8 = 32;
const FAILING: u8 = 24;

fn gateway(number: u8) -> IpAddr {
    Ipv4Addr::new(198, 51, 100, number + 2).into()
}

/// Were each failure settled alone, buckets would go to members that are about to fail, and move again.
#[test]
fn each_bucket_moves_once_and_the_last_word_on_a_neighbour_holds() {
    let netns = Netns::new("router");
    netns.ip_batch("link add v0 type veth peer name v1\nlink set v0 up\nlink set v1 up");
    netns.ip("address add 198.51.100.1/24 dev v0");
    let set = |members: std::ops::Range<u8>, state: &str| {
        let line = |it| format!("neigh replace {} dev v0 {state}\n", gateway(it));
        netns.ip_batch(&String::from_iter(members.map(line)));
    };
    let alive = "lladdr 02:00:00:00:00:01 nud permanent";
    set(0..MEMBERS + ROUTES, alive);
    let daemon = Holdfastd::builder().netns(&netns).start();
    let (link, prefix) = (netns.ifindex("v0"), |it| format!("203.0.113.{it}/32"));
    let routes = (0..ROUTES).map(|number| {
        let members = (0..MEMBERS - 1).chain([MEMBERS + number]);
        let paths = members.map(|it| Path::via(gateway(it), link).weighted(1));
        route(&prefix(number), Target::Paths(paths.collect()))
    });
    daemon.fpm().send(&Vec::from_iter(routes));
    let held_by = |members: std::ops::Range<u8>| {
        let of = record!(TableSelector {
            route: Some(key(&prefix(0)))
        });
        let gateways = gateway(members.start)..gateway(members.end);
        let buckets = daemon.buckets(record!(BucketFilter { of })).into_iter();
        buckets
            .filter(|it| gateways.contains(&it.path.gateway.unwrap()))
            .count() as u64
    };
    let doomed = held_by(0..FAILING);
    assert!(doomed > 0);

    daemon.process().signal(Signal::SIGSTOP);
    set(0..FAILING + 1, "nud failed");
    set(FAILING..FAILING + 1, alive);
    daemon.process().signal(Signal::SIGCONT);
    wait_until("the failed members hold nothing", || {
        held_by(0..FAILING) == 0
    });
    let lost = daemon.status().bucket_migrations["member_lost"];
    assert_eq!(lost, doomed * u64::from(ROUTES));
    assert!(held_by(FAILING..FAILING + 1) > 0);
    daemon.stop();
}
