//! Policy rules.

use holdfast_fib::*;
use holdfast_forward::*;
use holdfast_fpm::*;

use crate::router::*;

/// The main table sends these to gateway 1.
const TARGETS: [&str; 2] = ["198.18.0.9", "2001:db8::9"];
const SPARSE: TableId = TableId(99);

/// Table `n` leads to gateway `n`.
fn routers() -> impl Iterator<Item = Router> {
    Simd::available().into_iter().map(|simd| {
        let mut router = Router::new(simd, &Policy::default());
        add_every_kind_of_route(&mut router);
        for (n, to) in [2, 6]
            .into_iter()
            .flat_map(|n| [(n, "0.0.0.0/0"), (n, "::/0")])
        {
            let key = RouteKey::new(TableId(n.into()), to.parse().unwrap());
            router.add_keyed(key, through(&[(n, 1)]));
        }
        let names = [(IfIndex(1), "in".into()), (IfIndex(2), "other".into())];
        router.fib.set_interface_names(names.into());
        router
    })
}

#[test]
fn each_field_narrows_a_rule() {
    type Narrow = fn(&mut PolicyRule, usize, bool);
    fn host(address: &str, matches: bool) -> Option<ipnet::IpNet> {
        let host = ipnet::IpNet::from(self::address(address));
        let sibling = host
            .supernet()?
            .subnets(host.prefix_len())
            .ok()?
            .find(|it| *it != host);
        if matches { host.supernet() } else { sibling }
    }
    let fields: [Narrow; 8] = [
        |rule, _, yes| rule.input = Some(if yes { "in" } else { "other" }.into()),
        |rule, _, yes| rule.input = (!yes).then(|| "absent".into()),
        |rule, family, yes| rule.source = host(["198.51.100.9", "2001:db8:c::9"][family], yes),
        |rule, family, yes| rule.destination = host(TARGETS[family], yes),
        |rule, _, yes| rule.ip_protocol = Some(if yes { 17 } else { 6 }),
        |rule, _, yes| rule.source_ports = Some([if yes { 4000 } else { 4001 }, 5000]),
        |rule, _, yes| rule.destination_ports = Some([1, if yes { 53 } else { 52 }]),
        |rule, _, yes| rule.dscp = Some(if yes { 46 } else { 0 }),
    ];
    let frames = [
        edited(udp(TARGETS[0]), 15, &[0xb9]),
        edited(udp(TARGETS[1]), 14, &[0x6b, 0x90]),
    ];
    for mut router in routers() {
        for (narrow, family) in fields
            .iter()
            .flat_map(|it| [(it, Family::Ipv4), (it, Family::Ipv6)])
        {
            for matches in [true, false] {
                let mut rule = PolicyRule::new(10, family, TableId(2));
                narrow(&mut rule, family as usize, matches);
                router.send(Message::NewRule(rule.clone()));
                let mut burst = Vec::from_iter(frames.iter().cycle().take(70).cloned());
                router.process(&mut burst);
                for (index, frame) in burst.iter().enumerate() {
                    let is_steered = matches && index % 2 == family as usize;
                    assert_eq!(frame[5], if is_steered { 2 } else { 1 }, "{rule:?}");
                }
                let view = router.fib.policy_rules().next().unwrap();
                let packets = 35 * u64::from(matches);
                let length = frames[family as usize].len() as u64 - 14;
                assert_eq!((view.packets, view.bytes), (packets, packets * length));
                router.send(Message::DeleteRule(rule));
            }
        }
    }
}

#[test]
fn the_first_rule_with_a_route_wins_and_none_takes_the_routers_own_packets() {
    for mut router in routers() {
        let rule =
            |priority, table| Message::NewRule(PolicyRule::new(priority, Family::Ipv4, table));
        for message in [rule(30, TableId(2)), rule(10, SPARSE), rule(20, TableId(6))] {
            router.send(message);
        }
        assert_eq!(router.gateway_for(udp(TARGETS[0])), 6);
        assert_eq!(router.fate(udp("198.18.4.1")).0, Verdict::Local);
        let key = RouteKey::new(SPARSE, "198.18.0.0/16".parse().unwrap());
        router.add_keyed(key, Target::Discard(Discard::Blackhole));
        assert_eq!(router.fate(udp(TARGETS[0])).0, Verdict::Blackhole);

        router.fib.begin_connection();
        router.send(rule(30, TableId(2)));
        while router.fib.sweep_step().1 {}
        let left = router.fib.policy_rules().map(|it| it.rule.priority);
        assert_eq!(Vec::from_iter(left), [30]);
    }
}
