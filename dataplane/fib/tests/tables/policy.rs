//! Policy, globally and by prefix.

use holdfast_fib::*;

use crate::rig::*;

#[test]
fn each_setting_comes_from_the_longest_rule_that_has_it() {
    let (wide, narrow) = (prefix("203.0.113.0/24"), prefix("203.0.113.128/25"));
    let mut rig = Rig::with_policy(&Policy {
        global: Overrides {
            idle_timer: Some(seconds(5)),
            buckets: Some(10),
            ..Overrides::default()
        },
        prefixes: vec![
            (
                narrow,
                Overrides {
                    buckets: Some(30),
                    ..Overrides::default()
                },
            ),
            (
                wide,
                Overrides {
                    buckets: Some(20),
                    hash_seed: Some(9),
                    ..Overrides::default()
                },
            ),
        ],
        ..Policy::default()
    });
    let (inside, covering) = (prefix("203.0.113.200/32"), prefix("203.0.0.0/16"));
    rig.send([group(100, &[1, 2]), resilient(101, &[1, 2], Some(8))]);
    rig.send([covering, wide, inside].map(|to| via(to, 100)));
    assert_eq!(
        [covering, wide, inside].map(|to| rig.table(to).size()),
        [10, 20, 30]
    );

    let settings = rig.table(inside).settings;
    assert_eq!(settings.buckets.origin, Origin::Prefix(narrow));
    assert_eq!(
        (settings.hash_seed.value, settings.hash_seed.origin),
        (9, Origin::Prefix(wide))
    );
    assert_eq!(
        (settings.idle_timer.value, settings.idle_timer.origin),
        (seconds(5), Origin::Global)
    );
    assert_eq!(settings.unbalanced_timer.origin, Origin::Default);

    rig.send([via(inside, 101)]);
    let settings = rig.table(inside).settings;
    assert_eq!(
        (settings.buckets.value, settings.buckets.origin),
        (8, Origin::Group)
    );
    assert_eq!(
        (settings.idle_timer.value, settings.hash_seed.value),
        (seconds(120), 9)
    );
}

#[test]
fn mpath_gives_each_member_one_range_of_hashes_whatever_is_busy() {
    let global = Overrides {
        mode: Some(Mode::Mpath),
        ..Overrides::default()
    };
    let mut rig = Rig::with_policy(&Policy {
        global,
        ..Policy::default()
    });
    let ranges = |layout: Vec<u32>| -> Vec<_> {
        layout
            .chunk_by(PartialEq::eq)
            .map(|run| (run[0], run.len()))
            .collect()
    };
    rig.send([inline(host(1), &[1, 2])]);
    assert_eq!(ranges(rig.flood(host(1))), [(1, 2048), (2, 2048)]);
    rig.send([weighted_inline(host(1), &[(1, 1), (2, 2), (3, 1)])]);
    assert_eq!(
        ranges(rig.flood(host(1))),
        [(1, 1024), (2, 2048), (3, 1024)]
    );
    rig.fib.set_interface(holdfast_fpm::IfIndex(2), link(false));
    assert_eq!(ranges(rig.flood(host(1))), [(1, 2048), (3, 2048)]);
}
