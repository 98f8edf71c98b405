//! A worker that finds something new finds all of it.

use holdfast_fpm::{Family, IfIndex, Message, PolicyRule, TableId};

use super::explore::{Execution, check};
use super::router::{Fate::*, *};
use crate::classifier::Match;
use crate::shared::model_atomic::weakening::Access::*;
use crate::{Neighbour, Tick};

#[test]
fn a_new_prefix_comes_with_its_node_table_and_adjacency() {
    let model = |execution: Execution| {
        let mut fib = router();
        set_route(&mut fib, "198.18.0.0/18", 1);
        let write = |fib: &mut _| set_route(fib, PREFIX, 2);
        execution.race(&mut fib, write, look_up)
    };
    let needs = [
        ("trie/compile.rs", "fill", Store),
        ("shared/reader.rs", "lookup", Load),
    ];
    check(model, &[Via(1), Via(2)], &needs);
}

#[test]
fn a_grown_table_comes_with_its_buckets() {
    let model = |execution: Execution| {
        let mut fib = router();
        set_group(&mut fib, &[1]);
        set_route(&mut fib, PREFIX, GROUP);
        let write = |fib: &mut _| set_group(fib, &[2, 3]);
        execution.race(&mut fib, write, look_up)
    };
    let needs = [
        ("shared/layout.rs", "set_selector", Store),
        ("shared/reader.rs", "selector", Load),
    ];
    check(model, &[Via(1), Via(2)], &needs);
}

#[test]
fn an_adjacency_forwards_only_with_its_whole_header() {
    let model = |execution: Execution| {
        let mut fib = router();
        fib.set_interface(IfIndex(1), None);
        set_route(&mut fib, PREFIX, 1);
        let write = |fib: &mut _| add_link(fib, 1);
        execution.race(&mut fib, write, look_up)
    };
    let needs = [
        ("shared/store.rs", "set_member", Store),
        ("shared/reader.rs", "adjacency", Load),
    ];
    check(model, &[LinkDown, Via(1)], &needs);
}

#[test]
fn a_deleted_interface_never_forwards_with_a_lesser_mtu() {
    let model = |execution: Execution| {
        let mut fib = router();
        set_route(&mut fib, PREFIX, 1);
        execution.race(&mut fib, |fib| fib.set_interface(IfIndex(1), None), look_up)
    };
    check(model, &[Via(1), LinkDown], &[]);
}

#[test]
fn a_packet_meets_the_rules_from_before_a_commit_or_those_from_after() {
    fn rule(priority: u32) -> PolicyRule {
        PolicyRule::new(priority, Family::Ipv4, TableId::MAIN)
    }
    let model = |execution: Execution| {
        let mut fib = router();
        fib.apply(&[Message::NewRule(rule(1))]);
        fib.commit();
        let write = |fib: &mut crate::Fib| {
            fib.apply(&[Message::DeleteRule(rule(1)), Message::NewRule(rule(2))]);
            fib.commit();
        };
        execution.race(&mut fib, write, |view| {
            let (rules, family) = (view.classifier(), Family::Ipv4);
            let generation = rules.generation();
            let mut best = Match {
                rank: u64::MAX,
                ..Match::default()
            };
            let first = rules.heads(family).get(0);
            rules.search(first, (family, |_| 0), (generation, 0), &mut best);
            best.rank >> 32
        })
    };
    let needs = [
        ("shared/classifier.rs", "publish", Store),
        ("shared/classifier.rs", "generation", Load),
    ];
    check(model, &[1, 2], &needs);
}

#[test]
fn a_new_host_comes_with_its_mac() {
    let model = |execution: Execution| {
        let mut fib = router();
        fib.set_neighbour(neighbour(1), None);
        execution.race(
            &mut fib,
            |fib| fib.set_neighbour(neighbour(1), Some(Neighbour::Known([9; 6]))),
            |view| view.hosts().find(neighbour(1), Tick(1)),
        )
    };
    let needs = [
        ("shared/hosts.rs", "insert", Store),
        ("shared/hosts.rs", "find", Load),
    ];
    check(model, &[None, Some([9; 6])], &needs);
}
