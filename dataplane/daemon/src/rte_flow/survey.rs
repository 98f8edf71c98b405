//! All that decides the flows: where each rule leads, the `dpdk` ports and the router's addresses.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use holdfast_fib::{Fib, Health, Link, NeighbourKey};
use holdfast_fpm::{Family, IfIndex, PolicyRule, TableId};
use holdfast_ports::rte_flow::Redirect;
use holdfast_ports::{PortId, PortInfo, PortKind};
use ipnet::IpNet;

use crate::kernel::Mirror;
use crate::ports::{self, PortSet};

#[derive(Clone, Default, PartialEq)]
pub struct Survey {
    pub ports: Vec<Port>,
    /// In the order in which they apply.
    pub rules: Vec<(PolicyRule, Lead)>,
    pub local: Vec<IpNet>,
}

#[derive(Clone, PartialEq)]
pub struct Port {
    pub info: PortInfo,
    pub ifindex: Option<IfIndex>,
    pub link: Option<Link>,
}

/// What a rule's table does with the rule's packets.
#[derive(Clone, PartialEq)]
pub enum Lead {
    /// It has no route for any, so they go on to the next rule.
    Nowhere,
    Software(&'static str),
    Gateway(Gateway),
}

#[derive(Clone, PartialEq)]
pub struct Gateway {
    pub key: NeighbourKey,
    pub interface: String,
    pub mac: Option<[u8; 6]>,
    health: Health,
    link: Option<Link>,
    route_mtu: Option<u32>,
}

impl Survey {
    /// Adds what Linux knows to the tables' [`leads`].
    pub fn take(ports: &PortSet, mirror: &Mirror, mut rules: Vec<(PolicyRule, Lead)>) -> Self {
        for (_, lead) in &mut rules {
            if let Lead::Gateway(gateway) = lead {
                gateway.complete(mirror);
            }
        }
        let port = |ports::Port { info, ifindex }| Port {
            link: ifindex.and_then(|index| mirror.published_link(index)),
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
        let (name, address) = (&gateway.interface, gateway.key.address);
        let is_dpdk = |&port: &PortId| self.ports.iter().any(|it| it.info.id == port);
        let port = gateway.link.and_then(|link| link.port).map(PortId);
        let (Some(link), Some(port)) = (gateway.link, port.filter(is_dpdk)) else {
            return Err(format!("the output {name} is not a dpdk port"));
        };
        if link.vlan != 0 {
            return Err(format!("the output {name} is a VLAN"));
        }
        if !link.up {
            return Err(format!("the output {name} is down"));
        }
        let Some(from) = input.link.filter(|link| link.up) else {
            return Err(format!("the input {} is down", input.info.name));
        };
        let mtu = link.mtu.min(gateway.route_mtu.unwrap_or(u32::MAX));
        if mtu < from.mtu {
            return Err(format!("the MTU falls from {} to {mtu}", from.mtu));
        }
        match gateway.mac.filter(|_| gateway.health == Health::Up) {
            Some(destination) => Ok(Redirect {
                port,
                source: link.mac,
                destination,
            }),
            None => Err(format!("the neighbour {address} is not resolved")),
        }
    }
}

impl Gateway {
    fn complete(&mut self, mirror: &Mirror) {
        self.interface = mirror.linux.links.name(self.key.interface);
        self.link = mirror.published_link(self.key.interface);
        self.mac = mirror.neighbours.mac(self.key);
    }
}

pub fn leads(fib: &Fib) -> Vec<(PolicyRule, Lead)> {
    let mut known = BTreeMap::new();
    let rules = fib.policy_rules().map(|view| {
        let everywhere: IpAddr = match view.rule.family {
            Family::Ipv4 => Ipv4Addr::UNSPECIFIED.into(),
            Family::Ipv6 => Ipv6Addr::UNSPECIFIED.into(),
        };
        let to = (view.rule.destination).unwrap_or(IpNet::new_assert(everywhere, 0));
        let (table, to) = (view.rule.table, to.trunc());
        let lead = (known.entry((table, to))).or_insert_with(|| lead(fib, table, to));
        (view.rule.clone(), lead.clone())
    });
    rules.collect()
}

fn lead(fib: &Fib, table: TableId, to: IpNet) -> Lead {
    // The prefixes inside one follow it directly.
    let next = fib.visit_routes((table, Family::of(to.addr())), Some(to), 1, |_| ());
    let route = fib.routes_covering(table, to).into_iter().next();
    if next.is_some_and(|next| to.contains(&next))
        || route.is_some_and(|it| it.key.source.is_some())
    {
        return Lead::Software("no one route of its table takes all its packets");
    }
    let Some(route) = route else {
        return Lead::Nowhere;
    };
    let [member] = &route.spec.members[..] else {
        return Lead::Software("its route has several paths");
    };
    // The buckets would all look idle, and so move when the group grows.
    if fib.table_of(route.set).is_multipath() {
        return Lead::Software("its route has a bucket table");
    }
    let Some(path) = member.way.path() else {
        return Lead::Software("its route does not forward");
    };
    if path.encap.is_some() {
        return Lead::Software("its route has an encapsulation");
    }
    // Linux is told to confirm every gateway, whoever forwards to it. That is not so for hosts.
    let Some(address) = path.gateway else {
        return Lead::Software("its route has no gateway");
    };
    Lead::Gateway(Gateway {
        key: NeighbourKey::new(path.interface, address),
        health: fib.health(&member.way),
        route_mtu: route.details.mtu.filter(|&mtu| mtu > 0),
        interface: String::new(),
        mac: None,
        link: None,
    })
}
