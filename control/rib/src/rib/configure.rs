//! Inputs: the configuration and the interfaces, from which the RIB makes routes of its own.

use std::collections::BTreeSet;

use foldhash::HashSet;
use holdfast_fpm::{IfIndex, RouteKey, TableId};

use super::Rib;
use crate::mpls::{LSP_ORIGIN, lsp_hops};
use crate::pbr::{PBR_ORIGIN, PbrError, PbrTarget};
use crate::srv6::{is_sid, sid_routes};
use crate::state::interfaces::Interface;
use crate::statics::{self, first_line, identity, next_hop};
use crate::{Announcement, Hop, Origin, PbrClause, RoutingConfig, Source, StaticRoute, Via};

impl Rib {
    /// Applies what differs from the present configuration.
    pub fn configure(&mut self, config: RoutingConfig) {
        let old = std::mem::replace(&mut self.state.config, config);
        let new = &self.state.config;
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
            for (vrf, line) in statics::changed(&old, new) {
                self.refresh_static(&vrf, &line);
            }
            self.refresh_named_groups();
            self.refresh_pbr_and_sids();
        }
        self.refresh_lsps(&old);
        if policy_changed {
            self.reapply_policy();
            self.state.path_lists.mark_all();
        }
    }

    /// Takes every transition: Linux forgets the next hops on a link even if it comes straight
    /// back.
    ///
    /// A kernel route whose links are all down is dropped. Linux keeps one whose link only lost
    /// its carrier, so the caller reads Linux's routes again when a link comes up.
    pub fn set_interface(&mut self, index: IfIndex, interface: Option<Interface>) {
        let old = match interface {
            Some(interface) => self.state.interfaces.insert(index, interface),
            None => self.state.interfaces.remove(&index),
        };
        let new = self.state.interfaces.get(&index);
        if old.as_ref() == new {
            return;
        }
        let identity = |it: &Interface| (it.name.clone(), it.master, it.vrf_table);
        let renamed = old.as_ref().map(identity) != new.map(identity);
        let is_vrf = old.iter().chain(new).any(|it| it.vrf_table.is_some());
        let (was_up, is_up) = (old.is_some_and(|it| it.up), self.is_up(index));

        match renamed && is_vrf {
            true => self.refresh_all_connected(),
            false => self.refresh_connected(index),
        }
        if renamed {
            self.refresh_all_statics();
        }
        if renamed || was_up != is_up {
            self.state.path_lists.mark_users_of(index);
        }
        if was_up != is_up {
            self.note_link_change(index, is_up);
        }
        if was_up && !is_up {
            self.process();
            self.drop_dead_kernel_routes();
        }
    }

    fn refresh_all_connected(&mut self) {
        let known = self.state.interfaces.keys().chain(self.connected.keys());
        for index in known.copied().collect::<BTreeSet<_>>() {
            self.refresh_connected(index);
        }
    }

    fn refresh_connected(&mut self, index: IfIndex) {
        let table = self.table_of(index);
        let interface = self.state.interfaces.get(&index).filter(|it| it.up);
        let wanted: BTreeSet<_> = (interface.iter().flat_map(|it| &it.addresses))
            .filter(|it| !it.no_prefix_route)
            .map(|it| RouteKey::new(table, it.subnet))
            .collect();
        let origin = Origin {
            source: Source::Connected,
            instance: index.0,
        };
        let old = self.connected.remove(&index).unwrap_or_default();
        for &key in old.difference(&wanted) {
            self.withdraw(key.into(), origin);
        }
        for &key in wanted.difference(&old) {
            let via = Via::Hops(vec![Hop::direct(index, table)]);
            let route = Announcement::new(key, origin.source, via);
            self.announce(Announcement { origin, ..route });
        }
        if !wanted.is_empty() {
            self.connected.insert(index, wanted);
        }
    }

    /// Linux deletes IPv4 routes with their link, and says nothing.
    fn drop_dead_kernel_routes(&mut self) {
        let path_lists = self.state.path_lists.all.iter();
        let dead = path_lists
            .filter(|(_, it)| it.spec.source == Some(Source::Kernel) && !it.resolution.is_active());
        let dead: Vec<_> = dead.flat_map(|(key, _)| self.routes_of(key)).collect();
        for (prefix, origin) in dead {
            self.withdraw(prefix, origin);
        }
    }

    /// For when a name may now mean another interface or table.
    fn refresh_all_statics(&mut self) {
        let vrfs = self.state.config.vrfs.keys();
        let vrfs = vrfs.filter_map(|name| Some((self.vrf_table(name)?, name.clone())));
        let vrf_names = vrfs.collect();
        let vrfs_changed =
            std::mem::replace(&mut self.state.vrf_names, vrf_names) != self.state.vrf_names;

        let mut obsolete: HashSet<_> = self.routes_from(Source::Static).into_iter().collect();
        obsolete
            .retain(|(_, origin)| origin.instance & Origin::CONFIGURED != 0 && !is_sid(*origin));
        for (table, vrf) in self.state.vrf_names.clone() {
            let lines = self.state.config.vrfs[&vrf].static_routes.iter();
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
        self.refresh_pbr_and_sids();
        if vrfs_changed {
            self.reapply_policy();
            self.state.path_lists.mark_all();
        }
    }

    fn refresh_static(&mut self, vrf: &str, first: &StaticRoute) {
        let Some(table) = self.vrf_table(vrf) else {
            return;
        };
        match statics::route(&self.state, vrf, table, first) {
            Some(route) => self.announce(route),
            None => {
                let (prefix, origin) = identity(first, table);
                self.withdraw(prefix, origin);
            }
        }
    }

    fn refresh_named_groups(&mut self) {
        for (name, key) in self.state.path_lists.named.clone() {
            if !self.state.config.nexthop_groups.contains_key(&name)
                && !self.announced_groups.contains(&name)
            {
                self.remove_path_list(key);
            }
        }
        for (name, group) in self.state.config.nexthop_groups.clone() {
            let hops = group.hops.iter();
            let hops = hops.map(|hop| next_hop(&self.state, hop, TableId::MAIN));
            self.define_group(name, hops.collect(), group.resilience);
        }
    }

    fn refresh_lsps(&mut self, old: &RoutingConfig) {
        if old.lsps == self.state.config.lsps {
            return;
        }
        for &label in old.lsps.keys() {
            if !self.state.config.lsps.contains_key(&label) {
                self.withdraw_label(label, LSP_ORIGIN);
            }
        }
        let distance = Source::Static.distance();
        for (label, paths) in self.state.config.lsps.clone() {
            self.announce_label(label, LSP_ORIGIN, distance, lsp_hops(&paths));
        }
    }

    fn refresh_pbr_and_sids(&mut self) {
        self.pbr_tables.allocate(&self.state);
        let mut routes = self.pbr_tables.routes(&self.state);
        routes.extend(sid_routes(&self.state));
        let wanted: BTreeSet<_> = routes.iter().map(|it| (it.prefix, it.origin)).collect();
        for &(prefix, origin) in std::mem::take(&mut self.pbr_and_sid_routes).difference(&wanted) {
            self.withdraw(prefix, origin);
        }
        self.pbr_and_sid_routes = wanted;
        routes.into_iter().for_each(|route| self.announce(route));

        let wanted = self.pbr_tables.rules(&self.state);
        let old = std::mem::take(&mut self.pbr_rules);
        for rule in old.difference(&wanted) {
            self.withdraw_rule(rule, PBR_ORIGIN);
        }
        for rule in wanted.difference(&old) {
            self.announce_rule(rule.clone(), PBR_ORIGIN);
        }
        self.pbr_rules = wanted;
    }

    /// Keeps `pbr-map`s out of these tables, and moves those that are in one.
    pub fn reserve_tables(&mut self, tables: BTreeSet<TableId>) {
        if tables != self.pbr_tables.reserved {
            self.pbr_tables.reserved = tables;
            self.refresh_pbr_and_sids();
        }
    }

    pub fn pbr_table(&self, target: &PbrTarget) -> Option<TableId> {
        self.pbr_tables.table(target)
    }

    /// Whether the target's table has a route.
    pub fn pbr_resolves(&self, target: &PbrTarget) -> bool {
        self.pbr_tables.resolves(&self.state, target)
    }

    pub fn pbr_error(&self, map: &str, sequence: u16, clause: &PbrClause) -> Option<PbrError> {
        self.pbr_tables.error(&self.state, map, sequence, clause)
    }
}
