//! A route's next hops, flattened to one a line.

use std::fmt::{self, Write};
use std::net::IpAddr;

use holdfast_fpm::{Behaviour, Discard, Encap, Endpoint, IfIndex, Path, TableId};
use holdfast_rib_core::GroupView;
use itertools::Itertools;
use serde_json::{Value, json};

use super::{View, flag};
use crate::running::part;

#[derive(Clone, Copy, Default)]
pub(super) struct HopLine<'a> {
    pub gateway: Option<IpAddr>,
    pub interface: Option<IfIndex>,
    pub discard: Option<Discard>,
    /// Where the gateway is looked up, if the RIB does so.
    pub table: Option<TableId>,
    pub onlink: bool,
    pub encap: Option<&'a Encap>,
    pub weight: Option<u16>,
    pub source: Option<IpAddr>,
    pub active: bool,
    /// It is among the paths that would be installed.
    pub forwards: bool,
    /// The lines that it resolves to follow it, each a `resolver`.
    pub recursive: bool,
    pub resolver: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Style {
    /// In the listing of a table, whose own VRF is not printed.
    Listing(TableId),
    Detail(TableId),
    Group,
}

pub(super) fn hop_lines<'a>(group: &GroupView<'a>) -> Vec<HopLine<'a>> {
    let installed = |path: &Path| group.paths.iter().any(|it| it.path == *path);
    let mut hop_lines = Vec::new();
    for view in &group.hops {
        let hop = view.hop;
        let direct = view.resolved.first().filter(|_| !view.recursive);
        let discards = view.discard.is_some() && group.discard.is_some();
        hop_lines.push(HopLine {
            gateway: hop.gateway,
            interface: direct.map(|it| it.path.interface).or(hop.interface),
            discard: hop.discard,
            table: Some(hop.table),
            onlink: hop.onlink,
            encap: hop.encap.as_ref(),
            weight: Some(hop.weight),
            active: view.active,
            forwards: direct.is_some_and(|it| installed(&it.path)) || discards && !view.recursive,
            recursive: view.recursive,
            ..HopLine::default()
        });
        if view.recursive {
            let paths = view.resolved.iter().map(|it| HopLine {
                forwards: installed(&it.path),
                ..HopLine::of_path(&it.path, it.weight)
            });
            let discard = view.discard.map(|discard| HopLine {
                forwards: discards,
                ..HopLine::of_discard(discard)
            });
            let resolvers = paths.chain(discard).map(|line| HopLine {
                resolver: true,
                ..line
            });
            hop_lines.extend(resolvers);
        }
    }
    if hop_lines.is_empty() {
        let paths = group.paths.iter();
        hop_lines.extend(paths.map(|it| HopLine::of_path(&it.path, it.weight)));
        hop_lines.extend(group.discard.map(HopLine::of_discard));
    }
    for line in &mut hop_lines {
        line.source = group.preferred_source.filter(|_| line.forwards);
    }
    hop_lines
}

impl<'a> HopLine<'a> {
    pub fn of_path(path: &'a Path, weight: u16) -> Self {
        Self {
            gateway: path.gateway,
            interface: Some(path.interface),
            onlink: path.onlink,
            encap: path.encap.as_ref(),
            weight: Some(weight),
            active: true,
            forwards: true,
            ..Self::default()
        }
    }

    pub fn of_discard(discard: Discard) -> Self {
        Self {
            discard: Some(discard),
            weight: Some(1),
            active: true,
            forwards: true,
            ..Self::default()
        }
    }

    fn vrf<'v>(&self, view: &'v View) -> Option<&'v str> {
        let of_interface = || Some(view.rib.table_of(self.interface?));
        Some(view.vrf_of(self.table.or_else(of_interface)?))
    }

    /// The VRF of a line that leaves its route's.
    fn foreign_vrf<'v>(&self, view: &'v View, table: TableId) -> Option<&'v str> {
        let vrf = self.vrf(view).filter(|_| self.discard.is_none());
        vrf.filter(|&vrf| vrf != view.vrf_of(table))
    }

    pub fn write_target(&self, view: &View, detail: bool, out: &mut String) -> fmt::Result {
        let interface = self.interface.map(|index| view.interface_name(index));
        let [via, is, then_via] = match detail {
            true => ["", "", "via "],
            false => ["via ", "is ", ""],
        };
        match (self.discard, self.gateway, interface) {
            (Some(Discard::Blackhole), ..) => write!(out, "unreachable (blackhole)"),
            (Some(Discard::Unreachable), ..) => write!(out, "unreachable (ICMP unreachable)"),
            (Some(Discard::Prohibit), ..) => write!(out, "unreachable (ICMP admin-prohibited)"),
            (_, Some(gateway), Some(name)) => write!(out, "{via}{gateway}, {then_via}{name}"),
            (_, Some(gateway), None) => write!(out, "{via}{gateway}"),
            (_, None, Some(name)) => write!(out, "{is}directly connected, {name}"),
            (None, None, None) => write!(out, "no next hop"),
        }
    }

    pub fn write(&self, view: &View, style: Style, out: &mut String) -> fmt::Result {
        self.write_target(view, matches!(style, Style::Detail(_)), out)?;
        let vrf = match style {
            Style::Listing(table) | Style::Detail(table) => self.foreign_vrf(view, table),
            Style::Group => self.vrf(view).or(Some(view.vrf_of(TableId::MAIN))),
        };
        if let Some(vrf) = vrf {
            write!(out, " (vrf {vrf})")?;
        }
        for (set, word) in [
            (!self.active, " inactive"),
            (self.onlink, " onlink"),
            (self.recursive, " (recursive)"),
        ] {
            out.push_str(if set { word } else { "" });
        }
        part(out, ", src", self.source)?;
        match self.encap {
            None => {}
            Some(Encap::Mpls { labels, .. }) => write!(out, ", label {}", labels.iter().join("/"))?,
            Some(Encap::Seg6 { segments, .. }) => {
                write!(out, ", seg6 {}", segments.iter().join(","))?
            }
            Some(Encap::Seg6Local { action, .. }) => {
                write!(out, ", seg6local {}", endpoint_text(*action, self.encap))?
            }
            Some(Encap::Vxlan { vni }) => write!(out, ", vni {vni}")?,
            Some(_) => write!(out, ", encapsulated")?,
        }
        part(out, ", weight", self.weight)
    }

    pub fn json(&self, view: &View, table: TableId, installed: bool) -> Value {
        let fib = installed && self.forwards;
        // The bits of zebra's `flags`.
        let bits = [self.active, fib, self.recursive, self.onlink];
        let flags: u8 = (0..).zip(bits).map(|(bit, set)| u8::from(set) << bit).sum();
        let labels = match self.encap {
            Some(Encap::Mpls { labels, .. }) => Some(labels),
            _ => None,
        };
        json!({
            "flags": flags,
            "fib": flag(fib),
            "ip": self.gateway,
            "afi": self.gateway.map(holdfast_fpm::Family::of),
            "directlyConnected": flag(self.gateway.is_none() && self.interface.is_some()),
            "unreachable": flag(self.discard.is_some()),
            "blackhole": flag(self.discard == Some(Discard::Blackhole)),
            "reject": flag(self.discard == Some(Discard::Unreachable)),
            "adminProhibited": flag(self.discard == Some(Discard::Prohibit)),
            "interfaceIndex": self.interface,
            "interfaceName": self.interface.map(|index| view.interface_name(index)),
            "resolver": flag(self.resolver),
            "vrf": self.foreign_vrf(view, table),
            "active": flag(self.active),
            "onLink": flag(self.onlink),
            "recursive": flag(self.recursive),
            "source": self.source,
            "labels": labels,
            "encap": self.encap.filter(|_| labels.is_none()),
            "weight": self.weight,
        })
    }
}

fn endpoint_text(action: u32, encap: Option<&Encap>) -> String {
    let Some(endpoint) = encap.and_then(Endpoint::of) else {
        return action.to_string();
    };
    match (endpoint.behaviour, endpoint.micro_sid) {
        (Behaviour::End, None) => "End".into(),
        (Behaviour::End, Some(_)) => "uN".into(),
        (Behaviour::EndX(neighbour, _), None) => format!("End.X nh6 {neighbour}"),
        (Behaviour::EndX(neighbour, _), Some(_)) => format!("uA nh6 {neighbour}"),
        (Behaviour::EndDt4(table), _) => format!("End.DT4 table {table}"),
        (Behaviour::EndDt6(table), _) => format!("End.DT6 table {table}"),
        (Behaviour::EndDt46(table), _) => format!("End.DT46 table {table}"),
        _ => action.to_string(),
    }
}
