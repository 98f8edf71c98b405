//! `nexthop` and `nexthop bucket`, with every selector of ip-nexthop(8).

use super::Twins;

fn twins() -> Twins {
    Twins::new(|_| Vec::new())
}

#[test]
fn next_hops_are_listed_alike() {
    let twins = twins();
    for (words, items) in [
        ("nexthop", 11),
        ("nexthop show", 11),
        ("nex ls", 11),
        ("-4 nexthop list", 5),
        ("-6 nexthop list", 2),
        ("nexthop show id 12", 1),
        ("nexthop show dev eth1", 2),
        ("-6 nexthop show dev eth1", 1),
        ("nexthop show dev br0", 0),
        ("nexthop show master br0", 1),
        ("nexthop show master eth1", 0),
        ("nexthop show groups", 4),
        ("nexthop show groups dev eth2", 0),
        ("nexthop show protocol 186", 1),
        ("-d nexthop show id 4", 1),
        ("-d nexthop show id 5", 1),
    ] {
        twins.assert_same(words, items);
    }
    for id in [1, 2, 3, 4, 5, 6, 7, 10, 11, 12, 13] {
        twins.assert_same(&format!("nexthop get id {id}"), 1);
    }
    let (ours, theirs) = twins.both("-json -pretty nexthop show dev eth2 protocol 11 id 2");
    assert_eq!(ours.success(), theirs.success());
}

/// The manual says that `fdb` selects. Linux ignores it, so its list is narrowed here.
#[test]
fn fdb_selects_the_fdb_next_hops() {
    let (ours, theirs) = twins().both("nexthop show fdb");
    let (ours, theirs) = (ours.success(), theirs.success());
    let expected: Vec<_> = theirs
        .lines()
        .filter(|line| line.ends_with("fdb"))
        .collect();
    assert_eq!(expected.len(), 2);
    assert_eq!(ours.lines().collect::<Vec<_>>(), expected);
}

#[test]
fn buckets_are_listed_alike() {
    let twins = twins();
    for (words, items) in [
        ("nexthop bucket", 12),
        ("nexthop bucket show", 12),
        ("nex b l", 12),
        ("-4 nexthop bucket list", 10),
        ("-6 nexthop bucket list", 2),
        ("nexthop bucket show id 12", 8),
        ("nexthop bucket show nhid 1", 4),
        ("nexthop bucket show id 13 nhid 1", 2),
        ("nexthop bucket show id 13 nhid 2", 0),
        ("nexthop bucket show nhid 99", 0),
        ("nexthop bucket show dev eth1", 6),
        ("nexthop bucket show master br0", 2),
        ("nexthop bucket get id 12 index 0", 1),
        ("nexthop bucket get index 7 id 12", 1),
    ] {
        twins.assert_same(words, items);
    }
    // The manual allows these two, though `ip` rejects them.
    assert_eq!(
        twins
            .daemon
            .cli("nexthop bucket show groups")
            .lines()
            .count(),
        12
    );
    assert_eq!(twins.daemon.cli("nexthop bucket show fdb"), "");
}

#[test]
fn mistakes_fail_alike() {
    let twins = twins();
    for words in [
        "nexthop get id 99",
        "nexthop show id 99",
        "nexthop get id",
        "nexthop get id x",
        "nexthop get id 4294967296",
        "nexthop show dev absent0",
        "nexthop show master absent0",
        "nexthop show dev eth1 master absent0",
        "nexthop show vrf absent0",
        "nexthop show vrf eth1",
        "nexthop show protocol x",
        "nexthop bucket show id 11",
        "nexthop bucket show dev absent0",
        "nexthop bucket show master absent0",
        "nexthop bucket show vrf br0",
        "nexthop bucket get id 12 index 8",
        "nexthop bucket get id 12 index 65536",
        "nexthop bucket get id 11 index 0",
        "nexthop bucket get id 1 index 0",
        "nexthop bucket get id 99 index 0",
    ] {
        twins.assert_same_error(words);
    }
    for words in [
        "nexthop get",
        "nexthop get id 0",
        "nexthop paint",
        "nexthop show colour",
        "nexthop bucket paint",
        "nexthop bucket get id 12",
        "nexthop bucket show id 99",
    ] {
        twins.assert_same_failure(words);
    }
}
