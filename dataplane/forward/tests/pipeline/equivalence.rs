//! Every kind of lanes against the others, and against the one-packet path.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use holdfast_fib::*;
use holdfast_forward::*;
use holdfast_fpm::*;
use rand::prelude::*;

use crate::router::*;

/// Mostly valid frames of both families, and some with a few bytes changed or cut off.
pub fn corpus(count: usize) -> Vec<Vec<u8>> {
    let mut random = StdRng::seed_from_u64(3);
    let frame = |_| {
        let (route, host) = (
            *[0, 1, 1, 1, 1, random.random_range(0..11)]
                .choose(&mut random)
                .unwrap(),
            random.random_range(0..9),
        );
        let to = match random.random() {
            true => address(&format!("198.18.{route}.{host}")),
            false => address(&format!("2001:db8:{route}::{host}")),
        };
        let payload = *[0, 15, 16, 18, 18, 18, 1233, 1253]
            .choose(&mut random)
            .unwrap();
        let mut frame = udp_with(
            (client_for(to), random.random()),
            (to, random.random()),
            random.random(),
            payload,
        );
        for _ in 0..random.random_range(0..6_u8).saturating_sub(2) {
            let telling = [
                0,
                1,
                2,
                6,
                17,
                43,
                44,
                47,
                50,
                58,
                0x20,
                0x46,
                127,
                224,
                0xfe,
                0xff,
                random.random(),
            ];
            let at = random.random_range(0..frame.len().min(58));
            frame[at] = *telling.choose(&mut random).unwrap();
        }
        if random.random_ratio(9, 10) {
            seal(&mut frame);
        }
        if random.random_ratio(1, 20) {
            frame.resize(frame.len() + 6, 0);
        }
        if random.random_ratio(1, 20) {
            frame.truncate(random.random_range(0..frame.len()));
        }
        frame
    };
    (0..count).map(frame).collect()
}

#[test]
fn all_paths_give_the_same_frames_verdicts_stamps_and_counts() {
    let hash_rule = |fields, seed| Rule {
        hash_fields: Some(fields),
        hash_seed: Some(seed),
        ..Rule::default()
    };
    for fields in [
        HashFields::FIVE_TUPLE,
        HashFields::LAYER_3,
        HashFields::SOURCE_PORT,
    ] {
        let in_bursts = Policy {
            global: hash_rule(fields, 5),
            ..Policy::default()
        };
        // A route whose hash is not the global one takes the one-packet path.
        let one_by_one = Policy {
            prefixes: ["0.0.0.0/0", "::/0"]
                .map(|all| (all.parse().unwrap(), hash_rule(fields, 5)))
                .into(),
            ..Policy::default()
        };
        let routers = Router::each_kind(&in_bursts).chain([Router::new(Simd::best(), &one_by_one)]);
        let outcomes: Vec<_> = routers
            .map(|mut router| {
                add_every_kind_of_route(&mut router);
                for all in ["0.0.0.0/1", "::/1", "128.0.0.0/2", "8000::/1"] {
                    router.add(all, through(&[(6, 1), (8, 1)]));
                }
                // The families would share a table under one policy and not under the other.
                router.add("2001:db8:1::/48", through(&[(0, 1), (1, 3)]));
                let mut frames = corpus(30_000);
                let mut egress = Vec::new();
                let (mut rest, mut sizes) = (&mut frames[..], (0..150).cycle());
                while !rest.is_empty() {
                    let (burst, later) = rest.split_at_mut(rest.len().min(sizes.next().unwrap()));
                    egress.extend(router.process(burst));
                    rest = later;
                }
                let tables = ["198.18.1.0/24", "2001:db8:1::/48"].map(|to| {
                    let route = router
                        .fib
                        .route(&RouteKey::main(to.parse().unwrap()))
                        .unwrap();
                    let members = router.fib.table_of(route.set).members();
                    members
                        .iter()
                        .map(|member| (member.packets, member.busy))
                        .collect::<Vec<_>>()
                });
                router
                    .exits
                    .reshaped
                    .sort_by_key(|it| (it.index, it.length));
                (frames, egress, router.counts(), router.exits, tables)
            })
            .collect();

        let (frames, egress, counts, exits, tables) = &outcomes[0];
        assert_eq!(counts.iter().sum::<u64>(), 30_000);
        let unmet = Verdict::ALL
            .iter()
            .zip(counts)
            .filter(|&(_, &count)| count == 0);
        let unmet: Vec<_> = unmet.map(|(verdict, _)| *verdict).collect();
        assert_eq!(unmet, [Verdict::SlowPathFull, Verdict::SourceRouted]);
        assert!(exits.reshaped.len() > 100);
        for other in &outcomes[1..] {
            for index in 0..frames.len() {
                assert_eq!(
                    (&other.0[index], other.1[index]),
                    (&frames[index], egress[index])
                );
            }
            assert_eq!((&other.2, &other.4), (counts, tables));
            assert!(other.3 == *exits);
        }
    }
}

#[test]
fn lookups_in_bursts_match_single_ones_at_every_depth_and_leaf_width() {
    for mut router in Router::each_kind(&Policy::default()) {
        let mut random = StdRng::seed_from_u64(4);
        let mut near = |base: u128| base ^ random.random::<u128>() >> random.random_range(8..128);
        let bits: Vec<_> = (0..4000)
            .map(|n| near([0x2001_0db8 << 96, u128::MAX][n % 2]))
            .collect();
        let ipv6: Vec<_> = bits.iter().map(|&bits| Ipv6Addr::from_bits(bits)).collect();
        let ipv4: Vec<_> = bits
            .iter()
            .map(|&bits| Ipv4Addr::from_bits((bits >> 96) as u32))
            .collect();
        for n in 0..2000 {
            let target = through(&[(1, 1 + n as u16 / 4)]);
            for (to, length) in [
                (IpAddr::from(ipv4[n]), 8 + n % 25),
                (ipv6[n].into(), 8 + n % 121),
            ] {
                router.add(&format!("{to}/{length}"), target.clone());
            }
        }

        let roots = router.fib.roots(TableId::MAIN).unwrap();
        let mut sets = vec![SetId(u32::MAX); 2 * bits.len()];
        let (sets4, sets6) = sets.split_at_mut(bits.len());
        router.pipeline.lookup_ipv4(roots[0], &ipv4, sets4);
        router.pipeline.lookup_ipv6(roots[1], &ipv6, sets6);
        let view = router.pipeline.view();
        let expected = ipv4.iter().map(|&to| view.lookup(roots[0], to.into()));
        let expected = expected.chain(ipv6.iter().map(|&to| view.lookup(roots[1], to.into())));
        assert!(expected.eq(sets.iter().copied()));
        assert!(sets.iter().any(|set| set.0 > 255));
    }
}

#[test]
fn a_source_specific_route_takes_only_its_sources() {
    for mut router in Router::each_kind(&Policy::default()) {
        router.add("2001:db8::/32", through(&[(1, 1)]));
        let source = Some("2001:db8:c::/48".parse().unwrap());
        let key = RouteKey {
            source,
            ..RouteKey::main("2001:db8:5::/48".parse().unwrap())
        };
        router.add_keyed(key, through(&[(2, 1)]));
        let from = |from| udp_with((address(from), 9), (address("2001:db8:5::1"), 53), 64, 18);
        assert_eq!(
            ["2001:db8:c::1", "2001:db8:d::1"].map(|it| router.gateway_for(from(it))),
            [2, 1]
        );
    }
}
