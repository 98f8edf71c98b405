//! Finds the filters and policy rules that Linux would apply to transit traffic, and we do not.

use std::{fs, io};

use anyhow::Result;
use holdfast_linux::Socket;
use holdfast_linux::nftables::{self, Chain, HookPoint};
use netlink_packet_core::{NetlinkMessage, NetlinkPayload};
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleMessage};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use tracing::{debug, warn};

/// Keeps the warning to one line.
const MOST_NAMED: usize = 8;

/// Marks the rules of holdfast-rib, which we get over FPM too.
const RTPROT_PBR: u8 = 195;

/// `own_table` is the nftables table that is there on purpose.
pub fn warn_if_any(own_table: &str) {
    let sources = [
        ("nftables", forward_chains(own_table)),
        ("legacy iptables", legacy_tables()),
        ("policy rules", policy_rules()),
    ];
    let mut found = Vec::new();
    for (source, names) in sources {
        match names {
            Ok(names) => found.extend(names),
            Err(error) => debug!("cannot read {source}: {error:#}"),
        }
    }
    if found.len() > MOST_NAMED {
        let rest = found.drain(MOST_NAMED..).len();
        found.push(format!("and {rest} more"));
    }
    if !found.is_empty() {
        warn!("transit traffic on the ports bypasses {}", found.join(", "));
    }
}

fn forward_chains(own_table: &str) -> Result<Vec<String>> {
    let mut chains = nftables::chains()?;
    // Nothing can jump to a chain on a hook, so each of its uses is one of its rules.
    chains.retain(|it| {
        it.hook == Some(HookPoint::Forward)
            && (it.uses > 0 || it.drops_by_default)
            && it.table != own_table
    });
    let name = |it: &Chain| format!("nftables chain {} {} {}", it.family, it.table, it.name);
    Ok(chains.iter().map(name).collect())
}

/// `/proc` shows no rules, only the tables that have been used in this namespace.
fn legacy_tables() -> Result<Vec<String>> {
    let mut found = Vec::new();
    for (tool, file) in [
        ("iptables", "ip_tables_names"),
        ("ip6tables", "ip6_tables_names"),
    ] {
        match fs::read_to_string(format!("/proc/net/{file}")) {
            Ok(tables) if tables.lines().any(|it| it == "filter" || it == "mangle") => {
                found.push(format!("any FORWARD rules of legacy {tool}"));
            }
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error.into()),
            _ => {}
        }
    }
    Ok(found)
}

fn policy_rules() -> Result<Vec<String>> {
    let mut found = Vec::new();
    Socket::route()?.dump(libc::RTM_GETRULE, libc::AF_UNSPEC, |message| {
        match NetlinkMessage::deserialize(message).map(|it| it.payload) {
            Ok(NetlinkPayload::InnerMessage(RouteNetlinkMessage::NewRule(rule))) => {
                found.extend(policy_rule(&rule));
            }
            other => debug!("skipped a policy rule: {other:?}"),
        }
    })?;
    Ok(found)
}

fn policy_rule(rule: &RuleMessage) -> Option<String> {
    let command = match rule.header.family {
        AddressFamily::Inet => "ip rule",
        AddressFamily::Inet6 => "ip -6 rule",
        _ => return None,
    };
    let priority = rule.attributes.iter().find_map(|it| match it {
        RuleAttribute::Priority(priority) => Some(*priority),
        _ => None,
    });
    let is_for_vrfs = rule.attributes.contains(&RuleAttribute::L3MDev(true));
    let is_fed = rule
        .attributes
        .iter()
        .any(|it| matches!(it, RuleAttribute::Protocol(by) if u8::from(*by) == RTPROT_PBR));
    (!is_for_vrfs && !is_fed && !is_default(rule))
        .then(|| format!("{command} {}", priority.unwrap_or(0)))
}

/// At any priority, since it is usual to move the local table's rule behind that of the VRFs.
fn is_default(rule: &RuleMessage) -> bool {
    let selects_nothing = |attribute: &RuleAttribute| {
        matches!(
            attribute,
            RuleAttribute::Table(_)
                | RuleAttribute::Priority(_)
                | RuleAttribute::Protocol(_)
                | RuleAttribute::SuppressPrefixLen(u32::MAX)
        )
    };
    let header = &rule.header;
    header.action == RuleAction::ToTable
        && header.table >= libc::RT_TABLE_DEFAULT
        && header.tos == 0
        && header.flags.is_empty()
        && rule.attributes.iter().all(selects_nothing)
}
