//! `show mpls table`.

use std::fmt::Write;

use holdfast_fpm::{Encap, Label};
use holdfast_rib_core::Source;
use itertools::Itertools;
use serde_json::{Value, json};

use super::hop_lines::{HopLine, hop_lines};
use super::{View, flag, print_json};
use crate::error::Parsed;

const HEADINGS: [&str; 4] = ["Inbound Label", "Type", "Nexthop", "Outbound Label"];

struct LabelHop<'a> {
    kind: String,
    distance: u8,
    installed: bool,
    line: HopLine<'a>,
}

impl LabelHop<'_> {
    fn labels(&self) -> &[u32] {
        match self.line.encap {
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
        names.format("/").to_string()
    }

    fn interface<'v>(&self, view: &'v View) -> Option<&'v str> {
        self.line.interface.map(|index| view.interface_name(index))
    }

    fn json(&self, view: &View) -> Value {
        json!({
            "type": self.kind,
            "outLabel": self.labels()[0],
            "outLabelStack": self.labels(),
            "distance": self.distance,
            "installed": flag(self.installed),
            "nexthop": self.line.gateway,
            "interface": self.interface(view),
        })
    }
}

fn hops<'a>(view: &View<'a>, label: Label) -> Vec<LabelHop<'a>> {
    let mut hops = Vec::new();
    for route in view.rib.label_routes(label) {
        let announced = hop_lines(&route.group)
            .into_iter()
            .filter(|line| !line.resolver);
        hops.extend(announced.map(|line| LabelHop {
            kind: match route.origin.source {
                Source::Static => "Static".into(),
                other => other.name().to_uppercase(),
            },
            distance: route.distance,
            installed: route.selected && line.active,
            line,
        }));
    }
    hops
}

fn json_of(view: &View, label: Label) -> Value {
    let hops = hops(view, label);
    json!({
        "inLabel": label,
        "installed": flag(hops.iter().any(|hop| hop.installed)),
        "nexthops": Value::from_iter(hops.iter().map(|hop| hop.json(view))),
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
        for hop in hops(view, label) {
            let gateway = hop.line.gateway.map(|gateway| gateway.to_string());
            let to = gateway
                .or(hop.interface(view).map(Into::into))
                .unwrap_or_default();
            rows.push([label.to_string(), hop.kind.clone(), to, hop.label_text()]);
        }
    }
    if rows.len() == 1 {
        return Ok(());
    }
    let widest = |column: usize| rows.iter().map(|row| row[column].len() + 2).max();
    let widths = [0, 1, 2, 3].map(|column| widest(column).unwrap_or(0));
    for (number, row) in rows.iter().enumerate() {
        let cells = row.iter().zip(widths);
        let mut cells = cells.map(|(cell, width)| format!("{cell:width$}"));
        writeln!(out, " {}", cells.join(""))?;
        if number == 0 {
            writeln!(out, " {}", "-".repeat(widths.iter().sum()))?;
        }
    }
    Ok(writeln!(out)?)
}

pub(super) fn label(view: &View, label: Label, out: &mut String) -> Parsed {
    let hops = hops(view, label);
    if hops.is_empty() {
        return Err(format!("label {label} not found").into());
    }
    if view.json {
        return print_json(json_of(view, label), out);
    }
    let mark = |installed| if installed { " (installed)" } else { "" };
    let installed = hops.iter().any(|hop| hop.installed);
    writeln!(out, "Local label: {label}{}", mark(installed))?;
    for hop in hops {
        let (kind, remote, distance) = (&hop.kind, hop.label_text(), hop.distance);
        writeln!(
            out,
            " type: {kind} remote label: {remote} distance: {distance}"
        )?;
        out.push(' ');
        crate::running::part(out, " via", hop.line.gateway)?;
        crate::running::part(out, " dev", hop.interface(view))?;
        writeln!(out, "{}", mark(hop.installed))?;
    }
    Ok(())
}
