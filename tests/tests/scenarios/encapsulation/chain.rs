//! A client, three Holdfast routers and a server in a row.
//!
//! Link *n*, from 0 to 3, is 198.18.*n*.0/24 and 2001:db8:*n*::/64. Its western end is 1 and is
//! called `east`, and its eastern end is 2 and is called `west`. The routers have no routes.

use std::net::IpAddr;

use holdfast_fpm::{Family, Path};
use holdfast_tests::lab::{FAMILIES, Ports};
use holdfast_tests::{Holdfastd, Netns, Veth, wait_until};

use crate::forwarding::echo_streams;

#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    West,
    East,
}

pub struct Chain {
    /// Of nodes 1 to 3.
    pub daemons: Vec<Holdfastd>,
    pub nodes: Vec<Netns>,
}

pub fn address(link: usize, end: u8, family: Family) -> IpAddr {
    let text = match family {
        Family::Ipv4 => format!("198.18.{link}.{end}"),
        Family::Ipv6 => format!("2001:db8:{link}::{end}"),
    };
    text.parse().unwrap()
}

impl Chain {
    pub fn start(ports: Ports) -> Self {
        let names = ["client", "r1", "r2", "r3", "server"];
        let nodes = Vec::from(names.map(Netns::new));
        let is_dpdk = |node: usize| ports == Ports::DpdkAfPacket && (1..=3).contains(&node);
        let wire = |node, name: &str| format!("{name}{}", if is_dpdk(node) { "-wire" } else { "" });
        for link in 0..4 {
            let (east, west) = (wire(link, "east"), wire(link + 1, "west"));
            Veth::new(&nodes[link], &east, &nodes[link + 1], &west).create();
        }
        let start = |node: usize| {
            let mut daemon = Holdfastd::builder().netns(&nodes[node]);
            for (number, name) in ["west", "east"].into_iter().enumerate() {
                daemon = match is_dpdk(node) {
                    true => daemon.port(&format!(
                        "dpdk:{name}=net_af_packet{number},iface={name}-wire"
                    )),
                    false => daemon.port(name),
                };
            }
            daemon
                .args(is_dpdk(node).then_some("--eal=--no-huge"))
                .start()
        };
        let daemons: Vec<_> = (1..=3).map(start).collect();
        for (family, length) in FAMILIES.into_iter().zip(["24", "64 nodad"]) {
            for link in 0..4 {
                for (node, end, dev) in [(link, 1, "east"), (link + 1, 2, "west")] {
                    nodes[node].ip(&format!(
                        "address add dev {dev} {}/{length}",
                        address(link, end, family)
                    ));
                }
            }
            nodes[0].ip(&format!("route add default via {}", address(0, 2, family)));
            nodes[4].ip(&format!("route add default via {}", address(3, 1, family)));
        }
        for daemon in &daemons {
            wait_until("the links are connected", || {
                let routes = daemon.status().routes;
                routes.ipv4 == 2 && routes.ipv6 >= 2
            });
        }
        Self { daemons, nodes }
    }

    /// From a node to its neighbour.
    pub fn path(&self, node: usize, side: Side, family: Family) -> Path {
        let (gateway, dev) = match side {
            Side::West => (address(node - 1, 1, family), "west"),
            Side::East => (address(node, 2, family), "east"),
        };
        Path::via(gateway, self.nodes[node].ifindex(dev))
    }

    /// The packets fill the hosts' MTU, so this works only if the routers report a smaller one.
    pub fn carry_tcp(&self) {
        for family in FAMILIES {
            echo_streams(&self.nodes[0], &self.nodes[4], address(3, 2, family));
        }
    }

    /// An IPv4 packet that the first router must fragment before it adds its headers.
    pub fn carry_fragments(&self) {
        self.nodes[0].ip("route flush cache");
        let ping = "ping -n -c 1 -w 60 -M dont -s 1472 198.18.3.2";
        self.nodes[0].exec(ping).success();
        assert_ne!(self.daemons[0].status().slow_path["fragmented"], 0);
    }
}
