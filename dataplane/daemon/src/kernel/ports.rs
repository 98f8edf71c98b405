//! Keeps the ports on their interfaces, and works out how the others are stacked on them.

use std::collections::{BTreeMap, BTreeSet};

use holdfast_fib::{Interface, Interfaces, Lower};
use holdfast_fpm::IfIndex;
use holdfast_linux::{KernelLink, Links};
use holdfast_ports::{Attachment, PortError, PortId, PortKind, Ports};
use tracing::warn;

use super::state::{Mirror, SharedMirror, differences};
use crate::ports::Port;

/// Returns the links that differ from what the tables have.
pub fn update_links(mirror: &mut Mirror, in_use: &[Port]) -> Vec<(IfIndex, Option<Interface>)> {
    let attached = in_use.iter().filter_map(|it| Some((it.ifindex?, &it.info)));
    let by_index: BTreeMap<_, _> = attached.collect();
    // A link depends on its parent and its master, so all are worked out afresh.
    let describe = |(index, link): (IfIndex, &KernelLink)| {
        let lower = match (by_index.get(&index), link.parent, link.vlan) {
            (Some(port), ..) => Lower::Port(port.id.0),
            (_, Some(parent), Some(id)) => Lower::Vlan { parent, id },
            _ if link.is_vrf => Lower::Vrf,
            _ => Lower::Kernel,
        };
        let port = by_index.get(&match lower {
            Lower::Vlan { parent, .. } => parent,
            _ => index,
        });
        let interface = Interface {
            mac: link.mac,
            mtu: port.map_or(link.mtu, |port| link.mtu.min(port.max_mtu())),
            up: link.is_up(),
            table: mirror.table_of(index),
            lower,
        };
        (index, interface)
    };
    let interfaces = Interfaces(mirror.linux.links.iter().map(describe).collect());
    let changes = differences(&mirror.published.0, &interfaces.0);
    mirror.published = interfaces;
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

fn attachments(interfaces: &Interfaces, port: PortId) -> Vec<Attachment> {
    let on_port = |(&index, interface): (&IfIndex, &Interface)| {
        let at = interfaces.active_attachment(index)?;
        (at.port == port.0).then_some(Attachment {
            vlan: at.vlan,
            mac: interface.mac,
            domain: interface.table.0,
        })
    };
    interfaces.0.iter().filter_map(on_port).collect()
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
