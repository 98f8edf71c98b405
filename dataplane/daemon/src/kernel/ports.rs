//! Keeps the ports on their interfaces, and works out which links belong to which port.

use std::collections::{BTreeMap, BTreeSet};

use holdfast_fib::Link;
use holdfast_fpm::IfIndex;
use holdfast_ports::{Attachment, PortInfo, PortKind, Ports};
use holdfast_service::netlink::KernelLink;
use tracing::{info, warn};

use super::Mirror;
use crate::reload::PortSet;

/// Returns the links that differ from what the tables have.
pub fn follow(
    ports: &PortSet,
    mirror: &mut Mirror,
    changed: &BTreeSet<IfIndex>,
) -> Vec<(IfIndex, Option<Link>)> {
    let (in_use, ports) = (ports.info(), &ports.borrow());
    let mut by_index = BTreeMap::new();
    for port in &in_use {
        by_index.extend(follow_interface(ports, port, mirror, changed).map(|index| (index, port)));
    }
    // A link depends on its parent and its master, so all are worked out afresh.
    let describe = |(index, link): (IfIndex, &KernelLink)| {
        let as_port = by_index.get(&index).map(|&port| (port, 0));
        let place = as_port.or_else(|| Some((*by_index.get(&link.parent?)?, link.vlan?)));
        let place = place.filter(|&(_, vlan)| vlan != 0 || as_port.is_some());
        let link = Link {
            mac: link.mac,
            mtu: place.map_or(link.mtu, |(port, _)| link.mtu.min(port.max_mtu())),
            up: link.is_up(),
            port: place.map(|(port, _)| port.id.0),
            vlan: place.map_or(0, |(_, vlan)| vlan),
            table: mirror.table_of(index),
            is_vrf: link.is_vrf,
        };
        (index, link)
    };
    let links: BTreeMap<_, _> = mirror.links.iter().map(describe).collect();
    for port in &in_use {
        let now = attachments(&links, port);
        if now != attachments(&mirror.published, port) {
            let told = ports.set_attachments(port.id, &now);
            told.unwrap_or_else(|error| warn!("{error}"));
        }
    }

    let old = std::mem::replace(&mut mirror.published, links);
    let all: BTreeSet<_> = old.keys().chain(mirror.published.keys()).collect();
    (all.into_iter())
        .filter(|index| old.get(index) != mirror.published.get(index))
        .map(|&index| (index, mirror.published.get(&index).copied()))
        .collect()
}

fn attachments(links: &BTreeMap<IfIndex, Link>, port: &PortInfo) -> Vec<Attachment> {
    let on_port = |link: &Link| {
        let (number, vlan) = link.attachment()?;
        (number == port.id.0).then_some(Attachment {
            vlan,
            mac: link.mac,
            domain: link.table.0,
        })
    };
    links.values().filter_map(on_port).collect()
}

/// Returns the port's interface, if it has one.
fn follow_interface(
    ports: &Ports,
    port: &PortInfo,
    mirror: &Mirror,
    changed: &BTreeSet<IfIndex>,
) -> Option<IfIndex> {
    let current = || ports.ifindex(port.id).map(IfIndex);
    let is_gone = |index| changed.contains(&index) && mirror.links.get(index).is_none();
    if current().is_some_and(is_gone) {
        warn!("port {} is gone", port.name);
        ports.detach(port.id);
    }
    // A DPDK port makes its own interface.
    let successor = mirror
        .links
        .find(&port.name)
        .filter(|it| changed.contains(it));
    if current().is_none() && (port.kind == PortKind::Dpdk || successor.is_some()) {
        match ports.reattach(port.id) {
            Ok(_) => info!("port {} is back", port.name),
            Err(error) => warn!("{error}"),
        }
    }
    let index = current()?;
    if let Some(link) = mirror.links.get(index).filter(|_| changed.contains(&index)) {
        let told = ports.link_changed(port.id, link.mac, link.mtu, link.is_set_up());
        told.unwrap_or_else(|error| warn!("{error}"));
    }
    Some(index)
}
