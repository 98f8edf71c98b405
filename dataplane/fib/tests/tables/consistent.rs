//! `consistent` mode: routers agree, whatever each has been through.

use holdfast_fib::*;
use rand::prelude::*;

use crate::rig::*;

fn consistent(seed: u32) -> Policy {
    let mut policy = Policy::default();
    (policy.global.mode, policy.global.hash_seed) = (Some(Mode::Consistent), Some(seed));
    policy
}

fn with_members(policy: &Policy, members: &[(u32, u16)]) -> Rig {
    let mut rig = Rig::with_policy(policy);
    rig.send([weighted_inline(host(1), members)]);
    rig
}

fn owners(rig: &mut Rig) -> (Vec<u32>, u32) {
    (rig.layout(host(1)), rig.table(host(1)).fingerprint())
}

#[test]
fn the_owners_depend_on_the_live_members_and_not_on_their_history_or_order() {
    let (mut random, mut rig) = (StdRng::seed_from_u64(1), Rig::with_policy(&consistent(7)));
    for _ in 0..60 {
        let count = random.random_range(1..10);
        let gateways = (1..=16).choose_multiple(&mut random, count).into_iter();
        let mut members = Vec::from_iter(gateways.map(|it| (it, random.random_range(1..4))));
        let id = random.random_range(20..23);
        rig.send([weighted_group(id, &members, None), via(host(1), id)]);
        rig.flood(host(1));
        let failed = members
            .pop_if(|_| count > 1 && random.random())
            .map(|it| neighbour(it.0));
        failed.inspect(|&it| rig.fib.set_neighbour(it, Some(Neighbour::Failed)));
        members.shuffle(&mut random);
        assert_eq!(
            owners(&mut rig),
            owners(&mut with_members(&consistent(7), &members))
        );
        failed.inspect(|&it| rig.fib.set_neighbour(it, None));
        rig.wait(seconds(random.random_range(0..100)));
    }
}

#[test]
fn shares_follow_the_weights_and_a_new_member_takes_only_its_own() {
    let members = [(1, 1), (2, 1), (3, 2), (4, 4), (5, 2)];
    let mut rig = with_members(&consistent(7), &members[..4]);
    let before = rig.layout(host(1));
    rig.send([weighted_inline(host(1), &members)]);
    assert_only_lost(&rig.layout(host(1)), &before, &[5]);
    for (held, (_, weight)) in rig.held(host(1)).into_iter().zip(members) {
        let share = f64::from(held) / (409.6 * f64::from(weight));
        assert!((0.88..1.12).contains(&share), "{held} for weight {weight}");
    }
}

/// Routers of different releases must agree, so these may never change.
#[test]
fn the_draws_are_fixed() {
    let mut rig = with_members(&consistent(7), &[(1, 1), (2, 2), (3, 3)]);
    assert_eq!(
        (rig.held(host(1)), owners(&mut rig).1),
        (vec![648, 1346, 2102], 4100743395)
    );
    let mut other_seed = with_members(&consistent(8), &[(1, 1), (2, 2), (3, 3)]);
    assert_ne!(owners(&mut other_seed).1, owners(&mut rig).1);
}

#[test]
fn names_make_routers_agree_on_servers_that_they_reach_by_other_addresses() {
    let named = |first: u32| {
        // The second router has two paths to the first server.
        let names = (0..5).map(|n| NamedMember {
            gateway: neighbour(first + n).address,
            interface: None,
            name: format!("web{}", n % 4),
        });
        Policy {
            members: names.collect(),
            ..consistent(7)
        }
    };
    let mut one = with_members(&named(1), &[1, 2, 3, 4].map(|it| (it, 1)));
    let mut other = with_members(&consistent(7), &[11, 12, 13, 14, 15].map(|it| (it, 1)));
    assert_ne!(owners(&mut one).1, owners(&mut other).1);
    other.fib.set_policy(&named(11)).unwrap();
    let (layout, fingerprint) = owners(&mut other);
    assert!(layout.contains(&11) && layout.contains(&15));
    let servers = Vec::from_iter(layout.iter().map(|it| (it - 11) % 4 + 1));
    assert_eq!(owners(&mut one), (servers, fingerprint));
}

#[test]
fn a_router_that_had_another_bucket_count_agrees_after_a_reload() {
    for (before, after) in [(512, 4096), (4096, 512), (512, 768), (4096, 4095)] {
        let with_buckets = |count| {
            let mut policy = consistent(7);
            policy.global.buckets = Some(count);
            policy
        };
        let members = [(1, 1), (2, 1), (3, 1)];
        let mut rig = with_members(&with_buckets(before), &members);
        rig.flood(host(1));
        rig.fib.set_policy(&with_buckets(after)).unwrap();
        assert_eq!(
            owners(&mut rig),
            owners(&mut with_members(&with_buckets(after), &members))
        );
    }
}
