//! Routing tables come and go, and there is room for only so many at once.

use holdfast_fib::*;
use holdfast_forward::*;
use holdfast_fpm::*;

use crate::router::*;

fn move_port(router: &mut Router, table: u32) {
    let interface = Interface::new(port_mac(0), 1500, Lower::Port(0));
    (router.fib).set_interface(
        IfIndex(1),
        Some(Interface {
            table: TableId(table),
            ..interface
        }),
    );
}

fn route_in(table: u32, to: &str) -> RouteKey {
    RouteKey::new(TableId(table), to.parse().unwrap())
}

#[test]
fn a_port_can_move_through_any_number_of_tables_and_none_inherits_anothers_routes() {
    let mut router = Router::new(Simd::best(), &Policy::default());
    let mut bytes = Vec::new();
    for table in 1000..1000 + 3 * TableIndex::MOST as u32 {
        let (n, hosts) = (
            table as u8 % 16,
            [table % 2, 1 - table % 2].map(|it| format!("198.18.{it}.1")),
        );
        let key = route_in(table, &format!("{}/32", hosts[0]));
        router.add_keyed(key, through(&[(n, 1)]));
        move_port(&mut router, table);
        assert_eq!(router.gateway_for(udp(&hosts[0])), n);
        assert_eq!(router.fate(udp(&hosts[1])).0, Verdict::NoRoute);
        move_port(&mut router, TableId::MAIN.0);
        router.fib.commit();
        router.send(Message::DeleteRoute(key));
        bytes.push(router.fib.totals().bytes);
    }
    assert_eq!(router.fib.take_refusals(), []);
    assert!(
        bytes.iter().all(|&it| it == bytes[0]),
        "memory is given back"
    );
}

#[test]
fn a_port_whose_table_finds_no_room_drops_until_it_does() {
    let mut router = Router::new(Simd::best(), &Policy::default());
    router.add("198.18.0.0/24", through(&[(1, 1)]));
    router.add_keyed(route_in(9999, "198.18.0.0/24"), through(&[(2, 1)]));
    let rule = |n: u32| PolicyRule::new(n, Family::Ipv6, TableId(1000 + n));
    for n in 1..TableIndex::MOST as u32 {
        router.send(Message::NewRule(rule(n)));
    }
    assert_eq!(router.fib.take_refusals(), []);
    let check = |router: &Router, table| router.fib.check_input_tables([TableId(table)].into());
    assert_eq!(
        (check(&router, 1001), check(&router, 9999)),
        (Ok(()), Err(Refusal::ROUTING_TABLES_FULL))
    );

    move_port(&mut router, 9999);
    router.send(Message::NewRule(rule(999)));
    assert_eq!(
        router.fib.take_refusals(),
        [Refusal::ROUTING_TABLES_FULL; 2]
    );
    assert_eq!(router.fate(udp("198.18.0.2")).0, Verdict::NoRoute);

    router.send(Message::DeleteRule(rule(1)));
    router.fib.upkeep();
    assert_eq!(router.gateway_for(udp("198.18.0.2")), 2);
}
