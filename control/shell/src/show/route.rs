//! One route as a row, in detail or as JSON, and the shows that look one prefix up.

use std::fmt::{self, Write};
use std::net::IpAddr;

use holdfast_fpm::{Family, RouteKey, TableId};
use holdfast_rib_core::{DEFAULT_VRF, Destination, INFINITE_DISTANCE, RouteView, Source};
use ipnet::IpNet;
use serde_json::{Map, Value, json};

use super::hop_lines::{HopLine, Style, hop_lines};
use super::{Uptime, View, flag};
use crate::error::Parsed;
use crate::running::{line, part};

pub(super) struct Route<'a> {
    pub destination: Destination<'a>,
    pub view: RouteView<'a>,
}

/// Newest first, as zebra lists them.
pub(super) fn routes_of(destination: Destination<'_>) -> impl Iterator<Item = Route<'_>> {
    let views: Vec<_> = destination.routes().collect();
    let views = views.into_iter().rev();
    views.map(move |view| Route { destination, view })
}

/// The prefix, without its table.
pub(super) fn label(destination: &Destination) -> RouteKey {
    RouteKey {
        table: TableId::MAIN,
        ..destination.prefix.key
    }
}

impl<'a> Route<'a> {
    fn source(&self) -> Source {
        self.view.origin.source
    }

    fn table(&self) -> TableId {
        self.destination.prefix.key.table
    }

    pub fn is_installed(&self) -> bool {
        let chosen = self.view.selected && self.view.attributes.distance != INFINITE_DISTANCE;
        let accepted = chosen && !self.destination.marks.rejected;
        !self.destination.prefix.multicast && (accepted || self.source().is_system())
    }

    pub fn is_offloaded(&self) -> bool {
        self.view.selected && self.destination.marks.offloaded
    }

    fn hop_lines(&self) -> Vec<HopLine<'a>> {
        let mut hop_lines = hop_lines(&self.view.group);
        if hop_lines.is_empty() {
            hop_lines.push(HopLine::default());
        }
        if self.source().is_system() && hop_lines.len() == 1 {
            hop_lines[0].weight = None;
        }
        hop_lines
    }

    fn mark(&self, line: &HopLine) -> char {
        let marks = self.destination.marks;
        match (line.forwards, self.view.selected) {
            (true, true) if marks.rejected => 'r',
            (true, true) if marks.offload_failed => 'o',
            (true, _) if self.is_installed() => '*',
            _ => ' ',
        }
    }

    pub fn write_rows(&self, view: &View, group_id: bool, out: &mut String) -> fmt::Result {
        let mut width = 0;
        for (index, line) in self.hop_lines().iter().enumerate() {
            let mark = self.mark(line);
            if index == 0 {
                let start = out.len();
                let code = self.source().code();
                let best = if self.view.selected { '>' } else { ' ' };
                write!(out, "{code}{best}{mark} {} ", label(&self.destination))?;
                if self.source() != Source::Connected {
                    let attributes = self.view.attributes;
                    write!(out, "[{}/{}] ", attributes.distance, attributes.metric)?;
                }
                if let Some(id) = self.view.group.id.filter(|_| group_id) {
                    write!(out, "({id}) ")?;
                }
                width = out.len() - start;
            } else {
                let width = width - 2 + 2 * usize::from(line.resolver);
                write!(out, "  {mark:width$}")?;
            }
            line.write(view, Style::Listing(self.table()), out)?;
            writeln!(out, ", {}", Uptime(self.view.age))?;
        }
        Ok(())
    }

    fn write_detail(&self, view: &View, lookup: &Lookup, out: &mut String) -> fmt::Result {
        let (attributes, group) = (self.view.attributes, &self.view.group);
        write!(out, "Routing entry for {}", label(&self.destination))?;
        if let Target::Rpf(_) = lookup.target {
            out.push_str(match self.destination.prefix.multicast {
                true => " using Multicast RIB",
                false => " using Unicast RIB",
            });
        }
        let (name, distance, metric) =
            (self.source().name(), attributes.distance, attributes.metric);
        write!(
            out,
            "\n  Known via \"{name}\", distance {distance}, metric {metric}"
        )?;
        part(out, ", tag", Some(attributes.tag).filter(|&tag| tag != 0))?;
        part(out, ", mtu", group.mtu)?;
        match view.vrf_of(self.table()) {
            DEFAULT_VRF => {}
            vrf => write!(out, ", vrf {vrf}")?,
        }
        if self.view.selected {
            let marks = self.destination.marks;
            for (set, word) in [
                (true, ", best"),
                (marks.offloaded, ", offloaded"),
                (marks.offload_failed, ", offload failed"),
                (marks.rejected, ", rejected"),
            ] {
                out.push_str(if set { word } else { "" });
            }
        }
        writeln!(out, "\n  Last update {} ago", Uptime(self.view.age))?;
        let id = group.id.filter(|_| lookup.group_ids);
        line(out, "  Nexthop Group ID:", id)?;
        line(out, "  Nexthop Group:", group.name)?;
        for line in self.hop_lines() {
            let nested = if line.resolver { "  " } else { "" };
            write!(out, "  {} {nested}", self.mark(&line))?;
            line.write(view, Style::Detail(self.table()), out)?;
            writeln!(out)?;
        }
        writeln!(out)
    }

    pub fn json(&self, view: &View) -> Value {
        let (attributes, group) = (self.view.attributes, &self.view.group);
        let (selected, installed) = (self.view.selected, self.is_installed());
        let (marks, hop_lines) = (self.destination.marks, self.hop_lines());
        let vrf = view.vrf_of(self.table());
        let nexthops = hop_lines
            .iter()
            .map(|line| line.json(view, self.table(), installed));
        json!({
            "prefix": label(&self.destination).to_string(),
            "prefixLen": self.destination.prefix.key.destination.prefix_len(),
            "protocol": self.source().name(),
            "vrfId": view.vrf_id(vrf),
            "vrfName": vrf,
            "selected": flag(selected),
            "destSelected": flag(selected),
            "distance": attributes.distance,
            "metric": attributes.metric,
            "installed": flag(installed),
            "failed": flag(selected && marks.rejected),
            "offloaded": (selected && (marks.offloaded || marks.offload_failed)).then_some(marks.offloaded),
            "tag": Some(attributes.tag).filter(|&tag| tag != 0),
            "mtu": group.mtu,
            "table": self.table(),
            "internalNextHopNum": hop_lines.len(),
            "internalNextHopActiveNum": hop_lines.iter().filter(|line| line.active).count(),
            "nexthopGroupId": group.id,
            "installedNexthopGroupId": group.id.filter(|_| installed),
            "nexthopGroupName": group.name,
            "uptime": Uptime(self.view.age).to_string(),
            "nexthops": nexthops.collect::<Value>(),
        })
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Target {
    Prefix(IpNet),
    Address(IpAddr),
    Rpf(IpAddr),
}

#[derive(Debug)]
pub(super) struct Lookup {
    pub target: Target,
    pub table: Option<TableId>,
    pub group_ids: bool,
}

impl Lookup {
    pub fn show(&self, view: &View, out: &mut String) -> Parsed {
        let tables = view.chosen.iter().map(|vrf| self.table.unwrap_or(vrf.1));
        let found: Vec<_> = tables.map(|table| self.find(view, table)).collect();
        if view.json {
            let by_prefix = |destinations: &Vec<Destination>| {
                let entries = destinations.iter().map(|&destination| {
                    let routes = routes_of(destination).map(|route| route.json(view));
                    (label(&destination).to_string(), routes.collect())
                });
                entries.collect::<Map<_, _>>().into()
            };
            return view.print_by_vrf(found.iter().map(by_prefix).collect(), out);
        }
        if found.iter().all(Vec::is_empty) {
            out.push_str(match self.target {
                Target::Rpf(_) => "% No match for RPF lookup\n",
                _ => "% Network not in table\n",
            });
        }
        for route in found.into_iter().flatten().flat_map(routes_of) {
            if route.view.selected || !matches!(self.target, Target::Rpf(_)) {
                route.write_detail(view, self, out)?;
            }
        }
        Ok(())
    }

    fn find<'a>(&self, view: &View<'a>, table: TableId) -> Vec<Destination<'a>> {
        let rib = view.rib;
        match self.target {
            Target::Rpf(source) => rib.rpf(table, source).into_iter().collect(),
            Target::Address(to) => rib.longest_match(false, table, to).into_iter().collect(),
            Target::Prefix(prefix) => {
                let key = RouteKey::new(table, prefix);
                let later = rib.destinations(false, table, Family::of(prefix.addr()), Some(key));
                let source_specific = later.take_while(|it| it.prefix.key.destination == prefix);
                let plain = rib.destination(key.into());
                plain.into_iter().chain(source_specific).collect()
            }
        }
    }
}
