//! `holdfast rule`: the policy rules, as `ip rule` prints them.

use holdfast_api::{Request, RuleInfo};
use holdfast_fpm::{Family, PolicyRule};
use ipnet::IpNet;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::output::Record;
use crate::syntax::{Words, is_any, is_show, names};

pub fn run(mut words: Words, context: Context) -> Result {
    match words.next().unwrap_or("show") {
        verb if is_show(verb) => words.finish()?,
        verb if is_any(verb, &["add", "delete", "flush"]) => {
            return Err(Error::refused("rules come from a pbr-map on holdfast-rib"));
        }
        verb => return Err(Error::unknown_verb(verb, "rule")),
    }
    let family = context.options.family.unwrap_or(Family::Ipv4);
    context.rib.deliver(context.daemon);
    context.daemon.each(Request::Rules, |info: RuleInfo| {
        let Some(rule) = info.rule.as_ref().filter(|rule| rule.family == family) else {
            return Ok(());
        };
        context.output.item(|record| {
            print(record, rule, info.detached);
            record.flag("stale", info.stale);
            if context.options.statistics {
                record.field("packets", info.packets);
                record.field("bytes", info.bytes);
            }
        })
    })
}

pub fn print(record: &mut Record, rule: &PolicyRule, detached: bool) {
    record.text(format_args!("{}:\t", rule.priority));
    record.json("priority", rule.priority);
    match rule.source {
        Some(source) => print_prefix(record, ["from", "src", "srclen"], source),
        None => record.labelled("from", "src", "all"),
    }
    if let Some(destination) = rule.destination {
        print_prefix(record, ["to", "dst", "dstlen"], destination);
    }
    record.optional("iif", rule.input.as_ref());
    if detached {
        record.text("[detached] ");
        record.json("iif_detached", ());
    }
    record.optional("ipproto", rule.ip_protocol.map(names::ip_protocol_name));
    for (key, range) in [
        ("sport", rule.source_ports),
        ("dport", rule.destination_ports),
    ] {
        match range {
            Some([first, last]) if first == last => record.field(key, first),
            Some([first, last]) => {
                record.text(format_args!("{key} {first}-{last} "));
                record.json(&format!("{key}_start"), first);
                record.json(&format!("{key}_end"), last);
            }
            None => {}
        }
    }
    record.labelled("lookup", "table", names::table(rule.table));
    record.optional("dscp", rule.dscp.map(|dscp| dscp.to_string()));
}

fn print_prefix(record: &mut Record, [label, key, length_key]: [&str; 3], prefix: IpNet) {
    if prefix.prefix_len() == prefix.max_prefix_len() {
        return record.labelled(label, key, prefix.addr());
    }
    record.text(format_args!("{label} {prefix} "));
    record.json(key, prefix.addr());
    record.json(length_key, prefix.prefix_len());
}
