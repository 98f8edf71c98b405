//! The RIB, and the ways in which routes enter and leave it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use holdfast_fpm::{IfIndex, NexthopId, PolicyRule, RouteKey, TableId};
use slab::Slab;

use crate::bindings::{BindingKey, Bindings, Request};
use crate::destinations::{Candidate, DestinationKey, Destinations};
use crate::feed::Feed;
use crate::labels::Labels;
use crate::objects::Objects;
use crate::policy::Filter;
use crate::selected::SelectedIndex;
use crate::steering::{Applied, Steering};
use crate::watch::Watch;
use crate::{
    Announcement, Attributes, DEFAULT_KEEP, Interface, Mark, Origin, Prefix, RoutingConfig, Source,
    Via, VrfConfig,
};

pub const MAX_PATHS: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Options {
    /// From 1 to [`MAX_PATHS`].
    pub max_paths: usize,
    /// The RIB numbers its own objects from here, which leaves the low ids to the operator.
    pub first_id: NexthopId,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            max_paths: MAX_PATHS,
            first_id: NexthopId(1 << 24),
        }
    }
}

pub struct Rib {
    pub(crate) options: Options,
    pub(crate) config: RoutingConfig,
    pub(crate) steering: Steering,
    pub(crate) applied: Applied,
    pub(crate) labels: Labels,
    pub(crate) rules: BTreeMap<PolicyRule, BTreeSet<Origin>>,
    pub(crate) now: Duration,
    pub(crate) interfaces: BTreeMap<IfIndex, Interface>,
    pub(crate) connected: BTreeMap<IfIndex, BTreeSet<RouteKey>>,
    /// The name of the configured VRF that has each table.
    pub(crate) vrf_names: BTreeMap<TableId, String>,
    pub(crate) destinations: Destinations,
    pub(crate) bindings: Bindings,
    pub(crate) objects: Objects,
    pub(crate) feeds: Slab<Feed>,
    /// The destinations that may be marked as rejected.
    pub(crate) rejected: BTreeSet<DestinationKey>,
    /// By family: prefixes with a candidate, and those with a selected route.
    pub(crate) prefixes: [u64; 2],
    pub(crate) installed: [u64; 2],
    pub(crate) selected: Option<SelectedIndex>,
    pub(crate) watch: Option<Watch>,
    pub(crate) announced_groups: BTreeSet<String>,
    pub(crate) routes: u64,
    pub(crate) resolutions: u64,
}

impl Rib {
    pub fn new(mut options: Options) -> Self {
        options.max_paths = options.max_paths.clamp(1, MAX_PATHS);
        Self {
            options,
            config: RoutingConfig::default(),
            steering: Steering::default(),
            applied: Applied::default(),
            labels: Labels::new(),
            rules: BTreeMap::new(),
            now: Duration::ZERO,
            interfaces: BTreeMap::new(),
            connected: BTreeMap::new(),
            vrf_names: BTreeMap::new(),
            destinations: Destinations::default(),
            bindings: Bindings::default(),
            objects: Objects::new(options.first_id),
            feeds: Slab::new(),
            rejected: BTreeSet::new(),
            prefixes: [0; 2],
            installed: [0; 2],
            selected: None,
            watch: None,
            announced_groups: BTreeSet::new(),
            routes: 0,
            resolutions: 0,
        }
    }

    pub fn set_time(&mut self, now: Duration) {
        (self.now, self.objects.now) = (now, now);
    }

    pub fn config(&self) -> &RoutingConfig {
        &self.config
    }

    /// A table that belongs to no VRF follows the default VRF's policy.
    pub(crate) fn vrf_config(&self, table: TableId) -> Option<&VrfConfig> {
        let name = self
            .vrf_names
            .get(&table)
            .or(self.vrf_names.get(&TableId::MAIN));
        self.config.vrfs.get(name?)
    }

    pub(crate) fn keep(&self) -> Duration {
        self.config.nexthop_group_keep.unwrap_or(DEFAULT_KEEP)
    }

    /// Drops the groups that have been unused for long enough.
    pub fn upkeep(&mut self) {
        self.process();
        let (now, keep) = (self.now, self.keep());
        let bindings = self.bindings.all.iter();
        let expired = bindings.filter(|(_, it)| it.unused_since.is_some_and(|at| at + keep <= now));
        for key in expired.map(|(key, _)| key).collect::<Vec<_>>() {
            self.remove_binding(key);
        }
        self.process();
    }

    pub(crate) fn remove_binding(&mut self, key: BindingKey) {
        if let Some(id) = self.bindings.remove(key).id {
            self.objects.release(id);
        }
    }

    pub(crate) fn request_for(&self, mut route: Announcement) -> Request {
        let Prefix { multicast, key } = route.prefix;
        let (mut own_prefix, mut filter) = (None, None);
        if let Via::Hops(hops) = &mut route.via {
            hops.sort_by_key(|hop| (hop.table, hop.gateway, hop.interface));
            let covered = |table, gateway| table == key.table && key.destination.contains(&gateway);
            let mut gateways = hops
                .iter()
                .filter_map(|hop| Some((hop.table, hop.gateway?)));
            let covers_one = gateways.any(|(table, gateway)| covered(table, gateway));
            own_prefix = Some(key).filter(|_| covers_one && !multicast);
            let vrf = self.vrf_config(key.table).filter(|_| !multicast);
            filter = vrf.and_then(|vrf| Filter::for_route(&self.config, vrf, &route));
        }
        Request {
            own_prefix,
            source_specific: key.source.is_some(),
            filter,
            preferred_source: route.preferred_source,
            mtu: route.mtu,
            ..Request::new(
                route.via,
                Some(route.origin.source),
                key.family(),
                route.recursive,
            )
        }
    }

    /// Adds a route, or replaces the one with the same prefix and origin.
    pub fn announce(&mut self, route: Announcement) {
        let (prefix, origin, attributes) = (route.prefix, route.origin, route.attributes);
        let request = self.request_for(route);
        let binding = self.bindings.find(&request).unwrap_or_else(|| {
            let id = matches!(request.via, Via::Hops(_)).then(|| self.objects.reserve());
            self.bindings.add(request, id, None)
        });
        self.bind(prefix, origin, attributes, binding);
    }

    pub(crate) fn bind(
        &mut self,
        prefix: Prefix,
        origin: Origin,
        attributes: Attributes,
        binding: BindingKey,
    ) {
        let new = Candidate {
            origin,
            attributes,
            binding: binding as u32,
            since: self.now.as_secs() as u32,
        };
        let key = self.destinations.find_or_add(prefix);
        let candidates = &mut self.destinations[key].candidates;
        let old = match candidates.iter_mut().find(|it| it.origin == origin) {
            Some(old) if (old.binding, old.attributes) == (new.binding, attributes) => return,
            Some(old) => Some(std::mem::replace(old, new)),
            None => {
                self.prefixes[prefix.key.family() as usize] += u64::from(candidates.is_empty());
                self.routes += 1;
                candidates.push(new);
                None
            }
        };
        let binding = &mut self.bindings.all[binding];
        binding.routes.insert(key);
        binding.unused_since = None;
        self.candidate_changed(key, origin, old);
    }

    /// Returns whether there was such a route.
    pub fn withdraw(&mut self, prefix: Prefix, origin: Origin) -> bool {
        let Some(key) = self.destinations.find(&prefix) else {
            return false;
        };
        let candidates = &mut self.destinations[key].candidates;
        let Some(position) = candidates.iter().position(|it| it.origin == origin) else {
            return false;
        };
        let old = candidates.remove(position);
        self.prefixes[prefix.key.family() as usize] -= u64::from(candidates.is_empty());
        self.routes -= 1;
        self.candidate_changed(key, origin, Some(old));
        true
    }

    fn candidate_changed(&mut self, key: DestinationKey, origin: Origin, old: Option<Candidate>) {
        self.destinations.mark(key);
        let record = &self.destinations[key];
        // A hop that names its interface resolves also over a connected route that is not selected.
        if origin.source == Source::Connected {
            self.bindings.mark_covered(&record.prefix.key);
        }
        if let Some(old) = old
            && !record.candidates.iter().any(|it| it.binding == old.binding)
        {
            let binding = &mut self.bindings.all[old.binding()];
            binding.routes.remove(key);
            if binding.is_unused() {
                binding.unused_since = Some(self.now);
            }
        }
    }

    pub fn withdraw_all(&mut self, source: Source) {
        for (prefix, origin) in self.routes_from(source) {
            self.withdraw(prefix, origin);
        }
    }

    pub fn routes_from(&self, source: Source) -> Vec<(Prefix, Origin)> {
        let bindings = self.bindings.all.iter();
        let bindings = bindings.filter(|(_, it)| it.request.source == Some(source));
        bindings.flat_map(|(key, _)| self.routes_of(key)).collect()
    }

    pub(crate) fn routes_of(&self, key: BindingKey) -> impl Iterator<Item = (Prefix, Origin)> {
        let records = self.bindings.all[key]
            .routes
            .iter()
            .map(|at| &self.destinations[at]);
        records.flat_map(move |record| {
            let bound = record
                .candidates
                .iter()
                .filter(move |it| it.binding() == key);
            bound.map(|route| (record.prefix, route.origin))
        })
    }

    /// Puts every route through the route maps again.
    pub(crate) fn reapply_policy(&mut self) {
        let keys: Vec<_> = self.destinations.all.iter().map(|(key, _)| key).collect();
        for key in keys {
            let record = &self.destinations.all[key];
            let prefix = record.prefix;
            for route in record.candidates.clone() {
                let request = &self.bindings.all[route.binding()].request;
                self.announce(Announcement {
                    prefix,
                    origin: route.origin,
                    attributes: route.attributes,
                    via: request.via.clone(),
                    recursive: request.recursive,
                    preferred_source: request.preferred_source,
                    mtu: request.mtu,
                });
            }
        }
    }

    /// Notes what became of an installed route, until it next changes.
    pub fn mark(&mut self, key: RouteKey, mark: Mark) {
        let Some(key) = self.destinations.find(&key.into()) else {
            return;
        };
        self.watch_destination(key);
        let marks = &mut self.destinations[key].marks;
        match mark {
            Mark::Offloaded => (marks.offloaded, marks.offload_failed) = (true, false),
            Mark::OffloadFailed => (marks.offloaded, marks.offload_failed) = (false, true),
            Mark::Rejected => {
                marks.rejected = true;
                self.rejected.insert(key);
            }
        }
    }
}
