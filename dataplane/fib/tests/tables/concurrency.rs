//! Readers against a writer that is reusing memory as fast as it can.

mod churn;
mod old_or_new;

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;

use holdfast_fib::*;
use holdfast_fpm::IfIndex;
use ipnet::IpNet;
use rand::prelude::*;

use crate::rig::*;

const ROUTES: u32 = 64;

/// Routes of both families that share nodes. Each has four gateways that no other uses.
fn route(n: u32) -> (IpNet, [u32; 4]) {
    let to = match n % 2 {
        0 => host(n * 5),
        _ => prefix(&format!("2001:db8:{n:x}::/56")),
    };
    (to, [1, 2, 3, 4].map(|member| 4 * n + member))
}

#[test]
fn a_reader_only_ever_sees_a_gateway_of_the_route() {
    let mut rig = Rig::new();
    let routes: Vec<_> = (0..ROUTES).map(route).collect();
    rig.send(routes.iter().map(|(to, gateways)| inline(*to, gateways)));
    let mut reader = rig.fib.reader().unwrap();
    let (done, bursts) = (AtomicBool::new(false), AtomicU64::new(0));

    thread::scope(|scope| {
        let reading = scope.spawn(|| {
            while !done.load(Relaxed) {
                let hash = (bursts.fetch_add(1, Relaxed) as u32).wrapping_mul(0x9e37_79b1);
                // Like a worker, this holds indices for a while before it follows them.
                let view = reader.enter();
                let lookup = |to: IpAddr| view.route(TableIndex::MAIN, to, to).1;
                let selectors: Vec<_> = routes.iter().map(|(to, _)| lookup(to.addr())).collect();
                for ((to, gateways), selector) in routes.iter().zip(selectors) {
                    let member = view.use_bucket(selector, hash, Tick(1));
                    let gateway = gateway_of(&view, member);
                    assert!(gateways.contains(&gateway), "{to} went to {gateway}");
                }
            }
        });
        let mut random = StdRng::seed_from_u64(2);
        let mut updates = 0;
        while (updates < 40_000 || bursts.load(Relaxed) < 20_000) && !reading.is_finished() {
            let (to, gateways) = routes.choose(&mut random).unwrap();
            let count = random.random_range(1..=4);
            let chosen: Vec<_> = gateways
                .choose_multiple(&mut random, count)
                .copied()
                .collect();
            rig.fib.apply(&[delete(*to), inline(*to, &chosen)]);
            rig.fib
                .set_interface(IfIndex(chosen[0]), link(random.random()));
            rig.fib.commit();
            updates += 1;
        }
        done.store(true, Relaxed);
    });
}

#[test]
fn memory_is_reused_only_after_the_readers_that_could_see_it_have_left() {
    let mut rig = Rig::new();
    let empty = rig.fib.totals().bytes;
    rig.send([inline(host(1), &[1, 2])]);
    let (mut early, mut late) = (rig.fib.reader().unwrap(), rig.fib.reader().unwrap());
    let view = early.enter();
    rig.send([delete(host(1))]);
    assert!(rig.fib.totals().bytes > empty);
    let _entered_since = late.enter();
    drop(view);
    rig.send([]);
    assert_eq!(rig.fib.totals().bytes, empty);
}

#[test]
fn hosts_come_and_go_and_note_their_use() {
    let mut rig = Rig::new();
    let key = |n: u32| NeighbourKey::new(IfIndex(1), host(n).addr());
    let mac = |n: u32| [2, 0, 0, (n >> 16) as u8, (n >> 8) as u8, n as u8];
    // So many that some share a chain, and removal happens within it.
    let all = 0..100_000;
    all.clone().for_each(|n| {
        rig.fib
            .set_neighbour(key(n), Some(Neighbour::Known(mac(n))))
    });
    all.clone()
        .step_by(3)
        .for_each(|n| rig.fib.set_neighbour(key(n), None));
    assert_eq!(rig.fib.host_last_used(key(1)), Tick::NEVER);
    let view = rig.reader.enter();
    for n in all {
        assert_eq!(
            view.hosts().find(key(n), Tick(7)),
            (n % 3 != 0).then(|| mac(n))
        );
    }
    assert_eq!(rig.fib.host_last_used(key(1)), Tick(7));
}
