//! Keeps the ports on their interfaces, and works out which links belong to which port.

use std::collections::{BTreeMap, BTreeSet};

use holdfast_fib::Link;
use holdfast_fpm::IfIndex;
use holdfast_linux::{KernelLink, Links};
use holdfast_ports::{Attachment, PortError, PortId, PortKind, Ports};
use tracing::warn;

use super::state::{Mirror, SharedMirror, differences};
use crate::ports::Port;

/// Returns the links that differ from what the tables have.
pub fn update_links(mirror: &mut Mirror, in_use: &[Port]) -> Vec<(IfIndex, Option<Link>)> {
    let attached = in_use.iter().filter_map(|it| Some((it.ifindex?, &it.info)));
    let by_index: BTreeMap<_, _> = attached.collect();
    // A link depends on its parent and its master, so all are worked out afresh.
    let describe = |(index, link): (IfIndex, &KernelLink)| {
        let as_port = by_index.get(&index).map(|&port| (port, 0));
        let on_port = as_port.or_else(|| Some((*by_index.get(&link.parent?)?, link.vlan?)));
        let on_port = on_port.filter(|&(_, vlan)| vlan != 0 || as_port.is_some());
        let link = Link {
            mac: link.mac,
            mtu: on_port.map_or(link.mtu, |(port, _)| link.mtu.min(port.max_mtu())),
            up: link.is_up(),
            port: on_port.map(|(port, _)| port.id.0),
            vlan: on_port.map_or(0, |(_, vlan)| vlan),
            table: mirror.table_of(index),
            is_vrf: link.is_vrf,
        };
        (index, link)
    };
    let links: BTreeMap<_, _> = mirror.linux.links.iter().map(describe).collect();
    let changes = differences(&mirror.published, &links);
    mirror.published = links;
    changes
}

/// A port that is not in use carries no link, so Linux gets all that it receives.
pub fn tell_links(ports: &Ports, mirror: &Mirror, changed: &BTreeSet<IfIndex>) {
    for port in ports.info() {
        let index = ports.ifindex(port.id).map(IfIndex);
        let index = index.filter(|index| changed.contains(index));
        if let Some(link) = index.and_then(|index| mirror.linux.links.get(index)) {
            let told = ports.link_changed(port.id, link.mac, link.mtu, link.is_set_up());
            told.unwrap_or_else(|error| warn!("{error}"));
        }
        let told = ports.set_attachments(port.id, &attachments(&mirror.published, port.id));
        told.unwrap_or_else(|error| warn!("{error}"));
    }
}

pub fn set_local_prefixes(ports: &Ports, mirror: &SharedMirror) {
    let local = mirror.read().local_prefixes();
    let told = ports.set_local_prefixes(&local);
    told.unwrap_or_else(|error| warn!("{error}"));
}

fn attachments(links: &BTreeMap<IfIndex, Link>, port: PortId) -> Vec<Attachment> {
    let on_port = |link: &Link| {
        let (number, vlan) = link.attachment()?;
        (number == port.0).then_some(Attachment {
            vlan,
            mac: link.mac,
            domain: link.table.0,
        })
    };
    links.values().filter_map(on_port).collect()
}

/// The change that a port needs, if its interface has gone or a successor has come. The change
/// says whether the port is attached again.
pub fn repair(
    Port { info, ifindex }: &Port,
    links: &Links,
    changed: &BTreeSet<IfIndex>,
) -> Option<impl FnOnce(&mut Ports) -> Result<bool, PortError> + Send + use<>> {
    let is_gone = ifindex.is_some_and(|it| changed.contains(&it) && links.get(it).is_none());
    let has_successor = match info.kind {
        // It makes its own interface.
        PortKind::Dpdk => !changed.is_empty(),
        PortKind::Xdp => (links.find(&info.name)).is_some_and(|it| changed.contains(&it)),
    };
    let must_attach = (is_gone || ifindex.is_none()) && has_successor;
    let info = (is_gone || must_attach).then(|| info.clone())?;
    Some(move |ports: &mut Ports| {
        // A reload may have removed it while this waited for the lock.
        if !ports.info().contains(&info) {
            return Ok(false);
        }
        if is_gone {
            warn!("port {} is gone", info.name);
            ports.detach(info.id);
        }
        if must_attach {
            ports.reattach(info.id)?;
        }
        Ok(must_attach)
    })
}
