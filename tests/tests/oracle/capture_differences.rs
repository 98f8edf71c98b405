//! Where a capture's stream does not end at the kernel's routes, and why.

pub struct Difference {
    pub captures: &'static [&'static str],
    /// `+` is a route that only the replay has, and `-` one that only the kernel has.
    pub routes: &'static [&'static str],
}

pub const DIFFERENCES: &[Difference] = &[
    // These modes send a placeholder for a link-local gateway. zebra gives Linux a permanent
    // neighbour of that address, so it forwards all the same.
    Difference {
        captures: &[
            "8.4.4-inline/bgp-unnumbered",
            "8.4.4-legacy/bgp-unnumbered",
            "10.3-inline/bgp-unnumbered",
            "10.3-legacy/bgp-unnumbered",
        ],
        routes: &[
            "+203.0.113.0/25: 169.254.0.1 eth1",
            "+203.0.113.128/25: 169.254.0.1 eth1, 169.254.0.1 eth2",
            "-203.0.113.0/25: fe80::1:2 eth1",
            "-203.0.113.128/25: fe80::1:2 eth1, fe80::2:2 eth2",
        ],
    },
    // 10.3 never deletes connected and local routes. Live, they go with their address or link.
    Difference {
        captures: &[
            "10.3-nhg/connected",
            "10.3-inline/connected",
            "10.3-legacy/connected",
            "10.3-nhg/interface-gone",
            "10.3-inline/interface-gone",
            "10.3-legacy/interface-gone",
        ],
        routes: &["+192.0.2.128/26: eth3", "+2001:db8:3::/64: eth3"],
    },
    Difference {
        captures: &[
            "10.3-nhg/connected",
            "10.3-inline/connected",
            "10.3-legacy/connected",
        ],
        routes: &["+198.18.0.0/24: eth1", "+198.18.0.1: eth1"],
    },
    // 10.x never deletes a kernel route. In 10.7.0's nhg mode it goes later, with its next hop.
    Difference {
        captures: &[
            "10.3-inline/connected",
            "10.3-legacy/connected",
            "10.7.0-nhg/connected",
            "10.7.0-legacy/connected",
        ],
        routes: &["+198.18.6.0/24: 192.0.2.66 eth2"],
    },
    // 10.3 never defines this kernel route's next hop, so the route is held.
    Difference {
        captures: &["10.3-nhg/connected"],
        routes: &["-198.18.5.0/24: 192.0.2.66 eth2"],
    },
    // 10.x leaves it to Linux to prune paths on dead links. Live, those hold no bucket.
    Difference {
        captures: &[
            "10.3-nhg/interface-gone",
            "10.3-inline/interface-gone",
            "10.3-legacy/interface-gone",
            "10.7.0-nhg/interface-gone",
        ],
        routes: &[
            "+203.0.113.0/25: 192.0.2.130 eth3, 192.0.2.2 eth1, 192.0.2.66 eth2",
            "-203.0.113.0/25: 192.0.2.2 eth1",
        ],
    },
    Difference {
        captures: &[
            "10.3-nhg/interface-gone",
            "10.3-inline/interface-gone",
            "10.3-legacy/interface-gone",
        ],
        routes: &["+203.0.113.128/25: 192.0.2.66 eth2"],
    },
    // zebra withdraws the subnets of a link without carrier, and Linux only flags them.
    Difference {
        captures: &[
            "8.4.4-nhg/interface-gone",
            "8.4.4-inline/interface-gone",
            "8.4.4-legacy/interface-gone",
            "10.7.0-nhg/interface-gone",
            "10.7.0-inline/interface-gone",
        ],
        routes: &["-192.0.2.64/26: eth2", "-2001:db8:2::/64: eth2"],
    },
    // The stream is right: after carrier returns, 8.4.4 leaves Linux a member short.
    Difference {
        captures: &[
            "8.4.4-nhg/ecmp-member-linkdown",
            "8.4.4-inline/ecmp-member-linkdown",
            "8.4.4-legacy/ecmp-member-linkdown",
        ],
        routes: &[
            "+198.18.0.0/24: 192.0.2.130 eth3, 192.0.2.2 eth1, 192.0.2.66 eth2",
            "+203.0.113.0/25: 192.0.2.130 eth3, 192.0.2.2 eth1, 192.0.2.66 eth2",
            "+203.0.113.128/25: 192.0.2.130 eth3, 192.0.2.2 eth1, 192.0.2.66 eth2",
            "+2001:db8:100::/48: 2001:db8:1::2 eth1, 2001:db8:2::2 eth2, 2001:db8:3::2 eth3",
            "-198.18.0.0/24: 192.0.2.130 eth3, 192.0.2.2 eth1",
            "-203.0.113.0/25: 192.0.2.130 eth3, 192.0.2.2 eth1",
            "-203.0.113.128/25: 192.0.2.130 eth3, 192.0.2.2 eth1",
            "-2001:db8:100::/48: 2001:db8:1::2 eth1, 2001:db8:3::2 eth3",
        ],
    },
    // The recording kernel had no MPLS, and refused routes that the replay still carries.
    Difference {
        captures: &[
            "8.4.4-inline/mpls-push.2",
            "8.4.4-legacy/mpls-push.2",
            "10.3-inline/mpls-push.2",
            "10.3-legacy/mpls-push.2",
        ],
        routes: &[
            "+203.0.113.0/25: 192.0.2.2 eth1",
            "+203.0.113.128/25: 192.0.2.2 eth1, 192.0.2.66 eth2",
        ],
    },
    // The same, but a refused group is replayed as its first member alone.
    Difference {
        captures: &[
            "8.4.4-nhg/mpls-push.2",
            "10.3-nhg/mpls-push.2",
            "10.7.0-nhg/mpls-push.2",
        ],
        routes: &[
            "+203.0.113.0/25: 192.0.2.2 eth1",
            "+203.0.113.128/25: 192.0.2.2 eth1",
        ],
    },
    // Nor had it SRv6.
    Difference {
        captures: &["10.3-nhg/srv6.2", "10.7.0-nhg/srv6.2"],
        routes: &["+2001:db8:f01::1: eth1", "+203.0.113.1: 2001:db8:1::2 eth1"],
    },
    Difference {
        captures: &["10.3-inline/srv6.2"],
        routes: &["+2001:db8:f01::1: eth1", "+203.0.113.1: 169.254.0.1 eth1"],
    },
    // The legacy module sends a source-specific route with its source as the destination.
    Difference {
        captures: &["10.3-legacy/tables", "10.7.0-legacy/tables"],
        routes: &[
            "+2001:db8:200::/48: 2001:db8:2::2 eth2",
            "-2001:db8:101::/48 from 2001:db8:200::/48: 2001:db8:2::2 eth2",
        ],
    },
    // A stopping zebra empties the kernel and tells FPM nothing, so forwarding goes on.
    Difference {
        captures: &[
            "8.4.4-nhg/shutdown-zebra",
            "10.3-nhg/shutdown-zebra",
            "10.7.0-nhg/shutdown-zebra",
        ],
        routes: &[
            "+198.18.0.0/24: blackhole",
            "+2001:db8:100::/48: 2001:db8:1::2 eth1, 2001:db8:2::2 eth2",
            "+198.18.1.0/24: 192.0.2.130 eth3",
            "+203.0.113.0/25: 192.0.2.2 eth1, 192.0.2.66 eth2",
            "+203.0.113.128/25: 192.0.2.130 eth3",
        ],
    },
    // The stream is right: iproute2 6.1 printed only the low byte of each weight.
    Difference {
        captures: &["10.7.0-nhg/weight-16bit"],
        routes: &[
            "+203.0.113.0/25: 192.0.2.130 eth3 x65535, 192.0.2.2 eth1 x9362, 192.0.2.66 eth2 x18724",
            "-203.0.113.0/25: 192.0.2.130 eth3 x255, 192.0.2.2 eth1 x146, 192.0.2.66 eth2 x36",
        ],
    },
    // Namespace VRFs are not supported. They all send table 254, so the last writer of each prefix
    // wins; in 8.4.4's nhg mode no next hop is ever defined, and every route is held.
    Difference {
        captures: &[
            "8.4.4-nhg/netns-vrf",
            "8.4.4-legacy/netns-vrf",
            "10.3-nhg/netns-vrf",
            "10.3-legacy/netns-vrf",
            "10.7.0-nhg/netns-vrf",
        ],
        routes: &[
            "-192.0.2.0/26: eth1",
            "-192.0.2.64/26: eth2",
            "-192.0.2.128/26: eth3",
            "-203.0.113.0/25: 192.0.2.2 eth1",
            "-2001:db8:1::/64: eth1",
            "-2001:db8:2::/64: eth2",
            "-2001:db8:3::/64: eth3",
        ],
    },
    Difference {
        captures: &[
            "8.4.4-legacy/netns-vrf",
            "10.3-nhg/netns-vrf",
            "10.3-legacy/netns-vrf",
            "10.7.0-nhg/netns-vrf",
        ],
        routes: &[
            "+192.0.2.0/26: if21",
            "+192.0.2.64/26: if22",
            "+192.0.2.128/26: if23",
            "+198.51.100.0/24: if24",
            "+203.0.113.0/25: 198.51.100.2 eth1",
            "+2001:db8:1::/64: if21",
            "+2001:db8:2::/64: if22",
            "+2001:db8:3::/64: if23",
            "+2001:db8:4::/64: if24",
            "+2001:db8:100::/48: 2001:db8:4::2 eth1",
        ],
    },
    // And 10.x adds the other namespace's own addresses.
    Difference {
        captures: &[
            "10.3-nhg/netns-vrf",
            "10.3-legacy/netns-vrf",
            "10.7.0-nhg/netns-vrf",
        ],
        routes: &[
            "+192.0.2.2: if21",
            "+192.0.2.66: if22",
            "+192.0.2.130: if23",
            "+198.51.100.2: if24",
            "+2001:db8:1::2: if21",
            "+2001:db8:2::2: if22",
            "+2001:db8:3::2: if23",
            "+2001:db8:4::2: if24",
        ],
    },
];
