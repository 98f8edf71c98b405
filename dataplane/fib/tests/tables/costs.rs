//! An update costs what it changes. Allocations and memory stand in for time.

use holdfast_fpm::*;

use crate::rig::*;

fn allocations(rig: &mut Rig, message: Message) -> u64 {
    allocation_counter::measure(|| rig.send([message])).count_total
}

#[test]
fn source_specific_routes_add_nothing_to_an_unrelated_update() {
    let cost_with = |count: u32| {
        let mut rig = Rig::new();
        rig.send((0..count).map(|n| {
            let mut key = RouteKey::main(prefix(&format!("2001:db8:1:{n:x}::/64")));
            key.source = Some("2001:db8:5::/48".parse().unwrap());
            Message::NewRoute(Route::new(key, Target::Nexthop(NexthopId(1))))
        }));
        let unrelated = allocations(&mut rig, via(prefix("2001:db8:2::/48"), 2));
        // A route that covers them is what their other sources fall back on.
        rig.send([via(prefix("2001:db8:1::/48"), 3)]);
        assert_eq!(rig.peek(prefix("2001:db8:1::1/128"), 0), 3);
        unrelated
    };
    let (few, many) = (cost_with(2), cost_with(20_000));
    assert!(many < 2 * few, "{many} allocations against {few}");
}

#[test]
fn rules_that_come_one_at_a_time_copy_no_list() {
    let mut rig = Rig::new();
    let rule = |n: u32| {
        let mut rule = PolicyRule::new(n, Family::Ipv4, TableId::MAIN);
        rule.source = Some(host(n));
        rule
    };
    let before = rig.fib.totals();
    let allocated = allocation_counter::measure(|| {
        (0..4096).for_each(|n| rig.send([Message::NewRule(rule(n))]));
    });
    assert!(allocated.bytes_total < 4096 * 8192, "{allocated:?}");
    assert!(rig.fib.totals().resident_bytes - before.resident_bytes <= 4096 * 128);

    rig.send((0..4096).map(|n| Message::DeleteRule(rule(n))));
    rig.send([]);
    assert_eq!(rig.fib.totals().bytes, before.bytes);
}
