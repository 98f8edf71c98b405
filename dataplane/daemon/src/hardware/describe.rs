//! From the tables' views to the stream's records.

use holdfast_api::hardware::{Action, Adjacency, Destination, Host, Interface, Route, Treatment};
use holdfast_api::{RouteKind, record};
use holdfast_fib::{
    self as fib, EncapAction, Fib, NeighbourKey, NextHop, NextStep, OwnRoute, RouteView,
};
use holdfast_fpm::{Discard, IfIndex};

pub fn destination(key: fib::Destination) -> Destination {
    match key {
        fib::Destination::Prefix(key) => Destination::Prefix(key),
        fib::Destination::Label(label) => Destination::Label(label),
    }
}

/// `None` for what no route can be for.
pub fn key_of(to: Destination) -> Option<fib::Destination> {
    match to {
        Destination::Prefix(key) if key.table.0 != 0 => Some(key.into()),
        Destination::Label(label) if label.0 < 1 << 20 => Some(label.into()),
        _ => None,
    }
}

pub fn route_kind<Key>(view: &RouteView<Key>) -> RouteKind {
    match (view.own, &view.spec.members[0].next_hop) {
        (Some(OwnRoute::Local { .. }), _) => RouteKind::Local,
        (Some(OwnRoute::Broadcast { .. }), _) => RouteKind::Broadcast,
        (Some(OwnRoute::Anycast { .. }), _) => RouteKind::Anycast,
        (_, NextHop::Discard(Discard::Blackhole)) => RouteKind::Blackhole,
        (_, NextHop::Discard(Discard::Unreachable)) => RouteKind::Unreachable,
        (_, NextHop::Discard(Discard::Prohibit)) => RouteKind::Prohibit,
        _ => RouteKind::Unicast,
    }
}

pub fn route(view: &RouteView<fib::Destination>, group: u64) -> Route {
    let mtu = view.details.mtu.and_then(|mtu| u16::try_from(mtu).ok());
    record!(Route {
        to: destination(view.key),
        group,
        kind: route_kind(view),
        protocol: view.details.protocol,
        mtu: mtu.filter(|&mtu| mtu > 0),
    })
}

pub fn interface(fib: &Fib, ifindex: IfIndex, link: fib::Interface) -> Interface {
    let attachment = fib.interfaces().attachment(ifindex);
    let name = fib.interface_names().get(&ifindex).cloned();
    record!(Interface {
        ifindex,
        name: name.unwrap_or_default(),
        mac: link.mac,
        mtu: link.mtu,
        up: link.up,
        port: attachment.map(|it| it.port),
        vlan: attachment.map(|it| it.vlan).filter(|&vlan| vlan != 0),
        table: link.table,
    })
}

pub fn host(fib: &Fib, key: NeighbourKey) -> Option<Host> {
    let mac = fib.host(key)?;
    Some(record!(Host {
        ifindex: key.interface,
        address: Some(key.address),
        mac
    }))
}

pub fn adjacency(fib: &Fib, id: u64, next_hop: &NextHop) -> Adjacency {
    let resolved = fib.adjacency(next_hop);
    let action = match resolved.step {
        NextStep::UnsupportedEncap => {
            return record!(Adjacency {
                id,
                action: Action::Unsupported
            });
        }
        NextStep::Output => Action::Forward,
        NextStep::Attached => Action::Attached,
        NextStep::SlowPath | NextStep::NoRoute => Action::Trap,
        NextStep::Lookup => Action::Lookup,
        NextStep::Local => Action::Local,
        NextStep::Blackhole => Action::Blackhole,
        NextStep::Unreachable => Action::Unreachable,
        NextStep::Prohibit => Action::Prohibit,
        NextStep::LinkDown => Action::LinkDown,
    };
    record!(Adjacency {
        id,
        action,
        treatment: resolved.encap.map(treatment),
        table: resolved.table,
        ifindex: (resolved.interface).filter(|&it| fib.interfaces().get(it).is_some()),
        gateway: resolved.gateway,
        mac: resolved.destination_mac,
    })
}

fn treatment(action: EncapAction) -> Treatment {
    match action {
        EncapAction::PushLabels { labels, ttl } => Treatment::Push { labels, ttl },
        EncapAction::Srv6Encapsulate { segments, reduced } => {
            Treatment::Encapsulate { segments, reduced }
        }
        EncapAction::Srv6End {
            micro_sid,
            pops_header,
            toward,
        } => Treatment::End {
            micro_sid: micro_sid.map(|it| [it.block, it.function]),
            psp: pops_header,
            toward,
        },
        EncapAction::Srv6Decapsulate { ipv4, ipv6 } => Treatment::Decapsulate { ipv4, ipv6 },
    }
}
