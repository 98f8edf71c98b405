//! Applying a configuration: static routes, named groups and policy.

use std::collections::BTreeSet;

use foldhash::HashSet;
use holdfast_fpm::{Encap, IfIndex, RouteKey, TableId};

use crate::steering::is_sid;
use crate::{
    Announcement, ConfiguredHop, Hop, Origin, Prefix, Rib, RoutingConfig, Source, StaticRoute,
    StaticVia, Via,
};

const IMPLICIT_NULL: u32 = 3;
const SEG6_ENCAP: u32 = 1;
const SEG6_ENCAP_REDUCED: u32 = 3;
/// Keeps the configuration's routes apart from those that a static daemon announces.
pub(crate) const CONFIGURED: u32 = 1 << 31;
/// Keeps a route with an explicit `table` apart from one of the VRF that has that table.
const EXPLICIT_TABLE: u32 = 1 << 8;

/// The first line that could belong to the same route.
pub(crate) fn first_line(line: &StaticRoute) -> StaticRoute {
    StaticRoute {
        via: StaticVia::Hop(ConfiguredHop::default()),
        tag: 0,
        ..*line
    }
}

fn identity(line: &StaticRoute, vrf_table: TableId) -> (Prefix, Origin) {
    let key = RouteKey {
        source: line.source,
        ..RouteKey::new(line.table.unwrap_or(vrf_table), line.destination)
    };
    let instance = CONFIGURED | u32::from(line.distance) | line.table.map_or(0, |_| EXPLICIT_TABLE);
    let (multicast, source) = (line.multicast, Source::Static);
    (Prefix { multicast, key }, Origin { source, instance })
}

impl Rib {
    /// Applies what differs from the present configuration.
    pub fn configure(&mut self, config: RoutingConfig) {
        let old = std::mem::replace(&mut self.config, config);
        let new = &self.config;
        let tables = |config: &RoutingConfig| -> Vec<_> {
            let vrfs = config.vrfs.iter();
            vrfs.map(|(name, vrf)| (name.clone(), vrf.table)).collect()
        };
        let policy = |config: &RoutingConfig| -> Vec<_> {
            let vrfs = config.vrfs.values();
            vrfs.map(|it| (it.protocol_maps.clone(), it.resolve_via_default.clone()))
                .collect()
        };
        let policy_changed = policy(&old) != policy(new)
            || (&old.route_maps, &old.prefix_lists) != (&new.route_maps, &new.prefix_lists);

        if tables(&old) != tables(new) || old.interface_vrfs != new.interface_vrfs {
            self.refresh_all_connected();
            self.refresh_all_statics();
        } else {
            let mut changed = BTreeSet::new();
            for ((name, vrf), before) in new.vrfs.iter().zip(old.vrfs.values()) {
                let lines = vrf
                    .static_routes
                    .symmetric_difference(&before.static_routes);
                changed.extend(lines.map(|line| (name.clone(), first_line(line))));
            }
            for (vrf, line) in changed {
                self.refresh_static(&vrf, &line);
            }
            self.refresh_named_groups();
            self.refresh_steering();
        }
        if policy_changed {
            self.reapply_policy();
            self.bindings.mark_all();
        }
    }

    /// For when names may stand for other interfaces or tables.
    pub(crate) fn refresh_all_statics(&mut self) {
        let vrfs = self.config.vrfs.keys();
        let vrfs = vrfs.filter_map(|name| Some((self.vrf_table(name)?, name.clone())));
        let vrf_names = vrfs.collect();
        let vrfs_changed = std::mem::replace(&mut self.vrf_names, vrf_names) != self.vrf_names;

        let mut obsolete: HashSet<_> = self.routes_from(Source::Static).into_iter().collect();
        obsolete.retain(|(_, origin)| origin.instance & CONFIGURED != 0 && !is_sid(*origin));
        for (table, vrf) in self.vrf_names.clone() {
            let lines = self.config.vrfs[&vrf].static_routes.iter();
            let mut routes: Vec<_> = lines.map(first_line).collect();
            routes.dedup();
            for line in routes {
                obsolete.remove(&identity(&line, table));
                self.refresh_static(&vrf, &line);
            }
        }
        for (prefix, origin) in obsolete {
            self.withdraw(prefix, origin);
        }
        self.refresh_named_groups();
        self.refresh_steering();
        if vrfs_changed {
            self.reapply_policy();
            self.bindings.mark_all();
        }
    }

    pub(crate) fn refresh_static(&mut self, vrf: &str, first: &StaticRoute) {
        let Some(table) = self.vrf_table(vrf) else {
            return;
        };
        let (prefix, origin) = identity(first, table);
        let lines = self.config.vrfs[vrf].static_routes.range(first..);
        let (mut hops, mut group, mut tag) = (Vec::new(), None, None);
        for line in lines.take_while(|&line| first_line(line) == *first) {
            tag = tag.max(Some(line.tag));
            match &line.via {
                StaticVia::Hop(hop) => {
                    let mut hop = self.hop(hop, table);
                    hop.encap = self.segments_of(vrf, line).or(hop.encap);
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
        let Some(tag) = tag else {
            self.withdraw(prefix, origin);
            return;
        };
        let mut route = Announcement::new(prefix, origin.source, group.unwrap_or(Via::Hops(hops)));
        (
            route.origin,
            route.attributes.distance,
            route.attributes.tag,
        ) = (origin, first.distance, tag);
        self.announce(route);
    }

    fn segments_of(&self, vrf: &str, line: &StaticRoute) -> Option<Encap> {
        let all = Some(&self.steering.segments).filter(|all| !all.is_empty())?;
        let segments = all.get(&(vrf.into(), line.clone()))?;
        Some(Encap::Seg6 {
            mode: if segments.reduced {
                SEG6_ENCAP_REDUCED
            } else {
                SEG6_ENCAP
            },
            segments: segments.list.clone(),
        })
    }

    /// An interface or a VRF that does not exist leaves the hop inactive.
    pub(crate) fn hop(&self, hop: &ConfiguredHop, own_table: TableId) -> Hop {
        let table = hop
            .vrf
            .as_ref()
            .map_or(Some(own_table), |vrf| self.vrf_table(vrf));
        let index = |name: &String| {
            let found = self.interface_named(name);
            found
                .filter(|&index| Some(self.table_of(index)) == table)
                .unwrap_or(IfIndex(0))
        };
        let labels: Vec<_> = hop
            .labels
            .iter()
            .copied()
            .filter(|&it| it != IMPLICIT_NULL)
            .collect();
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

    fn refresh_named_groups(&mut self) {
        for (name, key) in self.bindings.named.clone() {
            if !self.config.nexthop_groups.contains_key(&name)
                && !self.announced_groups.contains(&name)
            {
                self.remove_binding(key);
            }
        }
        for (name, group) in self.config.nexthop_groups.clone() {
            let hops = group.hops.iter().map(|hop| self.hop(hop, TableId::MAIN));
            self.define_group(name, hops.collect(), group.resilience);
        }
    }
}
