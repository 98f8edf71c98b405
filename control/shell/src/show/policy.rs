//! `show ip prefix-list`, `show route-map` and `show ip protocol`.

use std::fmt::Write;

use holdfast_fpm::Family;
use holdfast_rib_core::{Clause, PrefixRule, Source, default_prefix};
use serde_json::{Value, json};

use super::{View, print_json};
use crate::error::Parsed;
use crate::running::{action, conditions, line, prefix_rule};
use crate::words::{family_name, ip_word, max_length};

/// vtysh puts each daemon's answer under its name, and scripts look there.
const DAEMON: &str = "ZEBRA";

pub(super) fn prefix_lists(
    view: &View,
    family: Family,
    only: Option<&str>,
    out: &mut String,
) -> Parsed {
    let lists = view.config.routing.prefix_lists.iter();
    let lists = lists.filter(|((of, name), _)| *of == family && only.is_none_or(|it| it == name));
    if let Some(name) = only.filter(|_| lists.clone().next().is_none()) {
        return Err(format!("Can't find prefix list {name}").into());
    }
    if view.json {
        let lists = lists.map(|((_, name), list)| {
            let entries = list.entries.iter().map(|it| rule_json(family, *it.0, it.1));
            let list = json!({
                "addressFamily": family_name(family),
                "entries": entries.collect::<Value>(),
                "description": list.description,
            });
            (name.clone(), list)
        });
        return print_json(json!({DAEMON: lists.collect::<Value>()}), out);
    }
    for ((_, name), list) in lists {
        let (ip, count) = (ip_word(family), list.entries.len());
        writeln!(out, "{DAEMON}: {ip} prefix-list {name}: {count} entries")?;
        line(out, "   Description:", list.description.as_ref())?;
        for (&sequence, rule) in &list.entries {
            out.push_str("   ");
            prefix_rule(sequence, rule, out)?;
        }
    }
    Ok(())
}

fn rule_json(family: Family, sequence: u32, rule: &PrefixRule) -> Value {
    let (prefix, longest) = match rule.prefix {
        Some(prefix) => (prefix, rule.le),
        None => (default_prefix(family), Some(max_length(family))),
    };
    json!({
        "sequenceNumber": sequence,
        "type": action(rule.permit),
        "prefix": prefix,
        "minimumPrefixLength": rule.ge,
        "maximumPrefixLength": longest,
    })
}

/// A clause in the words of `show route-map`.
struct Rule {
    matches: Vec<String>,
    sets: Vec<String>,
    calls: Vec<String>,
    next: String,
}

impl Rule {
    fn new(view: &View, map: &str, sequence: u16, clause: &Clause) -> Self {
        let lines = conditions(view.config, map, sequence, clause);
        let after = |verb| {
            let lines = lines.iter().filter_map(|line| line.strip_prefix(verb));
            lines.map(Into::into).collect()
        };
        Self {
            matches: after("match "),
            sets: Vec::from_iter(clause.set_source.map(|source| format!("src {source}"))),
            calls: after("call "),
            next: match clause.on_match {
                None => "Exit routemap".into(),
                Some(None) => "Continue to next entry".into(),
                Some(Some(target)) => format!("Goto {target}"),
            },
        }
    }
}

pub(super) fn route_maps(view: &View, only: Option<&str>, out: &mut String) -> Parsed {
    let maps = &view.config.routing.route_maps;
    if let Some(name) = only.filter(|&name| !maps.contains_key(name)) {
        return Err(format!("Can't find route map {name}").into());
    }
    let maps = maps.iter().filter(|map| only.is_none_or(|it| it == map.0));
    if view.json {
        let maps = maps.map(|(name, map)| {
            let rules = map.clauses.iter().map(|(&sequence, clause)| {
                let rule = Rule::new(view, name, sequence, clause);
                json!({
                    "sequenceNumber": sequence,
                    "type": action(clause.permit),
                    "description": clause.description,
                    "matchClauses": rule.matches,
                    "setClauses": rule.sets,
                    "callClause": rule.calls.first(),
                    "action": rule.next,
                })
            });
            (name.clone(), json!({"rules": rules.collect::<Value>()}))
        });
        return print_json(json!({DAEMON: maps.collect::<Value>()}), out);
    }
    writeln!(out, "{DAEMON}:")?;
    for (name, map) in maps {
        writeln!(out, "route-map: {name}")?;
        for (&sequence, clause) in &map.clauses {
            writeln!(out, " {}, sequence {sequence}", action(clause.permit))?;
            if let Some(description) = &clause.description {
                writeln!(out, "  Description:\n    {description}")?;
            }
            let rule = Rule::new(view, name, sequence, clause);
            for (title, lines) in [
                ("Match clauses", rule.matches),
                ("Set clauses", rule.sets),
                ("Call clause", rule.calls),
                ("Action", vec![rule.next]),
            ] {
                writeln!(out, "  {title}:")?;
                lines.iter().try_for_each(|it| writeln!(out, "    {it}"))?;
            }
        }
    }
    Ok(())
}

pub(super) fn protocol_maps(view: &View, family: Family, out: &mut String) -> Parsed {
    let mut answers = Vec::new();
    for (name, _) in &view.chosen {
        let vrf = view.config.routing.vrfs.get(name);
        let sources = Source::ALL.iter().copied().map(Some).chain([None]);
        let maps = sources.map(|source| {
            let map = vrf.and_then(|vrf| vrf.protocol_maps.get(&(family, source)));
            (source.map_or("any", Source::name), map.map(String::as_str))
        });
        if view.json {
            answers.push(maps.collect());
            continue;
        }
        writeln!(
            out,
            "VRF: {name}\n{:25} : route-map\n{:-<37}",
            "Protocol", ""
        )?;
        for (source, map) in maps {
            writeln!(out, "{source:25} : {}", map.unwrap_or("none"))?;
        }
    }
    match view.json {
        true => view.print_by_vrf(answers, out),
        false => Ok(()),
    }
}
