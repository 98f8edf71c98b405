//! From `ip route` lines to routes.

use std::collections::BTreeSet;

use holdfast_fpm::{Encap, IfIndex, Label, RouteKey, TableId};

use crate::state::RibState;
use crate::{
    Announcement, ConfiguredHop, Hop, Origin, Prefix, RoutingConfig, Source, StaticRoute,
    StaticVia, Via, srv6,
};

/// Keeps a route with an explicit `table` apart from one of the VRF that has that table.
const EXPLICIT_TABLE: u32 = 1 << 8;

/// The first line that could belong to the same route.
pub fn first_line(line: &StaticRoute) -> StaticRoute {
    StaticRoute {
        via: StaticVia::Hop(ConfiguredHop::default()),
        tag: 0,
        ..*line
    }
}

pub fn identity(line: &StaticRoute, vrf_table: TableId) -> (Prefix, Origin) {
    let key = RouteKey {
        source: line.source,
        ..RouteKey::new(line.table.unwrap_or(vrf_table), line.destination)
    };
    let instance =
        Origin::CONFIGURED | u32::from(line.distance) | line.table.map_or(0, |_| EXPLICIT_TABLE);
    let (multicast, source) = (line.multicast, Source::Static);
    (Prefix { multicast, key }, Origin { source, instance })
}

/// The routes that differ between two configurations with the same VRFs, by VRF and first line.
pub fn changed(old: &RoutingConfig, new: &RoutingConfig) -> BTreeSet<(String, StaticRoute)> {
    let mut changed = BTreeSet::new();
    for ((name, vrf), before) in new.vrfs.iter().zip(old.vrfs.values()) {
        let lines = vrf
            .static_routes
            .symmetric_difference(&before.static_routes);
        changed.extend(lines.map(|line| (name.clone(), first_line(line))));
    }
    let (before, after) = (&old.srv6.segments, &new.srv6.segments);
    let lines = before.keys().chain(after.keys());
    let lines = lines.filter(|it| before.get(it) != after.get(it) && new.vrfs.contains_key(&it.0));
    changed.extend(lines.map(|(vrf, line)| (vrf.clone(), first_line(line))));
    changed
}

/// The route that begins with `first` in a VRF that has this table. `None` if it has no line.
pub fn route(
    state: &RibState,
    vrf: &str,
    table: TableId,
    first: &StaticRoute,
) -> Option<Announcement> {
    let (prefix, origin) = identity(first, table);
    let lines = state.config.vrfs[vrf].static_routes.range(first..);
    let (mut hops, mut group, mut tag) = (Vec::new(), None, None);
    for line in lines.take_while(|&line| first_line(line) == *first) {
        tag = tag.max(Some(line.tag));
        match &line.via {
            StaticVia::Hop(hop) => {
                let mut hop = next_hop(state, hop, table);
                hop.encap = srv6::encap(&state.config.srv6, vrf, line).or(hop.encap);
                hops.push(hop);
            }
            StaticVia::Group(name) => group = Some(Via::Named(name.clone())),
            other => hops.push(Hop {
                discard: other.discard(),
                table,
                ..Hop::default()
            }),
        }
    }
    let mut route = Announcement::new(prefix, origin.source, group.unwrap_or(Via::Hops(hops)));
    route.origin = origin;
    (route.attributes.distance, route.attributes.tag) = (first.distance, tag?);
    Some(route)
}

/// An interface or a VRF that does not exist leaves the hop inactive.
pub fn next_hop(state: &RibState, hop: &ConfiguredHop, own_table: TableId) -> Hop {
    let table = hop
        .vrf
        .as_ref()
        .map_or(Some(own_table), |vrf| state.vrf_table(vrf));
    let index = |name: &String| {
        let found = state.interface_named(name);
        found
            .filter(|&index| Some(state.table_of(index)) == table)
            .unwrap_or(IfIndex(0))
    };
    let mut labels = hop.labels.clone();
    labels.retain(|&label| Label(label) != Label::IMPLICIT_NULL);
    Hop {
        gateway: hop.gateway,
        interface: table.map_or(Some(IfIndex(0)), |_| hop.interface.as_ref().map(index)),
        discard: None,
        table: table.unwrap_or(own_table),
        onlink: hop.onlink,
        weight: hop.weight.unwrap_or(1),
        encap: (!labels.is_empty()).then_some(Encap::Mpls { labels, ttl: None }),
    }
}
