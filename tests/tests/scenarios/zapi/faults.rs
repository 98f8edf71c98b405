//! Clients that die, stall or talk nonsense.

use std::io::Write;

use holdfast_tests::{HoldfastRib, wait_until};
use holdfast_zapi::{RouteType::*, *};

use super::client::{Client, add, redistribute};
use super::{lone_router, metric, wait_for_metric, wait_for_text};

#[test]
fn nonsense_ends_only_its_own_client() {
    let router = lone_router();
    let rib = HoldfastRib::builder(&router).start();
    let mut good = Client::hello(&router, Ospf);
    let (command, body) = (60_000, vec![1, 2, 3]);
    good.send([
        Request::Unknown { command, body },
        add(Ospf, "203.0.113.0/24", "192.0.2.2"),
    ]);

    for (bytes, complaint) in [
        (
            [0, 10, 254, 5, 0, 0, 0, 0, 0, 18],
            "ZAPI version 5 is not supported",
        ),
        (
            [0, 11, 254, 6, 0, 0, 0, 0, 9, 9],
            "as neither FRR 8.4 nor 10.3 does",
        ),
    ] {
        let mut client = Client::connect(&router);
        client
            .stream
            .write_all(&[&bytes[..], &[0]].concat())
            .unwrap();
        client.wait_for_close();
        wait_for_text(complaint, || rib.process().log());
    }
    let mut bad = Client::hello(&router, Bgp);
    bad.send([add(Bgp, "198.51.100.0/24", "192.0.2.2")]);
    let (command, body) = (Command::RouteAdd.number(Dialect::Frr10).unwrap(), vec![10]);
    bad.send([Request::Unknown { command, body }]);
    bad.wait_for_close();
    wait_for_text("malformed", || rib.process().log());

    good.settle();
    let routes = rib.cli("rib show ip route");
    assert!(
        routes.contains("203.0.113.0/24") && !routes.contains("198.51.100.0/24"),
        "{routes}"
    );
    assert_eq!(metric(&rib, "dropped_clients_total"), 3);
    assert_eq!(metric(&rib, "unknown_requests_total"), 1);

    // Told that it is 8.4, the server takes 10.3's hello for something else.
    let rib = rib.terminate().flags("--zapi-dialect frr8").start();
    let _client = Client::hello(&router, Bgp);
    wait_for_text("FRR 8.4", || {
        rib.cli("rib show zebra client") + &rib.process().log()
    });
    rib.stop();
}

#[test]
fn a_client_too_many_is_turned_away_until_another_leaves() {
    let router = lone_router();
    let rib = HoldfastRib::builder(&router).start();
    let mut clients: Vec<_> = (0..100).map(|_| Client::connect(&router)).collect();
    wait_for_metric(&rib, "clients", 100);

    Client::connect(&router).wait_for_close();
    assert_eq!(metric(&rib, "dropped_clients_total"), 1);
    wait_for_text("100 are connected", || rib.process().log());

    clients.pop();
    wait_for_metric(&rib, "clients", 99);
    let mut late = Client::hello(&router, Bgp);
    late.send([add(Bgp, "203.0.113.0/24", "192.0.2.2")]);
    late.settle();
    assert!(rib.cli("rib show ip route").contains("203.0.113.0/24"));
    rib.stop();
}

#[test]
fn a_dead_clients_routes_stay_for_its_graceful_restart_time() {
    let router = lone_router();
    let rib = HoldfastRib::builder(&router).start();
    let has = |prefix| rib.cli("rib show ip route").contains(prefix);
    let vrf = VrfId::DEFAULT;
    let keep =
        |stale_seconds| Request::GracefulRestart(GracefulRestart::Enable { stale_seconds, vrf });
    let [kept, lost, twins] = ["203.0.113.1/32", "203.0.113.2/32", "203.0.113.3/32"];

    let mut first = Client::hello(&router, Bgp);
    first.send([
        keep(600),
        add(Bgp, kept, "192.0.2.2"),
        add(Bgp, lost, "192.0.2.2"),
    ]);
    first.settle();
    let mut twin = Client::hello(&router, Bgp);
    twin.send([add(Bgp, twins, "192.0.2.2")]);
    twin.settle();
    drop(first);
    wait_for_metric(&rib, "stale_routes", 2);
    assert!(has(twins));
    drop(twin);
    wait_until("the twin's route goes", || !has(twins));
    assert!(has(kept) && has(lost));

    let mut second = Client::hello(&router, Bgp);
    let (afi, safi) = (Afi::Ipv4, Safi::Unicast);
    let done = Request::GracefulRestart(GracefulRestart::UpdateComplete { afi, safi, vrf });
    second.send([keep(1), add(Bgp, kept, "192.0.2.2"), done]);
    second.settle();
    assert!(has(kept) && !has(lost));
    assert_eq!(metric(&rib, "stale_routes"), 0);
    drop(second);
    wait_until("its time is up", || !has(kept));
    rib.stop();
}

#[test]
fn a_client_that_stops_reading_costs_little_and_later_gets_the_present() {
    const ROUTES: usize = 20_000;
    let router = lone_router();
    let rib = HoldfastRib::builder(&router)
        .flags("--no-kernel -z /run/frr/zserv.api")
        .start();
    let mut stalled = Client::hello(&router, Ospf);
    stalled.send([redistribute(Bgp)]);
    stalled.settle();

    let mut busy = Client::hello(&router, Bgp);
    for round in 2..=9 {
        let gateway = format!("192.0.2.{round}");
        let prefix = |at: usize| format!("198.18.{}.{}/32", at / 256, at % 256);
        busy.send((0..ROUTES).map(|at| add(Bgp, &prefix(at), &gateway)));
        busy.settle();
        assert!((1..128 << 10).contains(&metric(&rib, "unsent_bytes")));
    }

    let (last, mut events, mut current) = ("192.0.2.9".parse().ok(), 0, 0);
    stalled.next(|_, event| {
        events += 1;
        current += usize::from(
            matches!(event, Event::RouteAdd(it) if it.paths()[0].via.gateway() == last),
        );
        (current == ROUTES).then_some(())
    });
    assert!(events < 2 * ROUTES, "{events} events");
    rib.stop();
}

#[test]
fn a_client_that_leaves_too_much_unread_is_dropped_and_others_go_on() {
    let router = lone_router();
    let address = |at: u32| format!("address add 198.18.{}.{}/32 dev eth0\n", at / 256, at % 256);
    router.ip_batch(&(0..1000).map(address).collect::<String>());
    let rib = HoldfastRib::builder(&router).start();
    let mut good = Client::hello(&router, Ospf);

    // Each is answered with every address. They fit in one read, so they cannot be made to wait.
    let mut greedy = Client::hello(&router, Bgp);
    greedy.send(vec![Request::InterfacesSubscribe; 2000]);
    wait_for_text("left 16 MiB unread", || rib.process().log());
    assert_eq!(metric(&rib, "dropped_clients_total"), 1);
    assert!(rib.process().peak_memory() < 64 << 20);

    good.send([add(Ospf, "203.0.113.0/24", "192.0.2.2")]);
    good.settle();
    assert!(rib.cli("rib show ip route").contains("203.0.113.0/24"));
    rib.stop();
}
