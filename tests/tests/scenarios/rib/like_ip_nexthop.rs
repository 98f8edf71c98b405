//! `holdfast nexthop` accepts and refuses what `ip nexthop` does, and ends with the same objects.

use serde_json::json;

use super::twins::Twins;

const OBJECTS: &str = "\
    nexthop add id 1 via 198.18.1.2 dev eth1
    nexthop add id 2 via 198.18.2.2 dev eth2
    nexthop add id 3 via 2001:db8:1::2 dev eth1
    nexthop add id 4 blackhole
    nexthop add id 5 via 198.18.1.5 fdb
    nexthop add id 6 group 1/2
    nexthop add id 7 group 1/2 type resilient buckets 8 idle_timer 60 unbalanced_timer 90";

/// With the page's addresses moved to documentation ranges, and its missing id 6 supplied.
#[test]
fn the_examples_of_the_manual_page() {
    let twins = Twins::new();
    twins.prepare("address add 192.0.2.254/24 dev eth0\naddress add 203.0.113.254/24 dev eth0");
    twins.ours.rib.cli("nexthop ls");
    twins.accept(
        "nexthop add id 1 via 192.0.2.1 dev eth0
         nexthop add id 2 via 203.0.113.1 dev eth0
         nexthop add id 3 group 1/2
         nexthop add id 4 group 1,5/2,11
         nexthop add id 5 via 192.0.2.2 fdb
         nexthop add id 6 via 192.0.2.3 fdb
         nexthop add id 7 group 5/6 fdb
         nexthop add id 10 group 1/2 type resilient buckets 32",
    );
    twins.assert_same_nexthops(8);

    // A kernel may lack MPLS, so this example is not given to `ip`.
    let rib = &twins.ours.rib;
    for words in [
        "nexthop del id 2",
        "nexthop add id 2 encap mpls 200/300 via 203.0.113.1 dev eth0",
    ] {
        rib.cli(words);
    }
    let labelled = &twins.ours.daemon.cli_json("nexthop get id 2")[0];
    let encap = json!({"encap_type": "mpls", "dst": "200/300"});
    assert_eq!(labelled["encap"], encap);
}

#[test]
fn replace_delete_and_flush() {
    let twins = Twins::new();
    twins.accept(OBJECTS);
    twins.accept(
        "nexthop add id 8 dev eth0 protocol bgp
         -6 nexthop add id 9 dev eth0
         -6 nexthop add id 10 blackhole
         nex a id 11 via inet 192.0.2.9 dev eth0 onlink
         nexthop add id 12 via fe80::9 dev eth0
         nexthop add id 13 group 4 type mpath
         nexthop replace id 14 group 1,256/3
         nexthop replace id 1 via 198.18.1.3 dev eth1
         nexthop replace id 6 group 1,3/2/8
         nexthop replace id 7 group 1/2 type resilient idle_timer 30",
    );
    twins.assert_same_nexthops(14);
    for (words, left) in [
        ("nexthop del id 8", 13),
        // Its group goes with its last member.
        ("nexthop delete id 4", 11),
        ("nexthop flush dev eth0", 8),
        ("nexthop flush dev eth0", 8),
        ("nexthop flush groups", 5),
        ("nexthop flush", 0),
    ] {
        twins.accept(words);
        twins.assert_same_nexthops(left);
    }
}

#[test]
fn refusals_change_nothing() {
    let twins = Twins::new();
    twins.prepare("link add down0 type veth peer name down1");
    twins.accept(OBJECTS);
    twins.accept("route add 2001:db8:a::/48 nhid 3");
    twins.refuse(
        "nexthop add id 1 via 198.18.1.2 dev eth1
         nexthop add id 20
         nexthop add id 20 via 198.18.1.2
         nexthop add id 20 via 192.0.2.1 dev eth1
         nexthop add id 20 via 198.18.2.2 dev eth1
         nexthop add id 20 via 2001:db8:9::1 dev eth1
         nexthop add id 20 via 2001:db8:1::1 dev eth1
         nexthop add id 20 via ff02::1 dev eth1
         nexthop add id 20 via 198.18.1.2 dev nothing
         nexthop add id 20 via 198.18.1.256 dev eth1
         nexthop add id 20 dev down0
         nexthop add id 20 dev eth1 onlink
         -6 nexthop add id 20 via 198.18.1.2 dev eth1
         -4 nexthop add id 20 via inet6 2001:db8:1::2 dev eth1
         nexthop add id 20 blackhole dev eth1
         nexthop add id 20 blackhole via 198.18.1.2
         nexthop add id 20 blackhole fdb
         nexthop add id 20 via 198.18.1.2 dev eth1 fdb
         nexthop add id 20 via 198.18.1.2 onlink fdb
         nexthop add id 20 group 1/99
         nexthop add id 20 group 1/1
         nexthop add id 20 group 1/6
         nexthop add id 20 group 1/4
         nexthop add id 20 group 1/5
         nexthop add id 20 group 1/2 fdb
         nexthop add id 20 group 1/2 dev eth1
         nexthop add id 20 group 1/2 blackhole
         -4 nexthop add id 20 group 1/2
         nexthop add id 20 group 1,0/2
         nexthop add id 20 group 1,65537/2
         nexthop add id 20 group 1//2
         nexthop add id 20 group one
         nexthop add id 20 group
         nexthop add id 20 group 1/2 type fancy
         nexthop add id 20 group 1/2 type resilient
         nexthop add id 20 group 1/2 type resilient buckets 0
         nexthop add id 20 group 1/2 type resilient buckets 65536
         nexthop add id 20 group 1/2 type resilient buckets 8 idle_timer 42949673
         nexthop add id 20 group 1/2 type mpath buckets 8
         nexthop add id 20 encap mpls 1048576 via 198.18.1.2 dev eth1
         nexthop add id 20 blackhole protocol nonsense
         nexthop add id 20 blackhole paint
         nexthop add id -1 blackhole
         nexthop add id 4294967296 blackhole
         nexthop replace blackhole
         nexthop replace id 1 group 2
         nexthop replace id 1 blackhole
         nexthop replace id 3 via 198.18.1.2 dev eth1
         nexthop replace id 6 via 198.18.1.2 dev eth1
         nexthop replace id 6 group 1/2 type resilient buckets 8
         nexthop replace id 7 group 1/2
         nexthop replace id 7 group 1/2 type resilient buckets 16
         nexthop del id 99
         nexthop del
         nexthop flush dev nothing
         nexthop flush vrf nothing
         nexthop flush paint",
    );
    twins.assert_same_nexthops(7);
}
