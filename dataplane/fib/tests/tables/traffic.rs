//! A member's count of packets outlives its tables, and the list of members is bounded.

use holdfast_fib::*;
use holdfast_fpm::*;

use crate::rig::*;

fn send_packets(rig: &mut Rig, to: u32, count: u32) {
    let (view, address) = (rig.reader.enter(), host(to).addr());
    let (_, selector) = view.route(rig.table, address, address);
    for hash in hashes(count) {
        view.count_packet(view.use_bucket(selector, hash, rig.now.tick()));
    }
}

fn tally(rig: &mut Rig) -> Traffic {
    let mut next = Some(0);
    while let Some(from) = next {
        next = rig.fib.tally_traffic(from);
    }
    rig.fib.traffic()
}

fn listed(traffic: &Traffic) -> u64 {
    traffic.members.iter().map(|it| it.2).sum()
}

#[test]
fn counts_stay_with_their_member_when_tables_go_and_hops_are_reused() {
    let mut rig = Rig::new();
    for round in 1..=6 {
        for gateway in [1, 2] {
            rig.send([inline(host(1), &[gateway])]);
            send_packets(&mut rig, 1, 10 * gateway);
            if round == 3 {
                tally(&mut rig);
            }
            rig.send([delete(host(1))]);
            rig.wait(seconds(1));
        }
    }
    let counts = tally(&mut rig).members.into_iter().map(|it| (it.0.0, it.2));
    assert_eq!(Vec::from_iter(counts), [(1, 60), (2, 120)]);
}

#[test]
fn ten_thousand_groups_fill_the_list_and_lose_no_packet() {
    // A deleted route then lets go of its members at once.
    let mut rig = Rig::without_handover(Policy::default());
    let mut fresh = 0;
    let mut add = |rig: &mut Rig, number: u32| {
        let paths = [0, 1].map(|_| {
            fresh += 1;
            let path = Path::via(neighbour(fresh).address, IfIndex(1));
            WeightedPath { path, weight: 1 }
        });
        let route = Route::new(RouteKey::main(host(number)), Target::Paths(paths.into()));
        rig.send([Message::NewRoute(route)]);
        send_packets(rig, number, 3);
    };
    (0..10_000).for_each(|number| add(&mut rig, number));
    assert!(rig.fib.tally_traffic(0).is_some(), "one step did it all");
    let full = tally(&mut rig);
    assert_eq!(full.members.len(), Traffic::MAX_MEMBERS);
    assert_eq!([listed(&full), full.unlisted], [512 * 3, 9488 * 3]);

    rig.send([delete(host(0))]);
    add(&mut rig, 10_000);
    let later = tally(&mut rig);
    assert_eq!(later.members.len(), Traffic::MAX_MEMBERS);
    assert_eq!(later.unlisted, full.unlisted);
    let newest = later.members.last().unwrap();
    assert_eq!(newest.1, Some(neighbour(20_002).address));
}
