//! `ip route`, `ipv6 route` and `ip mroute`, and the next hops that they share with groups.

use std::net::IpAddr;

use holdfast_fpm::{Family, TableId};
use holdfast_rib_core::{ConfiguredHop, DEFAULT_VRF, Source, StaticRoute, StaticVia};
use ipnet::IpNet;

use super::Editor;
use super::srv6::read_segments;
use crate::error::Parsed;
use crate::words::Words;

const MAX_LABELS: usize = 16;
const MAX_LABEL: u32 = (1 << 20) - 1;
const OPTIONS: &[&str] = &[
    "tag",
    "table",
    "vrf",
    "label",
    "nexthop-vrf",
    "onlink",
    "weight",
    "bfd",
    "color",
    "segments",
    "metric",
    "vni",
    "backup-idx",
];
/// Where an interface may stand, a shorter abbreviation is read as an interface's name.
const SHORTEST_KEYWORD: usize = 3;

impl Editor<'_> {
    pub(super) fn static_route(
        &mut self,
        vrf: &str,
        family: Family,
        multicast: bool,
        mut words: Words,
    ) -> Parsed {
        let mut route = StaticRoute {
            multicast,
            table: None,
            destination: read_destination(family, &mut words)?,
            source: None,
            distance: Source::Static.distance(),
            via: StaticVia::Blackhole,
            tag: 0,
        };
        if family == Family::Ipv6
            && words.take_from(SHORTEST_KEYWORD, "from")
            && let IpNet::V6(source) = words.prefix(family)?.trunc()
        {
            route.source = Some(source).filter(|source| source.prefix_len() > 0);
        }
        let any_via = self.no && (words.peek().is_none() || at_option(words));
        if !any_via {
            route.via = read_via(family, &mut words)?;
        }
        let (mut vrf, mut distance, mut segments) = (vrf, None, None);
        while words.peek().is_some() {
            if words.at_number() && distance.is_none() {
                distance = Some(words.number("a distance", 1..=u8::MAX)?);
                continue;
            }
            match (read_option(&mut words)?, &mut route.via) {
                ("tag", _) => route.tag = words.number("a tag", 0..=u32::MAX)?,
                ("table", _) => route.table = Some(TableId(words.number("a table", 1..=u32::MAX)?)),
                ("vrf", _) => vrf = words.name("a VRF's name")?,
                ("segments", StaticVia::Hop(_)) if !multicast => {
                    segments = Some(read_segments(&mut words)?);
                }
                (option, StaticVia::Hop(hop)) => read_hop_option(option, hop, &mut words)?,
                (option, _) => {
                    return Err(format!("`{option}` needs a gateway or an interface").into());
                }
            }
        }
        route.distance = distance.unwrap_or(route.distance);
        if vrf == DEFAULT_VRF {
            route.table.take_if(|table| *table == TableId::MAIN);
        }
        if let StaticVia::Hop(hop) = &mut route.via {
            hop.vrf.take_if(|name| name == vrf);
            self.check_hop(hop)?;
            if segments.is_some() && !hop.labels.is_empty() {
                return Err("a next hop takes `label` or `segments`, not both".into());
            }
        }
        let all = &mut self.config.routing.srv6.segments;
        match segments {
            _ if self.no => {}
            Some(segments) => _ = all.insert((vrf.into(), route.clone()), segments),
            None if all.is_empty() => {}
            None => _ = all.remove(&(vrf.into(), route.clone())),
        }
        match self.no {
            true => self.remove_routes(vrf, &route, any_via, distance),
            false => self.add_route(vrf, route),
        }
    }

    pub(super) fn check_hop(&mut self, hop: &ConfiguredHop) -> Parsed {
        if hop.onlink && (hop.gateway.is_none() || hop.interface.is_none()) {
            return Err("`onlink` needs a gateway and an interface".into());
        }
        if let (Some(IpAddr::V6(gateway)), None) = (hop.gateway, &hop.interface)
            && gateway.is_unicast_link_local()
            && !self.no
        {
            self.warn(format!(
                "the link-local gateway {gateway} needs an interface"
            ));
        }
        Ok(())
    }

    /// As in staticd, a prefix has each next hop once, so a new distance moves the hop.
    fn add_route(&mut self, vrf: &str, route: StaticRoute) -> Parsed {
        let mut replaced = None;
        for other in self.routes_like(vrf, &route) {
            if same_way(&other.via, &route.via) {
                replaced = Some(other.clone());
            } else if other.distance == route.distance
                && discards(&other.via) != discards(&route.via)
            {
                return Err("a route cannot both forward and discard at one distance".into());
            }
        }
        let routes = match self.config.routing.vrfs.get_mut(vrf) {
            Some(vrf) => &mut vrf.static_routes,
            None => &mut self.config.vrf_mut(vrf).static_routes,
        };
        if let Some(replaced) = replaced {
            routes.remove(&replaced);
        }
        routes.insert(route);
        Ok(())
    }

    fn remove_routes(
        &mut self,
        vrf: &str,
        like: &StaticRoute,
        any_via: bool,
        distance: Option<u8>,
    ) -> Parsed {
        let doomed: Vec<_> = self
            .routes_like(vrf, like)
            .filter(|route| any_via || same_way(&route.via, &like.via))
            .filter(|route| distance.is_none_or(|distance| distance == route.distance))
            .cloned()
            .collect();
        for route in &doomed {
            self.config.vrf_mut(vrf).static_routes.remove(route);
        }
        self.removed(!doomed.is_empty(), "route")
    }

    /// The lines for the same prefix in the same table.
    fn routes_like(&self, vrf: &str, like: &StaticRoute) -> impl Iterator<Item = &StaticRoute> {
        let key = |it: &StaticRoute| (it.multicast, it.table, it.destination, it.source);
        let wanted = key(like);
        let first = StaticRoute {
            distance: 0,
            via: StaticVia::Blackhole,
            ..*like
        };
        let vrf = self.config.routing.vrfs.get(vrf);
        let from = vrf.map(|vrf| vrf.static_routes.range(first..));
        from.into_iter()
            .flatten()
            .take_while(move |route| key(route) == wanted)
    }
}

fn discards(via: &StaticVia) -> bool {
    !matches!(via, StaticVia::Hop(_) | StaticVia::Group(_))
}

pub(super) fn same_hop(one: &ConfiguredHop, other: &ConfiguredHop) -> bool {
    one.gateway == other.gateway && one.interface == other.interface && one.vrf == other.vrf
}

fn same_way(one: &StaticVia, other: &StaticVia) -> bool {
    match (one, other) {
        (StaticVia::Hop(one), StaticVia::Hop(other)) => same_hop(one, other),
        _ => one == other || discards(one) && discards(other),
    }
}

fn read_destination(family: Family, words: &mut Words) -> Parsed<IpNet> {
    if family == Family::Ipv4
        && words.peek().is_some_and(|word| !word.contains('/'))
        && let Some(address @ IpAddr::V4(_)) = words.parsed()
    {
        let before = *words;
        let mask = words.address(family).ok();
        let prefix = mask.and_then(|mask| IpNet::with_netmask(address, mask).ok());
        let prefix = prefix.ok_or_else(|| before.expected("a /length or a netmask"))?;
        return Ok(prefix.trunc());
    }
    Ok(words.prefix(family)?.trunc())
}

fn read_via(family: Family, words: &mut Words) -> Parsed<StaticVia> {
    if words.take_from(SHORTEST_KEYWORD, "blackhole") {
        return Ok(StaticVia::Blackhole);
    }
    if words.take_from(SHORTEST_KEYWORD, "reject") {
        return Ok(StaticVia::Reject);
    }
    if words.take_from("nexthop-g".len(), "nexthop-group") {
        return Ok(StaticVia::Group(words.name("a group's name")?.into()));
    }
    let hop = read_hop(words)?;
    let interface = hop.interface.as_deref();
    if interface.is_some_and(|name| name.eq_ignore_ascii_case("Null0")) {
        return Ok(StaticVia::Null0);
    }
    if matches!(interface, Some("blackhole" | "reject")) {
        return Err("a route that discards takes no gateway".into());
    }
    if family == Family::Ipv6 && hop.gateway.is_some_and(|gateway| gateway.is_ipv4()) {
        return Err("an IPv6 route cannot have an IPv4 gateway".into());
    }
    Ok(StaticVia::Hop(hop))
}

/// A gateway, an interface, or both.
pub(super) fn read_hop(words: &mut Words) -> Parsed<ConfiguredHop> {
    let start = *words;
    let expected = || start.expected("a gateway or an interface");
    let given = words.parsed::<IpAddr>();
    if given.is_some_and(|gateway| gateway.is_multicast()) {
        return Err("a gateway cannot be a multicast address".into());
    }
    let gateway = given.filter(|gateway| !gateway.is_unspecified());
    let interface = if words.peek().is_none() || words.at_number() || at_option(*words) {
        None
    } else if given.is_none() {
        Some(words.interface().map_err(|_| expected())?.into())
    } else {
        Some(words.interface()?.into())
    };
    if gateway.is_none() && interface.is_none() {
        return Err(expected());
    }
    Ok(ConfiguredHop {
        gateway,
        interface,
        ..ConfiguredHop::default()
    })
}

/// Whether an interface's name, right after a route's prefix, would be read as something else.
pub(crate) fn passes_for_keyword(interface: &str) -> bool {
    let mut words = Words::new(interface);
    let mut keywords = ["from", "blackhole", "reject"].into_iter();
    keywords.any(|keyword| words.take_from(SHORTEST_KEYWORD, keyword))
        || words.take_from("nexthop-g".len(), "nexthop-group")
}

fn at_option(mut words: Words) -> bool {
    let mut options = OPTIONS.iter();
    options.any(|option| words.take_from(SHORTEST_KEYWORD, option))
}

pub(super) fn read_option(words: &mut Words) -> Parsed<&'static str> {
    let option = words.option(OPTIONS)?;
    option.ok_or_else(|| words.expected("an option such as `label`, `onlink` or `weight`"))
}

pub(super) fn read_hop_option(option: &str, hop: &mut ConfiguredHop, words: &mut Words) -> Parsed {
    match option {
        "onlink" => hop.onlink = true,
        "label" => hop.labels = read_labels(words)?,
        "nexthop-vrf" => hop.vrf = Some(words.name("a VRF's name")?.into()),
        "weight" => hop.weight = Some(words.number("a weight", 1..=255)?),
        _ => return Err(format!("`{option}` on a next hop is not supported").into()),
    }
    Ok(())
}

fn read_labels(words: &mut Words) -> Parsed<Vec<u32>> {
    let before = *words;
    let labels = words.name("labels")?.split('/').map(|label| {
        let label = label.parse().ok();
        label.filter(|label| matches!(label, 0..=3 | 16..=MAX_LABEL))
    });
    let labels: Option<Vec<u32>> = labels.collect();
    let labels = labels.filter(|labels| labels.len() <= MAX_LABELS);
    labels.ok_or_else(|| {
        before.expected(&format!(
            "up to {MAX_LABELS} labels, each 0 to 3 or 16 to {MAX_LABEL}, joined by `/`"
        ))
    })
}
