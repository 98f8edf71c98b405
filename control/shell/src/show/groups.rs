//! `show nexthop-group rib`.

use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::time::Duration;

use holdfast_fpm::{Discard, GroupMember, NexthopId, NexthopKind, Resilience, TableId};
use holdfast_rib_core::{GroupView, ObjectView, members_of};
use itertools::Itertools;
use serde_json::{Value, json};

use super::hop_lines::{HopLine, Style, hop_lines};
use super::{Uptime, View, flag, print_json};
use crate::error::Parsed;
use crate::running::line;

/// An id is a group of the RIB's, an object for the dataplane, or both.
#[derive(Default)]
struct GroupRow<'a> {
    object: Option<ObjectView<'a>>,
    group: Option<GroupView<'a>>,
    dependents: Vec<NexthopId>,
}

type GroupRows<'a> = BTreeMap<NexthopId, GroupRow<'a>>;

pub(super) fn show(view: &View, only: Option<NexthopId>, out: &mut String) -> Parsed {
    let entries = entries(view);
    if let Some(id) = only.filter(|id| !entries.contains_key(id)) {
        return Err(format!("Nexthop Group ID: {id} does not exist").into());
    }
    let mut chosen = entries
        .iter()
        .filter(|it| only.is_none_or(|id| id == *it.0));
    if view.json {
        let chosen = chosen.map(|(id, entry)| (id.to_string(), entry.json(view, &entries)));
        return print_json(chosen.collect(), out);
    }
    Ok(chosen.try_for_each(|(&id, entry)| entry.write(id, view, &entries, out))?)
}

fn entries<'a>(view: &View<'a>) -> GroupRows<'a> {
    let mut entries = GroupRows::new();
    for object in view.rib.objects() {
        let id = object.nexthop.id;
        let entry = entries.entry(id).or_default();
        entry.object = Some(object);
        for member in entry.members() {
            entries.entry(member.id).or_default().dependents.push(id);
        }
    }
    for group in view.rib.groups() {
        if let Some(id) = group.id {
            entries.entry(id).or_default().group = Some(group);
        }
    }
    entries
}

impl<'a> GroupRow<'a> {
    fn kind(&self) -> Option<&'a NexthopKind> {
        Some(&self.object.as_ref()?.nexthop.kind)
    }

    fn members(&self) -> &'a [GroupMember] {
        (self.object.as_ref()).map_or(&[], |it| members_of(it.nexthop))
    }

    fn resilience(&self) -> Option<Resilience> {
        match self.kind()? {
            NexthopKind::Group(group) => group.resilience,
            _ => None,
        }
    }

    fn owner(&self) -> &'static str {
        match &self.object {
            Some(object) if object.by_operator => "operator",
            _ => "zebra",
        }
    }

    fn uptime(&self) -> Option<String> {
        Some(Uptime(self.object.as_ref()?.age).to_string())
    }

    fn references(&self) -> usize {
        let users = self.object.as_ref().map(|object| object.users);
        let routes = self.group.as_ref().map(|group| group.routes);
        users.max(routes).unwrap_or(0)
    }

    fn line(&self, weight: u16) -> Option<HopLine<'a>> {
        match self.kind()? {
            NexthopKind::Path(path) => Some(HopLine::of_path(path, weight)),
            NexthopKind::Blackhole => Some(HopLine::of_discard(Discard::Blackhole)),
            NexthopKind::Group(_) => None,
        }
    }

    fn hop_lines(&self, all: &GroupRows<'a>) -> Vec<HopLine<'a>> {
        if let Some(group) = &self.group {
            return hop_lines(group);
        }
        let members = self.members().iter();
        let members = members.filter_map(|member| all.get(&member.id)?.line(member.weight));
        members.chain(self.line(1)).collect()
    }

    fn write(
        &self,
        id: NexthopId,
        view: &View,
        all: &GroupRows<'a>,
        out: &mut String,
    ) -> fmt::Result {
        let (group, hop_lines) = (self.group.as_ref(), self.hop_lines(all));
        writeln!(out, "ID: {id} ({})", self.owner())?;
        line(out, "     Name:", group.and_then(|group| group.name))?;
        write!(out, "     RefCnt: {}", self.references())?;
        match group.and_then(|group| group.expires_in) {
            Some(left) => writeln!(out, " Time to Deletion: {}", Uptime(left))?,
            None => writeln!(out)?,
        }
        line(out, "     Uptime:", self.uptime())?;
        writeln!(out, "     VRF: {}", view.vrf_of(TableId::MAIN))?;
        if hop_lines.iter().any(|line| line.active) {
            let installed = self.object.as_ref().map_or("", |_| ", Installed");
            writeln!(out, "     Valid{installed}")?;
        }
        let interface = self.line(1).and_then(|line| line.interface);
        line(out, "     Interface Index:", interface)?;
        write_ids("Depends", self.members().iter().map(|it| it.id), out)?;
        for line in hop_lines {
            write!(out, "{:1$}", "", if line.recursive { 8 } else { 11 })?;
            line.write(view, Style::Group, out)?;
            writeln!(out)?;
        }
        write_ids("Dependents", self.dependents.iter().copied(), out)?;
        if let Some(resilience) = self.resilience() {
            let settings = [
                ("Buckets", resilience.buckets.map(u64::from)),
                ("Idle Timer", seconds(resilience.idle_timer)),
                ("Unbalanced Timer", seconds(resilience.unbalanced_timer)),
            ];
            let settings = settings
                .iter()
                .filter_map(|it| Some(format!("{}: {}", it.0, it.1?)));
            writeln!(out, "     {}", settings.format(" "))?;
        }
        Ok(())
    }

    fn json(&self, view: &View, all: &GroupRows<'a>) -> Value {
        let (group, hop_lines) = (self.group.as_ref(), self.hop_lines(all));
        let (installed, resilience) = (self.object.is_some(), self.resilience());
        let depends: Vec<_> = self.members().iter().map(|member| member.id).collect();
        let nexthops = hop_lines
            .iter()
            .map(|line| line.json(view, TableId::MAIN, installed));
        json!({
            "type": self.owner(),
            "name": group.and_then(|group| group.name),
            "refCount": self.references(),
            "timeToDeletion": group.and_then(|it| it.expires_in).map(|it| Uptime(it).to_string()),
            "uptime": self.uptime(),
            "vrf": view.vrf_of(TableId::MAIN),
            "valid": flag(hop_lines.iter().any(|line| line.active)),
            "installed": flag(installed),
            "interfaceIndex": self.line(1).and_then(|line| line.interface),
            "depends": Some(depends).filter(|ids| !ids.is_empty()),
            "nexthops": nexthops.collect::<Value>(),
            "dependents": Some(&self.dependents).filter(|ids| !ids.is_empty()),
            "buckets": resilience.and_then(|it| it.buckets),
            "idleTimer": resilience.and_then(|it| seconds(it.idle_timer)),
            "unbalancedTimer": resilience.and_then(|it| seconds(it.unbalanced_timer)),
        })
    }
}

fn seconds(timer: Option<Duration>) -> Option<u64> {
    timer.map(|timer| timer.as_secs())
}

fn write_ids(title: &str, ids: impl Iterator<Item = NexthopId>, out: &mut String) -> fmt::Result {
    match ids.format(") (").to_string().as_str() {
        "" => Ok(()),
        ids => writeln!(out, "     {title}: ({ids})"),
    }
}
