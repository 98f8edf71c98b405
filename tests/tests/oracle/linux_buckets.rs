//! A group that arrives as resilient has the same member in every bucket as Linux gives it.

use std::time::Duration;

use holdfast_fpm::*;
use holdfast_tests::Holdfastd;
use rand::prelude::*;

use crate::twins::*;

const MEMBERS: u32 = 40;
const GROUPS: [u32; 2] = [1000, 1001];

fn random_members(random: &mut StdRng, like: &[(u32, u16)]) -> Vec<(u32, u16)> {
    let heaviest = *[1, 1, 4, 256, 1000, u16::MAX].choose(random).unwrap();
    let keep = *[0.0, 0.8, 1.0].choose(random).unwrap();
    let mut members: Vec<_> = like
        .iter()
        .copied()
        .filter(|_| random.random_bool(keep))
        .collect();
    let newcomers = *[0, 1, 1, 3, 30].choose(random).unwrap();
    for id in (1..=MEMBERS).choose_multiple(random, newcomers.max(usize::from(members.is_empty())))
    {
        members.retain(|&(other, _)| other != id);
        let weight = *[heaviest, random.random_range(1..=heaviest)]
            .choose(random)
            .unwrap();
        members.push((id, weight));
    }
    if random.random_ratio(1, 4) {
        members.shuffle(random);
    }
    members
}

/// `HOLDFAST_SEED` tries other sequences.
#[test]
fn random_changes_leave_the_same_member_in_every_bucket() {
    let seed = std::env::var("HOLDFAST_SEED").map_or(1, |seed| seed.parse().unwrap());
    let random = &mut StdRng::seed_from_u64(seed);
    let (netns, interface) = lone_router();
    let daemon = Holdfastd::builder().netns(&netns).start();
    let mut fpm = daemon.fpm();
    let mut send = |message: Message| {
        netns
            .netlink(std::slice::from_ref(&message))
            .unwrap_or_else(|error| panic!("{error}: {message:?}"));
        fpm.send(&[message]);
    };
    (1..=MEMBERS).for_each(|id| send(member(id, id, interface)));

    let some_sizes: Vec<u16> = (0..6).map(|_| random.random_range(1..3000)).collect();
    for size in [1, 2, 3, 7, 8, 32, 512, 4097, 65_535]
        .into_iter()
        .chain(some_sizes)
    {
        let mut members = GROUPS.map(|_| Vec::new());
        for step in 0..if size < 10_000 { 40 } else { 10 } {
            let which = if step < 2 {
                step
            } else {
                random.random_range(0..2)
            };
            let id = members[which].choose(random).map_or(0, |&(id, _)| id);
            let is_removable = members.iter().all(|members| members.len() > 1);
            match random.random_range(0..6) {
                0 if is_removable => {
                    send(Message::DeleteNexthop(NexthopId(id)));
                    members
                        .iter_mut()
                        .for_each(|it| it.retain(|&(other, _)| other != id));
                    send(member(id, id, interface));
                }
                // Often to a gateway that another member has too.
                1 if step >= 2 => send(member(id, random.random_range(1..=MEMBERS), interface)),
                _ => {
                    members[which] = random_members(random, &members[which]);
                    let mut timer = || {
                        random
                            .random_ratio(1, 4)
                            .then(|| Duration::from_secs(random.random_range(0..500)))
                    };
                    let (idle_timer, unbalanced_timer) = (timer(), timer());
                    let buckets = (step < 2 || random.random()).then_some(size);
                    let settings = Resilience {
                        buckets,
                        idle_timer,
                        unbalanced_timer,
                    };
                    send(group(GROUPS[which], &members[which], Some(settings)));
                }
            }
            for id in GROUPS.into_iter().take(step + 1) {
                let linux = owners(linux_buckets(&netns, id));
                assert_eq!(linux.len(), usize::from(size));
                let context = format!("seed {seed}, {size} buckets, step {step}: {members:?}");
                assert!(owners(our_buckets(&daemon, id)) == linux, "{context}");
                let words = format!("nexthop get id {id}");
                let settings = |shown: serde_json::Value| shown[0]["resilient_args"].clone();
                assert_eq!(
                    settings(daemon.cli_json(&words)),
                    settings(netns.ip_json(&words)),
                    "{context}"
                );
            }
        }
        GROUPS
            .into_iter()
            .for_each(|id| send(Message::DeleteNexthop(NexthopId(id))));
    }
    assert_eq!(daemon.status().bucket_tables, 0);
    daemon.stop();
}

#[test]
fn what_linux_refuses_is_refused_logged_and_counted() {
    let (netns, interface) = lone_router();
    let daemon = Holdfastd::builder().netns(&netns).start();
    let mut fpm = daemon.fpm();
    let sized = |buckets| {
        Some(Resilience {
            buckets,
            ..Resilience::default()
        })
    };
    let accepted = [
        member(1, 1, interface),
        member(2, 2, interface),
        Message::NewNexthop(Nexthop::new(NexthopId(3), NexthopKind::Blackhole)),
        group(10, &[(1, 1), (2, 1)], sized(Some(8))),
        group(11, &[(1, 1)], None),
    ];
    netns.netlink(&accepted).unwrap();
    fpm.send(&accepted);
    let shown = daemon.cli("nexthop show");

    for (message, cause, logged) in [
        (
            group(12, &[(1, 1)], sized(None)),
            "no_bucket_count",
            "group 12 has no bucket count",
        ),
        (
            group(13, &[(1, 1)], sized(Some(0))),
            "no_bucket_count",
            "group 13 has no bucket count",
        ),
        (
            group(10, &[(1, 1), (1, 2)], sized(None)),
            "duplicate_member",
            "names member 1 twice",
        ),
        (
            group(10, &[(2, 1), (11, 1)], sized(None)),
            "nested_group",
            "group 11 as a member",
        ),
        (
            group(10, &[(2, 1), (3, 1)], sized(None)),
            "blackhole_member",
            "blackhole 3",
        ),
    ] {
        let (message, before) = ([message], daemon.fpm_stats().refused[cause]);
        assert_eq!(
            netns.netlink(&message),
            Err(nix::errno::Errno::EINVAL),
            "{logged}"
        );
        fpm.send(&message);
        assert_eq!(daemon.fpm_stats().refused[cause], before + 1);
        assert!(daemon.process().log().contains(logged), "{logged}");
        assert_eq!(daemon.cli("nexthop show"), shown);
        assert_eq!(
            owners(our_buckets(&daemon, 10)),
            owners(linux_buckets(&netns, 10))
        );
    }
    daemon.stop();
}
