//! `holdfast dpdk`: the `dpdk` ports and their flows, after zebra's `show dplane dpdk`.

use holdfast_api::{DpdkPortInfo, FlowCounters, FlowInfo, Request};

use super::rule;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::output::Record;
use crate::syntax::{Words, abbreviates, is_any, names};

pub fn run(mut words: Words, context: Context) -> Result {
    let verb = words.next().unwrap_or("port");
    if abbreviates(verb, "ports") {
        let detail = words.take_if("detail") || context.options.details;
        words.finish()?;
        return ports(detail, context);
    }
    let show = match verb {
        _ if is_any(verb, &["flows", "pbr"]) => flows,
        _ if abbreviates(verb, "counters") => counters,
        _ => return Err(Error::unknown_verb(verb, "dpdk")),
    };
    if abbreviates(verb, "pbr") {
        words.take_if("flows");
    }
    words.finish()?;
    context.rib.deliver(context.daemon);
    show(context)
}

/// What follows `show dplane dpdk`, if the line begins so.
pub fn zebra_words(line: &str) -> Option<Vec<String>> {
    let mut words = line.split_whitespace().skip_while(|&word| word == "do");
    let mut begins = |keyword| words.next().is_some_and(|it| abbreviates(it, keyword));
    (begins("show") && begins("dplane") && begins("dpdk")).then(|| words.map(Into::into).collect())
}

fn ports(detail: bool, context: Context) -> Result {
    let ports: Vec<DpdkPortInfo> = context.daemon.all(Request::DpdkPorts)?;
    let row = |[port, device, name, index, switch]: [&str; 5]| {
        format!("{port:4} {device:16} {name:16} {index:8} {switch}")
    };
    let titles = ["Port", "Device", "IfName", "IfIndex", "sw,domain,port"];
    let mut heading = Some(row(titles));
    ports.into_iter().try_for_each(|port| {
        let ifindex = port.ifindex.map(|index| index.0);
        let switch = port.switch.as_ref();
        let cells = [
            port.number.map(|number| number.to_string()),
            port.device.clone(),
            Some(port.name.clone()),
            ifindex.map(|index| index.to_string()),
            switch.map(|(name, domain, port)| format!("{name},{domain},{port}")),
        ];
        context.output.item(|record| {
            if let Some(heading) = heading.take() {
                record.text(format_args!("{heading}\n"));
            }
            record.text(row(cells.each_ref().map(|it| it.as_deref().unwrap_or("-"))));
            record.json("port", port.number);
            record.json("device", &port.device);
            record.json("ifname", &port.name);
            record.json("ifindex", ifindex);
            if let Some((name, domain, port)) = switch {
                record.json("switch", name.as_str());
                record.json("switch_domain", *domain);
                record.json("switch_port", *port);
            }
            if detail {
                record.text("\n     ");
                record.field("driver", &port.driver);
                record.field("queues", port.queues);
                record.field("flows", port.flows);
                record.field("guards", port.guards);
            }
        })
    })
}

fn flows(mut context: Context) -> Result {
    let mut last_input = None;
    let print = |record: &mut Record, flow: &FlowInfo| {
        if last_input.replace(flow.input.clone()).as_ref() != Some(&flow.input) {
            record.text(format_args!("Rules if {}\n", flow.input));
        }
        print_flow(record, flow);
    };
    context.list(Request::DpdkFlows, |_| true, print)
}

fn print_flow(record: &mut Record, flow: &FlowInfo) {
    record.json("ifname", &flow.input);
    record.text("  ");
    if let Some(rule) = &flow.rule {
        record.json("family", names::family(rule.family));
        rule::print(record, rule, false);
    }
    if let Some((gateway, output)) = flow.gateway.zip(flow.output.as_deref()) {
        record.labelled("\n    Action: nh:", "gateway", gateway);
        record.labelled("intf:", "dev", output);
    }
    if let Some(mac) = flow.mac {
        record.labelled("\n    Action: mac:", "lladdr", names::mac(mac));
    }
    let state = names::variant(flow.state);
    record.text(format_args!("\n    DPDK flow: {state}"));
    record.json("state", state);
    if let Some(reason) = &flow.reason {
        record.text(format_args!(", runs in software: {reason}"));
        record.json("reason", reason.as_str());
    }
    record.labelled("\n    DPDK flow stats: packets", "packets", flow.packets);
    record.field("bytes", flow.bytes);
}

fn counters(context: Context) -> Result {
    let totals: FlowCounters = context.daemon.one(Request::DpdkCounters)?;
    let rows = [
        ("PBR rule adds", "rule_adds", totals.rule_adds),
        ("PBR rule dels", "rule_deletes", totals.rule_deletes),
        ("Installed", "installed", totals.installed),
        ("Ineligible", "ineligible", totals.ineligible),
        ("Refused", "refused", totals.refused),
        ("Flow creates", "flow_creates", totals.flow_creates),
        ("Flow destroys", "flow_destroys", totals.flow_destroys),
        ("Create failures", "create_failures", totals.create_failures),
        (
            "Destroy failures",
            "destroy_failures",
            totals.destroy_failures,
        ),
    ];
    context.output.object(|record| {
        for (index, (label, key, count)) in rows.into_iter().enumerate() {
            let gap = if index == 0 { "" } else { "\n" };
            record.text(format_args!("{gap}{label:>16}: {count}"));
            record.json(key, count);
        }
    })
}
