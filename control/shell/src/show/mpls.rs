//! `show mpls table`.

use std::fmt::Write;

use holdfast_fpm::{Encap, Label};
use holdfast_rib_core::Source;
use serde_json::{Value, json};

use super::legs::{Leg, joined, legs};
use super::{View, flag, print_json};
use crate::error::Parsed;

const HEADINGS: [&str; 4] = ["Inbound Label", "Type", "Nexthop", "Outbound Label"];

struct Way<'a> {
    kind: String,
    distance: u8,
    installed: bool,
    leg: Leg<'a>,
}

impl Way<'_> {
    fn labels(&self) -> &[u32] {
        match self.leg.encap {
            Some(Encap::Mpls { labels, .. }) if !labels.is_empty() => labels,
            _ => &[Label::IMPLICIT_NULL.0],
        }
    }

    fn label_text(&self) -> String {
        let names = self.labels().iter().map(|&label| match Label(label) {
            Label::IPV4_NULL => "IPv4 Explicit Null".into(),
            Label::IPV6_NULL => "IPv6 Explicit Null".into(),
            Label::IMPLICIT_NULL => "implicit-null".into(),
            _ => label.to_string(),
        });
        joined(names, "/")
    }

    fn interface<'v>(&self, view: &'v View) -> Option<&'v str> {
        self.leg.interface.map(|index| view.interface_name(index))
    }

    fn json(&self, view: &View) -> Value {
        json!({
            "type": self.kind,
            "outLabel": self.labels()[0],
            "outLabelStack": self.labels(),
            "distance": self.distance,
            "installed": flag(self.installed),
            "nexthop": self.leg.gateway,
            "interface": self.interface(view),
        })
    }
}

fn ways<'a>(view: &View<'a>, label: Label) -> Vec<Way<'a>> {
    let mut ways = Vec::new();
    for route in view.rib.label_routes(label) {
        let announced = legs(&route.group).into_iter().filter(|leg| !leg.resolver);
        ways.extend(announced.map(|leg| Way {
            kind: match route.origin.source {
                Source::Static => "Static".into(),
                other => other.name().to_uppercase(),
            },
            distance: route.distance,
            installed: route.selected && leg.active,
            leg,
        }));
    }
    ways
}

fn json_of(view: &View, label: Label) -> Value {
    let ways = ways(view, label);
    json!({
        "inLabel": label,
        "installed": flag(ways.iter().any(|way| way.installed)),
        "nexthops": Value::from_iter(ways.iter().map(|way| way.json(view))),
    })
}

pub(super) fn table(view: &View, out: &mut String) -> Parsed {
    let labels = view.rib.labels();
    if view.json {
        let entries = labels.map(|label| (label.to_string(), json_of(view, label)));
        return print_json(entries.collect(), out);
    }
    let mut rows = vec![HEADINGS.map(String::from)];
    for label in labels {
        for way in ways(view, label) {
            let gateway = way.leg.gateway.map(|gateway| gateway.to_string());
            let to = gateway
                .or(way.interface(view).map(Into::into))
                .unwrap_or_default();
            rows.push([label.to_string(), way.kind.clone(), to, way.label_text()]);
        }
    }
    if rows.len() == 1 {
        return Ok(());
    }
    let widest = |column: usize| rows.iter().map(|row| row[column].len() + 2).max();
    let widths = [0, 1, 2, 3].map(|column| widest(column).unwrap_or(0));
    for (number, row) in rows.iter().enumerate() {
        let cells = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}"));
        writeln!(out, " {}", joined(cells, ""))?;
        if number == 0 {
            writeln!(out, " {}", "-".repeat(widths.iter().sum()))?;
        }
    }
    Ok(writeln!(out)?)
}

pub(super) fn label(view: &View, label: Label, out: &mut String) -> Parsed {
    let ways = ways(view, label);
    if ways.is_empty() {
        return Err(format!("label {label} not found").into());
    }
    if view.json {
        return print_json(json_of(view, label), out);
    }
    let mark = |installed| if installed { " (installed)" } else { "" };
    let installed = ways.iter().any(|way| way.installed);
    writeln!(out, "Local label: {label}{}", mark(installed))?;
    for way in ways {
        let (kind, remote, distance) = (&way.kind, way.label_text(), way.distance);
        writeln!(
            out,
            " type: {kind} remote label: {remote} distance: {distance}"
        )?;
        out.push(' ');
        crate::running::part(out, " via", way.leg.gateway)?;
        crate::running::part(out, " dev", way.interface(view))?;
        writeln!(out, "{}", mark(way.installed))?;
    }
    Ok(())
}
