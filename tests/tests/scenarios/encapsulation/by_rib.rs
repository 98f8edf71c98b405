//! holdfast-rib configures the three routers.

use std::path::Path;

use holdfast_tests::lab::Ports;
use holdfast_tests::{HoldfastRib, Netns, wait_until};

use super::chain::Chain;
use crate::probes::ping_until;

fn configure(chain: &Chain, configs: [&str; 3]) -> [HoldfastRib; 3] {
    std::array::from_fn(|at| {
        let rib = HoldfastRib::builder(&chain.nodes[at + 1]).feeding(&chain.daemons[at]);
        rib.config(configs[at]).start()
    })
}

fn carry_tcp(chain: &Chain) {
    for server in ["198.18.3.2", "2001:db8:3::2"] {
        ping_until(&chain.nodes[0], server, " 1 received");
    }
    chain.carry_tcp();
}

#[test]
fn over_mpls() {
    let chain = Chain::start(Ports::Xdp);
    // A Linux that has MPLS refuses every label until its table is given a size.
    // Asking for a labelled route loads the module, if there is one.
    let _ = Netns::new("probe").exec("ip route add 192.0.2.0/24 encap mpls 100 dev lo");
    for node in &chain.nodes {
        if node.enter(|| Path::new("/proc/sys/net/mpls").exists()) {
            node.sysctl("net.mpls.platform_labels", "1000");
        }
    }
    let [first, middle, _last] = configure(
        &chain,
        [
            "ip route 198.18.3.0/24 198.18.1.2\nipv6 route 2001:db8:3::/64 2001:db8:1::2 label 106",
            "mpls lsp 104 198.18.2.2 explicit-null\n\
             mpls lsp 106 2001:db8:2::2 300\n\
             mpls lsp 200 198.18.1.1 implicit-null",
            "mpls lsp 300 2001:db8:3::2 implicit-null\n\
             ip route 198.18.0.0/24 198.18.2.1 label 200\n\
             ipv6 route 2001:db8::/64 2001:db8:2::1 label 200",
        ],
    );
    // Whether or not Linux has MPLS, the route must not stay there without its label.
    let is_bare = || {
        let route = chain.nodes[1].ip("route show 198.18.3.0/24");
        !route.is_empty() && !route.contains("mpls")
    };
    wait_until("Linux has the plain route", is_bare);
    first.configure("ip route 198.18.3.0/24 198.18.1.2 label 104");
    wait_until("the plain route is gone", || !is_bare());
    carry_tcp(&chain);
    assert_eq!(middle.json("show mpls table 106")["installed"], true);
    for rib in [&first, &middle] {
        let log = rib.process().log();
        assert!(log.matches("would not").count() <= 1, "{log}");
    }

    middle.configure("no mpls lsp 104");
    wait_until("the label is gone", || {
        !chain.daemons[1].cli("-M route show").contains("104")
    });
    first.configure("ip route 198.18.3.0/24 198.18.1.2");
    wait_until("Linux has the plain route again", is_bare);

    // The same when only the route's group changes.
    first.configure("no ip route 198.18.3.0/24\nnexthop-group G nexthop 198.18.1.2");
    wait_until("the route is gone", || !is_bare());
    first.configure("ip route 198.18.3.0/24 nexthop-group G");
    wait_until("Linux has the group's route", is_bare);
    first.configure("nexthop-group G nexthop 198.18.1.2 label 104");
    wait_until("the plain group is gone", || !is_bare());
    first.configure("nexthop-group G nexthop 198.18.1.2");
    wait_until("Linux has the group's route again", is_bare);
}

#[test]
fn over_srv6() {
    let chain = Chain::start(Ports::Xdp);
    // Eastwards with a routing header, and westwards with micro-SIDs and none.
    let [_first, middle, last] = configure(
        &chain,
        [
            "ip route 198.18.3.0/24 east segments 2001:db8:f2::e/2001:db8:f3::d
             ipv6 route 2001:db8:3::/64 east segments 2001:db8:f2::e/2001:db8:f3::d
             ipv6 route 2001:db8:f2::/48 2001:db8:1::2
             segment-routing srv6 locators locator A prefix 2001:db8:a1::/48
             segment-routing srv6 static-sids \
              sid 2001:db8:a1:d::/64 locator A behavior uDT46 vrf default",
            "ipv6 route 2001:db8:a1::/48 2001:db8:1::1
             segment-routing
              srv6
               locators
                locator B
                 prefix 2001:db8:a2::/48
                 behavior usid
                locator F
                 prefix 2001:db8:f2::/48
               static-sids
                sid 2001:db8:a2::/48 locator B behavior uN
                sid 2001:db8:f2::e/128 locator F behavior End.X interface east nexthop 2001:db8:2::2",
            "ip route 198.18.0.0/24 west segments 2001:db8:a2:a1:d:: encap-behavior H_Encaps_Red
             ipv6 route 2001:db8:a2::/48 2001:db8:2::1",
        ],
    );
    last.cli("route add 2001:db8::/64 encap seg6 mode encap.red segs 2001:db8:a2:a1:d:: dev west");
    last.cli("route add 2001:db8:f3::d encap seg6local action End.DT46 vrftable main dev lo");
    carry_tcp(&chain);
    let shown = middle.cli("-6 route show") + &last.cli("-6 route show");
    for words in [
        "encap seg6local action End flavors next-csid lblen 32 nflen 16 dev lo",
        "encap seg6local action End.X nh6 2001:db8:2::2 oif east dev east",
        "encap seg6local action End.DT46 vrftable main dev lo",
    ] {
        assert!(shown.contains(words), "{words} in {shown}");
    }
}
