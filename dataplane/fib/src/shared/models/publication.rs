//! A worker that finds something new finds all of it.

use holdfast_fpm::IfIndex;

use super::explore::{Execution, check};
use super::router::{Fate::*, *};
use super::weakening::Access::*;
use crate::{Neighbour, Tick};

#[test]
fn a_new_prefix_comes_with_its_node_table_and_hop() {
    let model = |execution: Execution| {
        let (mut fib, root) = router();
        set_route(&mut fib, "198.18.0.0/18", 1);
        let write = |fib: &mut _| set_route(fib, PREFIX, 2);
        execution.race(&mut fib, write, move |view| look_up(view, root))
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
        let (mut fib, root) = router();
        set_group(&mut fib, &[1]);
        set_route(&mut fib, PREFIX, GROUP);
        let write = |fib: &mut _| set_group(fib, &[2, 3]);
        execution.race(&mut fib, write, move |view| look_up(view, root))
    };
    let needs = [
        ("shared/layout.rs", "set_selector", Store),
        ("shared/reader.rs", "route", Load),
    ];
    check(model, &[Via(1), Via(2)], &needs);
}

#[test]
fn a_hop_forwards_only_with_its_whole_header() {
    let model = |execution: Execution| {
        let (mut fib, root) = router();
        fib.set_link(IfIndex(1), None);
        set_route(&mut fib, PREFIX, 1);
        let write = |fib: &mut _| add_link(fib, 1);
        execution.race(&mut fib, write, move |view| look_up(view, root))
    };
    let needs = [
        ("shared/layout.rs", "set_hop", Store),
        ("shared/reader.rs", "hop", Load),
    ];
    check(model, &[LinkDown, Via(1)], &needs);
}

#[test]
fn a_new_host_comes_with_its_mac() {
    let model = |execution: Execution| {
        let (mut fib, _) = router();
        fib.set_neighbour(neighbour(1), None);
        execution.race(
            &mut fib,
            |fib| fib.set_neighbour(neighbour(1), Some(Neighbour::Known([9; 6]))),
            |view| view.use_host(neighbour(1), Tick(1)).map(|host| host.mac),
        )
    };
    let needs = [
        ("shared/hosts.rs", "set", Store),
        ("shared/hosts.rs", "use_host", Load),
    ];
    check(model, &[None, Some([9; 6])], &needs);
}
