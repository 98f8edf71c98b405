//! All that decides the flows: where each rule leads, the `dpdk` ports and the router's addresses.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use holdfast_fib::{Adjacency, Fib, Interface, NextStep};
use holdfast_fpm::{Family, IfIndex, PolicyRule, TableId};
use holdfast_ports::rte_flow::Redirect;
use holdfast_ports::{PortId, PortInfo, PortKind};
use ipnet::IpNet;

use crate::kernel::Mirror;
use crate::ports::{self, PortSet};

#[derive(Clone, Default, PartialEq)]
pub struct Inputs {
    pub ports: Vec<Port>,
    /// In the order in which they apply.
    pub rules: Vec<(PolicyRule, RuleTarget)>,
    pub local: Vec<IpNet>,
}

#[derive(Clone, PartialEq)]
pub struct Port {
    pub info: PortInfo,
    pub ifindex: Option<IfIndex>,
    pub link: Option<Interface>,
}

/// What a rule's table does with the rule's packets.
#[derive(Clone, PartialEq)]
pub enum RuleTarget {
    /// It has no route for any, so they go on to the next rule.
    Nowhere,
    Software(&'static str),
    Gateway(Gateway),
}

#[derive(Clone, PartialEq)]
pub struct Gateway {
    pub address: IpAddr,
    pub interface: String,
    pub adjacency: Adjacency,
    route_mtu: Option<u32>,
}

impl Inputs {
    /// Adds what Linux knows to the tables' [`rule_targets`].
    pub fn take(ports: &PortSet, mirror: &Mirror, rules: Vec<(PolicyRule, RuleTarget)>) -> Self {
        let port = |ports::Port { info, ifindex }| Port {
            link: ifindex.and_then(|index| mirror.interfaces().get(index)),
            ifindex,
            info,
        };
        let ports = ports.in_use().into_iter();
        let ports = ports.filter(|it| it.info.kind == PortKind::Dpdk).map(port);
        let local = (!rules.is_empty()).then(|| mirror.local_prefixes());
        Self {
            ports: ports.collect(),
            rules,
            local: local.into_iter().flatten().map(|(_, it)| it).collect(),
        }
    }

    /// How a device sends what comes by `input` to the gateway, or why it must not.
    pub fn exit(&self, input: &Port, gateway: &Gateway) -> Result<Redirect, String> {
        let (name, address) = (&gateway.interface, gateway.address);
        let is_dpdk = |&port: &PortId| self.ports.iter().any(|it| it.info.id == port);
        let link = &gateway.adjacency;
        let Some(at) = link.attachment.filter(|it| is_dpdk(&PortId(it.port))) else {
            return Err(format!("the output {name} is not a dpdk port"));
        };
        if at.vlan != 0 {
            return Err(format!("the output {name} is a VLAN"));
        }
        if link.step == NextStep::LinkDown {
            return Err(format!("the output {name} is down"));
        }
        let Some(from) = input.link.filter(|link| link.up) else {
            return Err(format!("the input {} is down", input.info.name));
        };
        let mtu = link.mtu.min(gateway.route_mtu.unwrap_or(u32::MAX));
        if mtu < from.mtu {
            return Err(format!("the MTU falls from {} to {mtu}", from.mtu));
        }
        match link.destination_mac {
            Some(destination) => Ok(Redirect {
                port: PortId(at.port),
                source: link.source_mac,
                destination,
            }),
            None => Err(format!("the neighbour {address} is not resolved")),
        }
    }
}

pub fn rule_targets(fib: &Fib) -> Vec<(PolicyRule, RuleTarget)> {
    let mut known = BTreeMap::new();
    let rules = fib.policy_rules().map(|view| {
        let everywhere: IpAddr = match view.rule.family {
            Family::Ipv4 => Ipv4Addr::UNSPECIFIED.into(),
            Family::Ipv6 => Ipv6Addr::UNSPECIFIED.into(),
        };
        let to = (view.rule.destination).unwrap_or(IpNet::new_assert(everywhere, 0));
        let (table, to) = (view.rule.table, to.trunc());
        let target = (known.entry((table, to))).or_insert_with(|| target(fib, table, to));
        (view.rule.clone(), target.clone())
    });
    rules.collect()
}

fn target(fib: &Fib, table: TableId, to: IpNet) -> RuleTarget {
    // The prefixes inside one follow it directly.
    let next = fib.visit_routes((table, Family::of(to.addr())), Some(to), 1, |_| ());
    let route = fib.routes_covering(table, to).into_iter().next();
    if next.is_some_and(|next| to.contains(&next))
        || route.is_some_and(|it| it.key.source.is_some())
    {
        return RuleTarget::Software("no one route of its table takes all its packets");
    }
    let Some(route) = route else {
        return RuleTarget::Nowhere;
    };
    let [member] = &route.spec.members[..] else {
        return RuleTarget::Software("its route has several paths");
    };
    // The buckets would all look idle, and so move when the group grows.
    let buckets = fib.table_of(route.leaf);
    if buckets.is_multipath() {
        return RuleTarget::Software("its route has a bucket table");
    }
    // Even a single path hands its one bucket over, and only the workers have the pins.
    if buckets.for_hardware().any(|(_, has_pins)| has_pins) {
        return RuleTarget::Software("its route is handing flows over");
    }
    if member.next_hop.path().is_none() {
        return RuleTarget::Software("its route does not forward");
    }
    let adjacency = fib.adjacency(&member.next_hop);
    if adjacency.encap.is_some() || adjacency.step == NextStep::UnsupportedEncap {
        return RuleTarget::Software("its route has an encapsulation");
    }
    // Linux is told to confirm every gateway, whoever forwards to it. That is not so for hosts.
    let (Some(index), Some(address)) = (adjacency.interface, adjacency.gateway) else {
        return RuleTarget::Software("its route has no gateway");
    };
    let name = fib.interface_names().get(&index).cloned();
    RuleTarget::Gateway(Gateway {
        address,
        interface: name.unwrap_or_else(|| format!("if{index}")),
        adjacency,
        route_mtu: route.details.mtu.filter(|&mtu| mtu > 0),
    })
}
