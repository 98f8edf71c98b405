//! A week's operations on a busy service behind two routers break no connection.

use holdfast_tests::lab::Traffic;

use super::*;

const SERVERS: u8 = 6;
const NEWCOMER: u8 = SERVERS + 1;
/// While this server drains, one router's `holdfastd` is killed.
const UNLUCKY: u8 = 3;

#[test]
fn a_rolling_deploy_a_kill_and_a_routers_failure_break_no_connection() {
    let config = format!("while-down = 'drop'\n{CONSISTENT}idle-timer = 3");
    let mut cluster = two_routers(Family::Ipv4, Cable::Second, NEWCOMER, &config);
    for router in &cluster.routers {
        router.lab().router.set_forwarding(true);
    }
    cluster.routers[0].announce(1..=SERVERS);
    cluster.routers[1].announce([NEWCOMER, 4, 6, 2, 5, 1, 3]);
    cluster.routers[1].withdraw(NEWCOMER);
    let start = Instant::now();
    cluster.load.start([Traffic::tcp(1000, 2.0..4.0)]);
    let note = |event: &str| println!("{:.2?}: {event}", start.elapsed());

    let mut drains = Vec::new();
    for server in 1..=SERVERS {
        note(&format!("server {server} drains"));
        cluster.nexthop("drain", server, "");
        let drained = Instant::now();
        wait_for_pins(&cluster);
        if server == UNLUCKY {
            note("holdfastd is killed");
            let lab = cluster.routers[0].lab_mut();
            lab.daemon = lab.daemon.kill().start();
            note("holdfastd is back");
            assert!(!pins(&cluster.routers[0]).is_empty());
        }
        cluster.nexthop("drain", server, "wait 60");
        note(&format!("server {server} restarts"));
        cluster.restart_server(server);
        drains.push((server, drained..Instant::now()));
        cluster.nexthop("undrain", server, "");
        note(&format!("server {server} is back"));
        assert_gets_its_share(&cluster, server, SERVERS);
    }

    note("a server joins");
    cluster.announce([NEWCOMER]);
    assert_gets_its_share(&cluster, NEWCOMER, NEWCOMER);
    wait_until("the handovers have ended", || {
        let mut totals = cluster.routers.iter().map(totals);
        totals.all(|it| it.pins == 0 && it.learning_buckets == 0)
    });

    note("a router fails");
    for router in &cluster.routers {
        assert_eq!(router.lab().forwarded_by_linux(), [0, 0]);
    }
    assert_both_carry_flows(&cluster);
    drop(cluster.routers[1].lab().daemon.kill());
    drop(cluster.cut_off_router());
    cluster.load.servers_of_next(500, Instant::now());

    let flows = cluster.load.finish();
    note(&format!("{} connections have ended", flows.len()));
    assert_none_broke(&flows);
    for (server, time) in drains {
        assert_got_none(&flows, server, time);
    }
}
