//! The configuration as text.

mod parts;
mod pbr;
mod srv6;

use std::fmt::{self, Write};
use std::ops::Bound;

use holdfast_fpm::{DEFAULT_PORT, Family, Label};
use holdfast_rib_core::{
    Clause, DEFAULT_VRF, Match, PrefixRule, Segments, Source, StaticRoute, StaticVia, VrfConfig,
    default_prefix,
};

use crate::edit::passes_for_keyword;
use crate::words::ip_word;
use crate::{Config, Profile};
pub(crate) use parts::{hop_options, hop_target, line, part};
pub(crate) use pbr::protocol_name;

const ROUTES_PER_CHUNK: usize = 1024;

impl Config {
    /// Text that parses back to an equal configuration.
    pub fn running_config(&self) -> String {
        let mut text = String::new();
        let mut writer = Writer::default();
        while writer.next_chunk(self, &mut text) {}
        text
    }
}

/// Writes a chunk at a time, since there may be a million static routes.
#[derive(Debug, Default)]
pub(crate) struct Writer {
    started: bool,
    /// The VRF last begun, and its last route if its block is still open.
    vrf: Option<String>,
    route: Option<StaticRoute>,
}

impl Writer {
    /// Whether there is more.
    pub fn next_chunk(&mut self, config: &Config, out: &mut String) -> bool {
        self.write(config, out) == Ok(true)
    }

    fn write(&mut self, config: &Config, out: &mut String) -> Result<bool, fmt::Error> {
        if !std::mem::replace(&mut self.started, true) {
            globals(config, out)?;
            interfaces(config, out)?;
            groups(config, out)?;
        }
        let vrfs = &config.routing.vrfs;
        if self.route.is_none() {
            let after = self.vrf.clone().map_or(Bound::Unbounded, Bound::Excluded);
            let Some((name, vrf)) = vrfs.range((after, Bound::Unbounded)).next() else {
                policy(config, out)?;
                pbr::write(&config.routing.pbr, out)?;
                lsps(config, out)?;
                srv6::write(&config.routing.srv6, out)?;
                return writeln!(out, "end").map(|()| false);
            };
            vrf_settings(name, vrf, config.profile, out)?;
            self.vrf = Some(name.clone());
        }
        let name = self.vrf.as_deref().unwrap_or(DEFAULT_VRF);
        let after = self.route.take().map_or(Bound::Unbounded, Bound::Excluded);
        let routes = vrfs.get(name).map(|vrf| &vrf.static_routes);
        let routes = routes.map(|routes| routes.range((after, Bound::Unbounded)));
        for (route, count) in routes.into_iter().flatten().zip(1..) {
            out.push_str(indent(name));
            let segments = Some(&config.routing.srv6.segments).filter(|all| !all.is_empty());
            let segments = segments.and_then(|all| all.get(&(name.into(), route.clone())));
            static_route(route, segments, out)?;
            if count == ROUTES_PER_CHUNK {
                self.route = Some(route.clone());
                return Ok(true);
            }
        }
        if name != DEFAULT_VRF {
            writeln!(out, "exit-vrf")?;
        }
        writeln!(out, "!").map(|()| true)
    }
}

fn indent(vrf: &str) -> &'static str {
    if vrf == DEFAULT_VRF { "" } else { " " }
}

fn no_unless(enabled: bool) -> &'static str {
    if enabled { "" } else { "no " }
}

pub(crate) fn action(permit: bool) -> &'static str {
    if permit { "permit" } else { "deny" }
}

fn globals(config: &Config, out: &mut String) -> fmt::Result {
    writeln!(out, "frr defaults {}", <&str>::from(config.profile))?;
    line(out, "hostname", config.hostname.as_ref())?;
    if config.agentx {
        writeln!(out, "agentx")?;
    }
    for (ip, enabled) in [
        ("ip", config.ipv4_forwarding),
        ("ipv6", config.ipv6_forwarding),
    ] {
        if let Some(enabled) = enabled {
            writeln!(out, "{}{ip} forwarding", no_unless(enabled))?;
        }
    }
    let keep = config.routing.nexthop_group_keep;
    line(out, "zebra nexthop-group keep", keep.map(|it| it.as_secs()))?;
    let mode = config.routing.rpf_mode.map(<&str>::from);
    line(out, "ip multicast rpf-lookup-mode", mode)?;
    for peer in &config.fpm.peers {
        write!(out, "fpm address {}", peer.ip())?;
        let port = Some(peer.port()).filter(|&port| port != DEFAULT_PORT);
        part(out, " port", port)?;
        writeln!(out)?;
    }
    if config.fpm.is_off {
        writeln!(out, "no fpm address")?;
    }
    if !config.fpm.use_next_hop_groups {
        writeln!(out, "no fpm use-next-hop-groups")?;
    }
    if !config.fpm.use_route_replace {
        writeln!(out, "no fpm use-route-replace")?;
    }
    writeln!(out, "!")
}

fn interfaces(config: &Config, out: &mut String) -> fmt::Result {
    for (name, interface) in &config.interfaces {
        write!(out, "interface {name}")?;
        part(out, " vrf", config.routing.interface_vrfs.get(name))?;
        writeln!(out)?;
        line(out, " description", interface.description.as_ref())?;
        for address in &interface.addresses {
            let ip = ip_word(Family::of(address.ip()));
            writeln!(out, " {ip} address {address}")?;
        }
        line(out, " pbr-policy", config.routing.pbr.policies.get(name))?;
        if let Some(shutdown) = interface.shutdown {
            writeln!(out, " {}shutdown", no_unless(shutdown))?;
        }
        writeln!(out, "exit\n!")?;
    }
    Ok(())
}

fn groups(config: &Config, out: &mut String) -> fmt::Result {
    for (name, group) in &config.routing.nexthop_groups {
        writeln!(out, "nexthop-group {name}")?;
        if let Some(resilience) = group.resilience {
            part(out, " resilient buckets", resilience.buckets)?;
            for (name, timer) in [
                (" idle-timer", resilience.idle_timer),
                (" unbalanced-timer", resilience.unbalanced_timer),
            ] {
                part(out, name, timer.map(|timer| timer.as_secs()))?;
            }
            writeln!(out)?;
        }
        for hop in &group.hops {
            out.push_str(" nexthop");
            hop_target(hop, out)?;
            hop_options(hop, out)?;
            writeln!(out)?;
        }
        writeln!(out, "exit\n!")?;
    }
    Ok(())
}

fn vrf_settings(name: &str, vrf: &VrfConfig, profile: Profile, out: &mut String) -> fmt::Result {
    if name != DEFAULT_VRF {
        writeln!(out, "vrf {name}")?;
    }
    let indent = indent(name);
    line(out, " table", vrf.table)?;
    line(out, &format!("{indent}ip router-id"), vrf.router_id)?;
    line(out, &format!("{indent}ipv6 router-id"), vrf.ipv6_router_id)?;
    for family in [Family::Ipv4, Family::Ipv6] {
        let enabled = vrf.resolve_via_default.contains(&family);
        if enabled != profile.resolves_via_default() {
            let (no, ip) = (no_unless(enabled), ip_word(family));
            writeln!(out, "{indent}{no}{ip} nht resolve-via-default")?;
        }
    }
    for (&(family, source), map) in &vrf.protocol_maps {
        let (ip, source) = (ip_word(family), source.map_or("any", Source::name));
        writeln!(out, "{indent}{ip} protocol {source} route-map {map}")?;
    }
    Ok(())
}

fn static_route(route: &StaticRoute, segments: Option<&Segments>, out: &mut String) -> fmt::Result {
    let family = Family::of(route.destination.addr());
    let ip = ip_word(family);
    let command = if route.multicast { "mroute" } else { "route" };
    write!(out, "{ip} {command} {}", route.destination)?;
    part(out, " from", route.source)?;
    match &route.via {
        StaticVia::Hop(hop) => {
            if hop.gateway.is_none() && hop.interface.as_deref().is_some_and(passes_for_keyword) {
                write!(out, " {}", default_prefix(family).addr())?;
            }
            hop_target(hop, out)?;
        }
        StaticVia::Blackhole => out.push_str(" blackhole"),
        StaticVia::Null0 => out.push_str(" Null0"),
        StaticVia::Reject => out.push_str(" reject"),
        StaticVia::Group(name) => write!(out, " nexthop-group {name}")?,
    }
    part(out, " tag", Some(route.tag).filter(|&tag| tag != 0))?;
    if route.distance != Source::Static.distance() {
        write!(out, " {}", route.distance)?;
    }
    if let StaticVia::Hop(hop) = &route.via {
        hop_options(hop, out)?;
    }
    part(out, " table", route.table)?;
    segments.map_or(Ok(()), |segments| srv6::segments(segments, out))?;
    writeln!(out)
}

fn lsps(config: &Config, out: &mut String) -> fmt::Result {
    for (label, paths) in &config.routing.lsps {
        for (gateway, &outgoing) in paths {
            write!(out, "mpls lsp {label} {gateway} ")?;
            match outgoing {
                Label::IMPLICIT_NULL => writeln!(out, "implicit-null")?,
                Label::IPV4_NULL | Label::IPV6_NULL => writeln!(out, "explicit-null")?,
                _ => writeln!(out, "{outgoing}")?,
            }
        }
    }
    if !config.routing.lsps.is_empty() {
        writeln!(out, "!")?;
    }
    Ok(())
}

fn policy(config: &Config, out: &mut String) -> fmt::Result {
    for ((family, name), list) in &config.routing.prefix_lists {
        let start = format!("{} prefix-list {name}", ip_word(*family));
        let description = list.description.as_ref();
        line(out, &format!("{start} description"), description)?;
        for (sequence, rule) in &list.entries {
            write!(out, "{start} ")?;
            prefix_rule(*sequence, rule, out)?;
        }
        writeln!(out, "!")?;
    }
    for (name, map) in &config.routing.route_maps {
        for (&sequence, clause) in &map.clauses {
            writeln!(out, "route-map {name} {} {sequence}", action(clause.permit))?;
            line(out, " description", clause.description.as_ref())?;
            for condition in conditions(config, name, sequence, clause) {
                writeln!(out, " {condition}")?;
            }
            line(out, " set src", clause.set_source)?;
            match clause.on_match {
                Some(Some(target)) => writeln!(out, " on-match goto {target}")?,
                Some(None) => writeln!(out, " on-match next")?,
                None => {}
            }
            writeln!(out, "exit\n!")?;
        }
    }
    Ok(())
}

pub(crate) fn prefix_rule(sequence: u32, rule: &PrefixRule, out: &mut String) -> fmt::Result {
    write!(out, "seq {sequence} {}", action(rule.permit))?;
    match rule.prefix {
        Some(prefix) => write!(out, " {prefix}")?,
        None => out.push_str(" any"),
    }
    part(out, " ge", rule.ge)?;
    part(out, " le", rule.le)?;
    writeln!(out)
}

/// A clause's `match` and `call` lines, other daemons' included.
pub(crate) fn conditions(
    config: &Config,
    map: &str,
    sequence: u16,
    clause: &Clause,
) -> Vec<String> {
    let ours = clause.matches.iter().map(|condition| match condition {
        Match::PrefixList(family, name) => {
            format!("match {} address prefix-list {name}", ip_word(*family))
        }
        Match::PrefixLength(family, length) => {
            format!("match {} address prefix-len {length}", ip_word(*family))
        }
        Match::NexthopList(family, name) => {
            format!("match {} next-hop prefix-list {name}", ip_word(*family))
        }
        Match::NexthopAddress(address) => {
            let ip = ip_word(Family::of(*address));
            format!("match {ip} next-hop address {address}")
        }
        Match::Tag(tag) => format!("match tag {tag}"),
        Match::SourceProtocol(source) => format!("match source-protocol {}", source.name()),
        Match::Interface(name) => format!("match interface {name}"),
    });
    let first = (map.to_owned(), sequence, String::new());
    let theirs = config.foreign_conditions.range(first..);
    let theirs = theirs.take_while(|it| it.0 == map && it.1 == sequence);
    ours.chain(theirs.map(|it| it.2.clone())).collect()
}
