//! A policy that changes under routes and flows.

use holdfast_fib::*;
use holdfast_fpm::RouteKey;
use ipnet::IpNet;

use crate::rig::*;

fn policy(global: Overrides, prefixes: &[(&str, Overrides)]) -> Policy {
    let rule = |(text, rule): &(&str, Overrides)| (prefix(text), rule.clone());
    Policy {
        global,
        prefixes: prefixes.iter().map(rule).collect(),
        ..Policy::default()
    }
}

fn seed_of(rig: &mut Rig, to: IpNet) -> u32 {
    let view = rig.reader.enter();
    let (_, selector) = view.route(rig.table, to.addr(), to.addr());
    view.hash_profile(selector.profile()).seed
}

#[test]
fn rules_come_and_go_and_no_flow_moves() {
    let routes = ["203.0.113.0/24", "203.0.113.7/32", "198.51.100.0/24"].map(prefix);
    let mut rig = Rig::new();
    rig.send(routes.map(|to| inline(to, &[1, 2, 3, 4])));
    rig.flood(routes[0]);
    rig.send(routes.map(|to| inline(to, &[1, 2, 4, 5])));
    rig.fib.begin_connection();
    let layouts = routes.map(|to| rig.flood(to));
    let idle = |timer| Overrides {
        idle_timer: Some(seconds(timer)),
        ..Overrides::default()
    };
    let large = Overrides {
        buckets: Some(2048),
        ..idle(7)
    };
    for (policy, sizes, timers) in [
        (
            policy(idle(9), &[("203.0.113.0/24", large)]),
            [2048, 2048, 512],
            [7, 7, 9],
        ),
        (
            policy(idle(8), &[("203.0.113.4/30", idle(6))]),
            [2048, 2048, 512],
            [8, 6, 8],
        ),
        (Policy::default(), [2048, 2048, 512], [120; 3]),
    ] {
        rig.fib.set_policy(&policy).unwrap();
        assert_eq!(routes.map(|to| rig.table(to).size()), sizes);
        let timer = |to| rig.table(to).settings.idle_timer.value.as_secs();
        assert_eq!(routes.map(timer), timers);
        rig.wait(seconds(2));
        assert_eq!(routes.map(|to| rig.flood(to)), layouts);
        assert!(rig.fib.route(&RouteKey::main(routes[1])).unwrap().stale);
        assert_eq!(rig.fib.take_refusals(), []);
    }
}

#[test]
fn workers_see_the_new_hashes() {
    let routes = ["203.0.113.0/24", "198.51.100.0/24"].map(prefix);
    let mut rig = Rig::new();
    rig.send(routes.map(|to| inline(to, &[1, 2])));
    let seed = |seed| Overrides {
        hash_seed: Some(seed),
        ..Overrides::default()
    };
    for (global, own) in [(1, 2), (2, 1), (2, 2), (3, 2)] {
        let policy = policy(seed(global), &[("203.0.113.0/24", seed(own))]);
        rig.fib.set_policy(&policy).unwrap();
        assert_eq!(routes.map(|to| seed_of(&mut rig, to)), [own, global]);
        assert_eq!(rig.fib.hash_seed(), global);
    }
}
