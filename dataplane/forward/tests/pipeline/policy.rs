//! Policy rules.

use holdfast_fib::*;
use holdfast_forward::*;
use holdfast_fpm::*;
use rand::prelude::*;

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
                    let is_diverted = matches && index % 2 == family as usize;
                    assert_eq!(frame[5], if is_diverted { 2 } else { 1 }, "{rule:?}");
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

#[test]
fn an_address_in_a_local_prefix_is_the_routers_own_too() {
    for mut router in routers() {
        router.send(Message::NewRule(PolicyRule::new(
            10,
            Family::Ipv4,
            TableId(2),
        )));
        let (key, interface) = (
            RouteKey::main("203.0.113.0/24".parse().unwrap()),
            IfIndex(1),
        );
        for (own, verdict) in [
            (Some(OwnRoute::Local { interface }), Verdict::Local),
            (None, Verdict::Forwarded),
        ] {
            router.fib.set_own_route(key, own);
            router.fib.commit();
            assert_eq!(router.fate(udp("203.0.113.77")).0, verdict);
        }
    }
}

/// Rules of more shapes than there are tuples, with few priorities, come and go in any order.
#[test]
fn the_classifier_picks_the_rule_that_a_linear_search_would() {
    fn near(random: &mut StdRng, base: &str) -> std::net::IpAddr {
        match address(base) {
            std::net::IpAddr::V4(it) => {
                std::net::Ipv4Addr::from_bits(it.to_bits() ^ random.random_range(0..1024)).into()
            }
            std::net::IpAddr::V6(it) => {
                std::net::Ipv6Addr::from_bits(it.to_bits() ^ random.random_range(0..1024) << 60)
                    .into()
            }
        }
    }
    const ENDS: [[&str; 2]; 2] = [
        ["198.19.0.0", "198.19.128.0"],
        ["2001:db8:c::", "2001:db8:d::"],
    ];
    let new_rule = |random: &mut StdRng| {
        let family = *[Family::Ipv4, Family::Ipv6].choose(random).unwrap();
        let mut rule = PolicyRule::new(random.random_range(0..3), family, TableId(2));
        let [source, destination] = ENDS[family as usize].map(|base| {
            let length = [22, 58][family as usize] + random.random_range(3..=10);
            let prefix = ipnet::IpNet::new_assert(near(random, base), length).trunc();
            random.random_ratio(9, 10).then_some(prefix)
        });
        let [from, to] = [(); 2].map(|()| {
            let first = random.random_range(0..8);
            let range = [first, first + random.random_range(0..3)];
            random.random_ratio(1, 2).then_some(range)
        });
        (rule.source, rule.destination) = (source, destination);
        (rule.source_ports, rule.destination_ports) = (from, to);
        rule.ip_protocol = *[None, Some(6), Some(17)].choose(random).unwrap();
        rule.input = [None, Some("in"), Some("other")]
            .choose(random)
            .unwrap()
            .map(Into::into);
        rule
    };
    for mut router in routers() {
        let (random, mut rules) = (
            &mut StdRng::seed_from_u64(5),
            std::collections::BTreeMap::<PolicyRule, u64>::new(),
        );
        for round in 0..12 {
            for _ in 0..300 {
                let rule = new_rule(random);
                router.send(Message::NewRule(rule.clone()));
                rules.entry(rule).or_default();
            }
            for rule in rules.keys().cloned().choose_multiple(random, 100) {
                rules.remove(&rule);
                router.send(Message::DeleteRule(rule));
            }
            let (input, other) = [("in", "other"), ("other", "in")][round % 2];
            (router.fib).set_interface_names(
                [(IfIndex(1), input.into()), (IfIndex(2), other.into())].into(),
            );
            router.fib.commit();
            let mut frames = Vec::new();
            for family in [0, 1].repeat(500) {
                let [from, to] =
                    ENDS[family].map(|base| (near(random, base), random.random_range(0..8)));
                frames.push(udp_with(from, to, 64, 18));
                let has = |prefix: Option<ipnet::IpNet>,
                           range: Option<[u16; 2]>,
                           (address, port): (std::net::IpAddr, u16)| {
                    prefix.is_none_or(|it| it.contains(&address))
                        && range.is_none_or(|[first, last]| (first..=last).contains(&port))
                };
                let first = rules.iter_mut().find(|(rule, _)| {
                    rule.family as usize == family
                        && has(rule.source, rule.source_ports, from)
                        && has(rule.destination, rule.destination_ports, to)
                        && rule.ip_protocol != Some(6)
                        && rule.input.as_deref() != Some(other)
                });
                first.into_iter().for_each(|(_, packets)| *packets += 1);
            }
            router.process(&mut frames);
            let counted = router.fib.policy_rules().map(|it| (it.rule, it.packets));
            assert!(counted.eq(rules.iter().map(|(rule, &packets)| (rule, packets))));
        }
        assert!(rules.values().filter(|&&packets| packets > 0).count() > 100);
        assert_eq!(router.fib.take_refusals(), []);
    }
}

/// Each goes between the last two, until there is no rank left between them.
#[test]
fn rules_of_one_priority_keep_their_order_however_they_come() {
    let mut router = routers().next().unwrap();
    for first in (0..50).flat_map(|n| [n, 99 - n]) {
        let mut rule = PolicyRule::new(10, Family::Ipv4, TableId(2));
        rule.destination_ports = Some([first, first + 1]);
        router.send(Message::NewRule(rule));
    }
    let to = address(TARGETS[0]);
    router.process(&mut Vec::from_iter(
        (1..=100).map(|port| udp_with((client_for(to), 9), (to, port), 64, 18)),
    ));
    assert!(router.fib.policy_rules().all(|rule| rule.packets == 1));
}
