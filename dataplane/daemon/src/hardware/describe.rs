//! From the tables' views to the stream's records.

use holdfast_api::hardware::{Action, Adjacency, Destination, Host, Interface, Route, Treatment};
use holdfast_api::record;
use holdfast_fib::{
    Fib, Link, Neighbour, NeighbourKey, Outlet, RouteView, Way, label_key, label_of,
};
use holdfast_fpm::{Behaviour, Discard, Encap, Endpoint, IfIndex, Label, RouteKey};

use crate::describe::route_kind;

/// Linux's number for H.Encaps.Red.
const REDUCED: u32 = 3;

pub fn destination(key: RouteKey) -> Destination {
    label_of(&key).map_or(Destination::Prefix(key), Destination::Label)
}

pub fn key_of(to: Destination) -> Option<RouteKey> {
    match to {
        Destination::Prefix(key) => Some(key),
        Destination::Label(label) => Some(label_key(label)),
        _ => None,
    }
    .filter(|&key| destination(key) == to)
}

pub fn route(key: RouteKey, view: &RouteView, group: u64) -> Route {
    let mtu = view.details.mtu.and_then(|mtu| u16::try_from(mtu).ok());
    record!(Route {
        to: destination(key),
        group,
        kind: route_kind(view),
        protocol: view.details.protocol,
        mtu: mtu.filter(|&mtu| mtu > 0),
    })
}

pub fn interface(fib: &Fib, ifindex: IfIndex, link: Link) -> Interface {
    record!(Interface {
        ifindex,
        name: fib
            .interface_names()
            .get(&ifindex)
            .cloned()
            .unwrap_or_default(),
        mac: link.mac,
        mtu: link.mtu,
        up: link.up,
        port: link.port,
        vlan: (link.vlan != 0).then_some(link.vlan),
        table: link.table,
    })
}

pub fn host(fib: &Fib, key: NeighbourKey) -> Option<Host> {
    fib.link(key.interface)?.attachment()?;
    let Neighbour::Known(mac) = fib.neighbour(key)? else {
        return None;
    };
    Some(record!(Host {
        ifindex: key.interface,
        address: Some(key.address),
        mac
    }))
}

pub fn adjacency(fib: &Fib, id: u64, way: &Way) -> Adjacency {
    let mut new = record!(Adjacency { id });
    new.action = match way {
        Way::Local => Action::Local,
        Way::Discard(Discard::Blackhole) => Action::Blackhole,
        Way::Discard(Discard::Unreachable) => Action::Unreachable,
        Way::Discard(Discard::Prohibit) => Action::Prohibit,
        Way::Path(_) if !way.is_supported() => Action::Unsupported,
        Way::Path(path) => {
            new.treatment = path.encap.as_ref().and_then(treatment);
            lead(fib, Outlet::of(path), &mut new)
        }
    };
    new
}

fn lead(fib: &Fib, outlet: Outlet, new: &mut Adjacency) -> Action {
    let (ifindex, gateway) = match outlet {
        Outlet::Link(ifindex, gateway) => (ifindex, gateway),
        Outlet::Table(table) => {
            new.table = Some(table);
            return Action::Lookup;
        }
        _ => return Action::Trap,
    };
    let gateway = gateway.map(|address| NeighbourKey::new(ifindex, address));
    new.gateway = gateway.map(|key| key.address);
    let Some(link) = fib.link(ifindex) else {
        return Action::LinkDown;
    };
    new.ifindex = Some(ifindex);
    new.mac = gateway.and_then(|key| Some(host(fib, key)?.mac));
    match (link.port, gateway, new.mac) {
        _ if !link.up => Action::LinkDown,
        _ if link.is_vrf => {
            new.table = Some(link.table);
            Action::Lookup
        }
        (Some(_), None, _) => Action::Attached,
        (Some(_), _, Some(_)) => Action::Forward,
        _ => Action::Trap,
    }
}

/// Of an encapsulation that is supported.
fn treatment(encap: &Encap) -> Option<Treatment> {
    match encap {
        Encap::Mpls { labels, ttl } => {
            let (mut labels, ttl) = (labels.clone(), ttl.filter(|&ttl| ttl > 0));
            labels.retain(|&label| label != Label::IMPLICIT_NULL.0);
            (!labels.is_empty()).then_some(Treatment::Push { labels, ttl })
        }
        Encap::Seg6 { mode, segments } => Some(Treatment::Encapsulate {
            segments: segments.clone(),
            reduced: *mode == REDUCED,
        }),
        _ => {
            let endpoint = Endpoint::of(encap)?;
            let end = |toward| Treatment::End {
                micro_sid: endpoint.micro_sid.map(|it| [it.block, it.function]),
                psp: endpoint.pops_header,
                toward,
            };
            let decapsulate = |ipv4, ipv6| Treatment::Decapsulate { ipv4, ipv6 };
            Some(match endpoint.behaviour {
                Behaviour::End => end(None),
                Behaviour::EndX(neighbour, _) => end(Some(neighbour)),
                Behaviour::EndDt4(_) => decapsulate(true, false),
                Behaviour::EndDt6(_) => decapsulate(false, true),
                Behaviour::EndDt46(_) => decapsulate(true, true),
                _ => Treatment::Unknown,
            })
        }
    }
}
