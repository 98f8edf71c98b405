//! The commands that `ip` does not have: bucket tables, rebalancing, and the daemon's reports.

use holdfast_tests::lab::{Connections, Lab, Network, Ports};
use holdfast_tests::{Holdfastd, Netns, wait_for};
use serde_json::{Value, json};

use crate::messages::{by_id, ecmp, route};

const POLICY: &str = r#"
[policy]
idle-timer = 3600
unbalanced-timer = 7200
handover = "off"

[[policy.prefix]]
prefix = "203.0.113.0/24"
buckets = 32
"#;

fn column(table: &Value, key: &str) -> Vec<u64> {
    let members = table["members"].as_array().unwrap().iter();
    members
        .map(|member| member[key].as_u64().unwrap())
        .collect()
}

fn routes_table(lab: &Lab) -> Value {
    lab.daemon.cli_json("nexthop table show route 203.0.113.1")[0].take()
}

#[test]
fn a_table_shows_its_settings_and_shares_and_can_be_rebalanced() {
    let lab = Network::new(3, Some(Ports::Xdp)).start(POLICY);
    let service = "203.0.113.1".parse().unwrap();
    let mut fpm = lab.daemon.fpm();
    fpm.send(&ecmp(&lab, service, 10, &[1]));
    let mut connections = Connections::new(&lab.hosts[0], &lab.hosts[1..], service);
    connections.open_up_to(10);
    fpm.send(&ecmp(&lab, service, 11, &[1, 2]));

    // The one path was busy, so the new one has nothing yet.
    let table = routes_table(&lab);
    assert_eq!([&table["buckets"], &table["idle_timer"]], [32, 3600]);
    assert_eq!(table["origins"]["buckets"], "prefix 203.0.113.0/24");
    assert_eq!(
        [&table["origins"]["idle_timer"], &table["origins"]["mode"]],
        ["global", "default"]
    );
    assert_eq!(table["balanced"], false);
    assert_eq!(column(&table, "wanted_buckets"), [16, 16]);
    assert_eq!(column(&table, "held_buckets"), [32, 0]);
    let text = lab.daemon.cli("nexthop table show route 203.0.113.1");
    assert!(
        text.contains("\n    buckets 32 (prefix 203.0.113.0/24)\n"),
        "{text}"
    );
    assert!(
        text.contains("via 198.18.2.2 dev eth2 weight 1 state up wanted 16 held 0 "),
        "{text}"
    );

    let moved = lab.daemon.cli_json("nexthop rebalance route 203.0.113.1");
    assert_eq!(moved, json!({"tables": 1, "moved_buckets": 16}));
    assert_eq!(column(&routes_table(&lab), "held_buckets"), [16, 16]);
    connections.open_up_to(100);
    wait_for("both members have counted packets", || {
        let packets = column(&routes_table(&lab), "packets");
        packets
            .iter()
            .all(|&count| count > 0)
            .then_some(())
            .ok_or(format!("{packets:?}"))
    });

    assert_eq!(
        lab.daemon.cli("nexthop get id 11"),
        "id 11 group 1/2 proto zebra \n"
    );
    assert!(
        lab.daemon
            .cli("-s nexthop get id 11")
            .contains("wanted 16 held 16 ")
    );
    let tables = &lab.daemon.cli_json("nexthop get id 11")[0]["bucket_tables"];
    assert!(
        tables
            .as_array()
            .unwrap()
            .iter()
            .any(|one| one["table"] == table["table"])
    );
}

#[test]
fn route_get_names_the_server_that_a_connection_reaches() {
    let lab = Lab::start(4, Ports::Xdp);
    let service = "203.0.113.1".parse().unwrap();
    let mut fpm = lab.daemon.fpm();
    fpm.send(&ecmp(&lab, service, 10, &[1, 2, 3]));
    let mut connections = Connections::new(&lab.hosts[0], &lab.hosts[1..], service);
    connections.open_up_to(30);

    let mut checked = 0;
    for server in &lab.hosts[1..] {
        let sockets = server
            .netns
            .exec("ss --no-header --numeric --tcp state established");
        for socket in sockets.success().lines() {
            let mut ports = socket
                .split_whitespace()
                .filter_map(|end| end.split(':').nth(1));
            let (dport, sport) = (ports.next().unwrap(), ports.next().unwrap());
            let flow = format!("from 198.18.0.2 iif eth0 ipproto tcp sport {sport} dport {dport}");
            let answer = &lab.daemon.cli_json(&format!("route get {service} {flow}"))[0];
            assert_eq!(answer["dev"], server.port());

            let words = format!(
                "nexthop bucket get route {service} index {}",
                answer["bucket"]
            );
            let bucket = &lab.daemon.cli_json(&words)[0];
            assert_eq!(
                (&bucket["dev"], &bucket["busy"]),
                (&answer["dev"], &json!(true))
            );
            checked += 1;
        }
    }
    assert_eq!(checked, 30);
}

#[test]
fn the_reports_show_the_rib_and_a_held_route() {
    let daemon = Holdfastd::builder().netns(&Netns::new("router")).start();
    let has_row = |words, row: [&str; 2]| {
        daemon
            .cli(words)
            .lines()
            .any(|line| line.split_whitespace().eq(row))
    };
    assert!(has_row("status", ["fpm_peer", "none"]));

    let mut fpm = daemon.fpm();
    fpm.send(&[route("203.0.113.0/24", by_id(7))]);
    assert!(daemon.cli_json("status")["fpm_peer"].is_string());
    assert!(has_row("fpm stats", ["frames", "1"]));
    assert_eq!(daemon.cli_json("fpm stats")["held_routes"], 1);
    assert!(has_row("route summary", ["held", "1"]));
    assert_eq!(daemon.cli("route show"), "");
    assert_eq!(
        daemon.cli("route show held"),
        "203.0.113.0/24 nhid 7 proto zebra held \n"
    );
}
