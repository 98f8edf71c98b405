//! Which packets share a path, and how evenly flows spread.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use etherparse::{Icmpv4Type, Icmpv6Type, icmpv4::DestUnreachableHeader};
use holdfast_fib::*;
use holdfast_forward::*;

use crate::router::*;

const SERVICES: [&str; 2] = ["203.0.113.1", "2001:db8:a::1"];

fn anycast(global: Overrides, gateways: &[(u8, u16)]) -> Router {
    let mut router = Router::new(
        Simd::best(),
        &Policy {
            global,
            ..Policy::default()
        },
    );
    router.add("203.0.113.0/24", through(gateways));
    router.add("2001:db8:a::/48", through(gateways));
    router
}

fn eight_servers(global: Overrides) -> Router {
    anycast(global, &[0, 1, 2, 3, 4, 5, 6, 7].map(|server| (server, 1)))
}

fn plus(address: IpAddr, n: u32) -> IpAddr {
    match address {
        IpAddr::V4(it) => Ipv4Addr::from_bits(it.to_bits() + n).into(),
        IpAddr::V6(it) => Ipv6Addr::from_bits(it.to_bits() + u128::from(n)).into(),
    }
}

/// The source address and port, and the destination's, of a flow by its number.
type Pattern = fn(IpAddr, u32) -> (IpAddr, u16, IpAddr, u16);

/// Ways to number a million flows to `to`, the regular ones being the hardest for a hash.
const PATTERNS: [Pattern; 5] = [
    |to, n| (plus(client_for(to), n), 1024, to, 443),
    |to, n| (plus(client_for(to), n >> 16), n as u16, to, 443),
    |to, n| (client_for(to), (n % 1000) as u16, to, (n / 1000) as u16),
    |to, n| {
        (
            plus(client_for(to), n >> 7 << 8),
            5000,
            plus(to, n % 128),
            5000,
        )
    },
    |to, n| (plus(client_for(to), n), n as u16, to, n as u16),
];

#[test]
fn shares_are_within_two_per_cent_of_the_weights_over_a_million_flows() {
    const FLOWS: u32 = 1_000_000;
    let weight_sets: [&[u16]; 3] = [&[1; 8], &[1; 3], &[1, 2, 7]];
    let cases = weight_sets
        .into_iter()
        .flat_map(|weights| PATTERNS.map(|pattern| (weights, pattern)));
    for (seed, (weights, pattern)) in (0..).zip(cases) {
        let gateways: Vec<_> = (0..).zip(weights.iter().copied()).collect();
        let mut router = anycast(
            Overrides {
                hash_seed: Some(seed),
                ..Overrides::default()
            },
            &gateways,
        );
        let view = router.pipeline.view();
        for to in SERVICES.map(address) {
            let mut flows = vec![0_u32; weights.len()];
            for (from, source_port, to, port) in (0..FLOWS).map(|n| pattern(to, n)) {
                let choice = Flow::new((from, source_port), (to, port), 6, 0)
                    .choose(&view, view.lookup(TableIndex::MAIN, to));
                flows[usize::from(gateway_of(&view, choice.member))] += 1;
            }
            let total = f64::from(weights.iter().sum::<u16>());
            for (&weight, &count) in weights.iter().zip(&flows) {
                let share = f64::from(FLOWS) * f64::from(weight) / total;
                let error = (f64::from(count) / share - 1.0).abs();
                assert!(
                    error < 0.02,
                    "case {seed} to {to}: {flows:?} for {weights:?}"
                );
            }
        }
    }
}

#[test]
fn the_hash_never_changes() {
    let profile = HashProfile {
        fields: HashFields::FIVE_TUPLE,
        seed: 1,
    };
    let flows = SERVICES
        .map(address)
        .map(|to| Flow::new((client_for(to), 40_000), (to, 443), 6, 0));
    assert_eq!(
        flows.map(|flow| flow.hash(profile)),
        [1_813_561_431, 3_214_882_271]
    );
}

#[test]
fn routers_with_other_seeds_split_each_others_shares_evenly() {
    for to in SERVICES.map(address) {
        let mut pairs = [[0_u32; 4]; 4];
        for n in 0..160_000 {
            let flow = Flow::new((plus(client_for(to), n), 1024), (to, 443), 6, 0);
            let quarter = |seed| {
                flow.hash(HashProfile {
                    fields: HashFields::FIVE_TUPLE,
                    seed,
                }) as usize
                    >> 30
            };
            pairs[quarter(0)][quarter(1)] += 1;
        }
        assert!(
            pairs
                .as_flattened()
                .iter()
                .all(|count| count.abs_diff(10_000) < 500),
            "{pairs:?}"
        );
    }
}

#[test]
fn a_lookup_names_the_path_that_the_packet_takes_and_marks_nothing_busy() {
    let mut router = eight_servers(Overrides::default());
    let flows = (0..200).flat_map(|port| [0, 1].map(|family| (port, family)));
    let ends = |port, family: usize| {
        let to = address(SERVICES[family]);
        ((client_for(to), port), (to, 53))
    };
    let view = router.pipeline.view();
    let foretold = flows.clone().map(|(port, family)| {
        let (from, to) = ends(port, family);
        let leaf = view.lookup(TableIndex::MAIN, to.0);
        gateway_of(&view, Flow::new(from, to, 17, 0).choose(&view, leaf).member)
    });
    let foretold: Vec<_> = foretold.collect();
    drop(view);
    let busy = |router: &Router| {
        router
            .fib
            .tables(0)
            .flat_map(|it| it.members())
            .any(|it| it.busy > 0)
    };
    assert!(!busy(&router));
    for ((port, family), gateway) in flows.zip(foretold) {
        let (from, to) = ends(port, family);
        assert_eq!(router.gateway_for(udp_with(from, to, 64, 18)), gateway);
    }
    assert!(busy(&router));
}

fn distinct(router: &mut Router, frames: impl Iterator<Item = Vec<u8>>) -> usize {
    let gateways: std::collections::BTreeSet<_> =
        frames.map(|frame| router.gateway_for(frame)).collect();
    gateways.len()
}

#[test]
fn the_layer_3_policy_ignores_ports_and_reads_the_flow_label() {
    let [v4, v6] = SERVICES.map(udp);
    let by_port = |frame: &Vec<u8>, at| {
        (0..200)
            .map(|port| edited(frame.clone(), at, &[port]))
            .collect::<Vec<_>>()
    };
    let by_label = by_port(&v6, 17);
    for (fields, expected) in [
        (HashFields::FIVE_TUPLE, [8, 8, 1]),
        (HashFields::LAYER_3, [1, 1, 8]),
    ] {
        let mut router = eight_servers(Overrides {
            hash_fields: Some(fields),
            ..Overrides::default()
        });
        let varied = [by_port(&v4, 35), by_port(&v6, 55), by_label.clone()];
        assert_eq!(
            varied.map(|frames| distinct(&mut router, frames.into_iter())),
            expected
        );
    }
}

#[test]
fn all_fragments_of_a_datagram_share_a_path() {
    let mut router = eight_servers(Overrides::default());
    // What stands where the ports would is different in each fragment.
    let ipv4 = (0..100_u8).map(|offset| {
        let frame = edited(udp(SERVICES[0]), 34, &[offset; 4]);
        edited(frame, 20, &[if offset < 99 { 0x20 } else { 0 }, offset])
    });
    assert_eq!(distinct(&mut router, ipv4), 1);
    let ipv6 = (0..30_u8).map(|offset| {
        let header = [17, 0, 0, offset << 3 | u8::from(offset < 29), 0, 0, 0, 1];
        let frame = edited(udp(SERVICES[1]), 54, &[header, [offset; 8]].concat());
        edited(frame, 20, &[44])
    });
    assert_eq!(distinct(&mut router, ipv6), 1);
}

#[test]
fn an_icmp_error_reaches_the_server_of_the_flow_that_it_quotes() {
    let mut router = eight_servers(Overrides::default());
    for (to, reporter) in SERVICES
        .map(address)
        .into_iter()
        .zip(["198.18.0.77", "2001:db8:77::1"].map(address))
    {
        for port in 1000..1100 {
            let (client, service) = ((client_for(to), port), (to, 443));
            let (reply, mut error) = (udp_with(service, client, 60, 1400), Vec::new());
            let built = match to {
                IpAddr::V4(_) => {
                    let too_big = DestUnreachableHeader::FragmentationNeeded { next_hop_mtu: 1280 };
                    let icmp =
                        ip(reporter, to, 64).icmpv4(Icmpv4Type::DestinationUnreachable(too_big));
                    icmp.write(&mut error, &reply[14..42])
                }
                IpAddr::V6(_) => {
                    let icmp = ip(reporter, to, 64).icmpv6(Icmpv6Type::PacketTooBig { mtu: 1280 });
                    icmp.write(&mut error, &reply[14..200])
                }
            };
            built.unwrap();
            assert_eq!(
                router.gateway_for(error),
                router.gateway_for(udp_with(client, service, 64, 18))
            );
        }
    }
}
