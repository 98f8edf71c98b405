//! A reload of everything but the ports.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};

use holdfast_api::{RouteFilter, TableSelector, record};
use holdfast_fpm::{Discard, Family, Message, PolicyRule, Route, RouteKey, TableId, Target};
use holdfast_tests::lab::{Connections, Network, Ports};
use holdfast_tests::{Holdfastd, Netns, wait_until};

use super::{assert_logged, assert_refused};
use crate::messages::ecmp;

on_both_port_kinds!(a_new_policy_applies_and_moves_no_flow);
fn a_new_policy_applies_and_moves_no_flow(ports: Ports) {
    let lab = Network::new(3, Some(ports)).start("[policy]\nbuckets = 64");
    let service = "203.0.113.1".parse().unwrap();
    let mut fpm = lab.daemon.fpm();
    fpm.send(&ecmp(&lab, service, 10, &[1, 2]));
    let mut connections = Connections::new(&lab.hosts[0], &lab.hosts[1..], service);
    connections.open_up_to(40);
    let seed = lab.daemon.status().hash_seed;

    assert!(lab.daemon.reload("[policy]\nbuckets = 256"));
    let tables = lab.daemon.bucket_tables(TableSelector::default());
    assert_eq!(Vec::from_iter(tables.iter().map(|it| it.buckets)), [256]);
    assert_eq!(lab.daemon.status().hash_seed, seed);
    let damage = connections.probe(&[1, 2]);
    assert_eq!((damage.probed, damage.broken), (40, 0));

    // The flags' ports stand, and an interface moves to another table.
    assert!(
        lab.daemon
            .reload("ports = [\"absent0\"]\n[tables]\neth2 = 10")
    );
    assert_eq!(lab.daemon.status().ports, ["eth0", "eth1", "eth2"]);
    let moved = lab.daemon.routes(record!(RouteFilter {
        table: Some(TableId(10)),
        exact: Some(
            format!("{}/24", lab.hosts[2].address_on_link(Family::Ipv4, 0))
                .parse()
                .unwrap()
        ),
    }));
    assert_eq!(moved.len(), 1);
}

#[test]
fn a_port_is_not_moved_to_a_table_that_there_is_no_room_for() {
    let lab = Network::new(2, Some(Ports::Xdp)).start("");
    let (daemon, mut fpm) = (&lab.daemon, lab.daemon.fpm());
    let routes = (1000..1300).map(|table| {
        let key = RouteKey::new(TableId(table), "203.0.113.0/24".parse().unwrap());
        Message::NewRoute(Route::new(key, Target::Discard(Discard::Prohibit)))
    });
    fpm.send(&Vec::from_iter(routes));
    // Asking about a table takes none of the room.
    let gets = (1000..1300).map(|table| format!("route get 203.0.113.1 table {table}"));
    for get in gets {
        assert!(daemon.try_cli(&get).stderr.contains("Permission denied"));
    }
    let rule = |n: u32| PolicyRule::new(n, Family::Ipv6, TableId(2000 + n));
    fpm.send(&Vec::from_iter((1..256).map(|n| Message::NewRule(rule(n)))));
    assert_eq!(daemon.cli("-6 rule show").lines().count(), 255);

    assert_refused(
        daemon,
        "[tables]\neth1 = 10",
        "256 routing tables are in use",
    );
    fpm.send(&[Message::DeleteRule(rule(1))]);
    assert!(daemon.reload("[tables]\neth1 = 10"));
}

#[test]
fn a_bad_file_changes_nothing_and_a_good_one_names_what_waits() {
    let builder = Holdfastd::builder().netns(&Netns::new("router"));
    let daemon = builder.config("").start();
    let good = "[limits]\nroutes = 5\n[policy]\nhash-seed = 7\n";
    let typo = format!("{good}bukets = 3");
    assert_refused(
        &daemon,
        &typo,
        "line 5: unknown field `bukets`; did you mean",
    );
    let first_port = format!("ports = [\"eth0\"]\n{good}");
    assert_refused(&daemon, &first_port, "restart to open the first");

    let peers = "[fpm]\nallowed-peers = [\"192.0.2.1\"]";
    assert!(daemon.reload(&format!("stall-limit = 99\n{good}{peers}")));
    assert_logged(&daemon, "restart to apply stall-limit\n");
    let status = daemon.status();
    assert_eq!((status.hash_seed, status.limits["routes"]), (7, 5));
    let _refused = daemon.fpm();
    wait_until("the peer is refused", || {
        daemon.fpm_stats().refused_connections.values().sum::<u64>() == 1
    });
    let metrics = daemon.metrics();
    assert!(metrics.contains("holdfast_reloads_total{outcome=\"refused\"} 2\n"));
    daemon.stop();
}

#[test]
fn a_file_that_only_its_owner_may_read_is_read_again() {
    let builder = Holdfastd::builder().netns(&Netns::new("router"));
    let daemon = builder.config("").start();
    let again = daemon.kill();
    chown(daemon.config_path(), Some(65534), None).unwrap();
    fs::set_permissions(daemon.config_path(), Permissions::from_mode(0o600)).unwrap();
    assert!(again.start().reload("[policy]\nhash-seed = 7"));
}
