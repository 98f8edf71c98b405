//! Batches with every kind of lanes, against the same frames taken one at a time.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use holdfast_fib::*;
use holdfast_forward::{Frame, *};
use holdfast_fpm::*;
use rand::prelude::*;

use crate::corpus::{self, add_every_feature};
use crate::router::*;

fn hashing_by(fields: HashFields) -> Policy {
    let overrides = |hash_fields, hash_seed| Overrides {
        hash_fields,
        hash_seed,
        ..Overrides::default()
    };
    Policy {
        global: overrides(Some(fields), Some(5)),
        prefixes: ["198.18.11.0/24", "2001:db8:11::/48"]
            .map(|to| (to.parse().unwrap(), overrides(None, Some(6))))
            .into(),
        ..Policy::default()
    }
}

#[test]
fn a_packet_fares_the_same_in_any_batch_as_alone() {
    for fields in [
        HashFields::FIVE_TUPLE,
        HashFields::LAYER_3,
        HashFields::SOURCE_PORT,
    ] {
        let outcome = |simd, sizes: std::ops::Range<usize>| {
            let mut router = Router::new(simd, &hashing_by(fields));
            add_every_feature(&mut router);
            let (mut frames, mut egress) = (corpus::mutated(30_000), Vec::new());
            let (mut rest, mut sizes) = (&mut frames[..], sizes.cycle());
            while !rest.is_empty() {
                let (burst, later) = rest.split_at_mut(rest.len().min(sizes.next().unwrap()));
                egress.extend(router.process(burst));
                rest = later;
            }
            let mut tables = Vec::from_iter(router.fib.tables(0));
            tables.sort_by_key(TableView::serial);
            let members = tables.iter().flat_map(|it| it.members());
            let mut counts = Vec::from_iter(members.flat_map(|it| [it.packets, it.busy.into()]));
            counts.extend(
                router
                    .fib
                    .policy_rules()
                    .flat_map(|it| [it.packets, it.bytes]),
            );
            // Errors are punted at an earlier step than the rest.
            let mut punts = std::mem::take(&mut router.punts);
            punts
                .punted
                .sort_by_key(|(reason, packet)| (packet.clone(), format!("{reason:?}")));
            (frames, egress, router.counts(), punts, counts)
        };

        let (frames, egress, verdicts, punts, counts) = outcome(Simd::PORTABLE, 1..2);
        assert_eq!(verdicts.iter().sum::<u64>(), 30_000);
        let unmet = Verdict::ALL
            .iter()
            .zip(&verdicts)
            .filter(|&(_, &count)| count == 0);
        let unmet = Vec::from_iter(unmet.map(|(verdict, _)| *verdict));
        assert_eq!(unmet, [Verdict::SlowPathFull, Verdict::SourceRouted]);
        assert!(verdicts[Verdict::Forwarded as usize] > 12_000);
        for simd in Simd::available() {
            let other = outcome(simd, 0..150);
            for index in 0..frames.len() {
                assert_eq!(
                    (&other.0[index], other.1[index]),
                    (&frames[index], egress[index])
                );
            }
            assert_eq!((&other.2, &other.4), (&verdicts, &counts));
            assert!(other.3 == punts);
        }
    }
}

#[test]
fn the_vector_code_alone_takes_ordinary_packets_of_every_kind() {
    for mut router in Router::each_kind(&hashing_by(HashFields::FIVE_TUPLE)) {
        add_every_feature(&mut router);
        let mut frames = corpus::ordinary();
        router.process(&mut frames);
        let forwarded = router.pipeline.counters().get(Verdict::Forwarded);
        assert_eq!(
            (forwarded, router.pipeline.scalar_packets()),
            (frames.len() as u64, 0)
        );

        router.fate(edited(udp("198.18.0.2"), 22, &[1]));
        router.fate(udp("224.0.0.5"));
        assert_eq!(router.pipeline.scalar_packets(), 2);
    }
}

#[test]
fn the_vector_hash_is_that_of_the_flow_that_the_scalar_code_reads() {
    let policy = hashing_by(HashFields::FIVE_TUPLE.with(HashFields::FLOW_LABEL));
    for mut router in Router::each_kind(&policy) {
        add_every_kind_of_route(&mut router);
        let (profile, mut compared) = (router.pipeline.view().hash_profile(0), 0);
        for mut frame in corpus::mutated(20_000) {
            let (family, length) = match frame.get(12..20) {
                Some(&[8, 0, _, _, high, low, ..]) => {
                    (Family::Ipv4, u16::from_be_bytes([high, low]).into())
                }
                Some(&[0x86, 0xdd, .., high, low]) => (
                    Family::Ipv6,
                    40 + usize::from(u16::from_be_bytes([high, low])),
                ),
                _ => continue,
            };
            let flow = frame
                .get(14..14 + length)
                .and_then(|it| Flow::hashed(family, it));
            let trace = (router.pipeline).trace(
                0,
                &mut Frame::new(&mut frame, 0),
                Tick(1),
                &mut router.punts,
            );
            if let Some(routed) = trace.routed {
                assert_eq!(routed.hash, flow.unwrap().hash(profile), "{frame:x?}");
                compared += 1;
            }
        }
        assert!(compared > 8_000, "{compared}");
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

        let mut leaves = vec![LeafId(u32::MAX); 2 * bits.len()];
        let (leaves4, leaves6) = leaves.split_at_mut(bits.len());
        router.pipeline.lookup(TableIndex::MAIN, &ipv4, leaves4);
        router.pipeline.lookup(TableIndex::MAIN, &ipv6, leaves6);
        let view = router.pipeline.view();
        let expected = ipv4
            .iter()
            .map(|&to| view.lookup(TableIndex::MAIN, to.into()));
        let expected = expected.chain(
            ipv6.iter()
                .map(|&to| view.lookup(TableIndex::MAIN, to.into())),
        );
        assert!(expected.eq(leaves.iter().copied()));
        assert!(leaves.iter().any(|leaf| leaf.0 > 255));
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
