//! What the RIB holds, and the queries on it. Only [`Rib`](crate::Rib) changes it.

pub mod destinations;
mod index_key;
pub mod interfaces;
pub mod objects;
pub mod path_lists;
pub mod views;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use holdfast_fpm::{Encap, Family, IfIndex, Label, LabelRoute, NexthopId, PolicyRule, TableId};
use smart_default::SmartDefault;

use crate::{DEFAULT_KEEP, Origin, Prefix, RoutingConfig, Source, VrfConfig};
use destinations::{Candidate, Destinations};
use interfaces::Interface;
use objects::Objects;
use path_lists::PathLists;
use views::Counts;

pub(crate) type DestinationKey = u32;
pub(crate) type PathListKey = usize;

pub const MAX_PATHS: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq, SmartDefault)]
pub struct Options {
    /// From 1 to [`MAX_PATHS`].
    #[default(MAX_PATHS)]
    pub max_paths: usize,
    /// The RIB numbers its own objects from here, which leaves the low ids to the operator.
    #[default(NexthopId(1 << 24))]
    pub first_id: NexthopId,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct LabelCandidate {
    pub distance: u8,
    pub path_list: PathListKey,
}

/// The read-only side of a [`Rib`](crate::Rib), which dereferences to it.
#[derive(SmartDefault)]
pub struct RibState {
    pub(crate) options: Options,
    pub(crate) config: RoutingConfig,
    pub(crate) now: Duration,
    pub(crate) interfaces: BTreeMap<IfIndex, Interface>,
    /// The name of the configured VRF that has each table.
    pub(crate) vrf_names: BTreeMap<TableId, String>,
    pub(crate) destinations: Destinations,
    pub(crate) path_lists: PathLists,
    #[default(Objects::new(Options::default().first_id))]
    pub(crate) objects: Objects,
    pub(crate) labels: BTreeMap<Label, BTreeMap<Origin, LabelCandidate>>,
    /// A policy rule exists as long as any origin announces it.
    pub(crate) rules: BTreeMap<PolicyRule, BTreeSet<Origin>>,
    /// All but the groups and the objects, which [`Self::counts`] counts when asked.
    pub(crate) counts: Counts,
}

impl RibState {
    pub(crate) fn new(mut options: Options) -> Self {
        options.max_paths = options.max_paths.clamp(1, MAX_PATHS);
        Self {
            options,
            objects: Objects::new(options.first_id),
            ..Self::default()
        }
    }

    pub fn config(&self) -> &RoutingConfig {
        &self.config
    }

    /// A table that belongs to no VRF follows the default VRF's policy.
    pub(crate) fn vrf_config(&self, table: TableId) -> Option<&VrfConfig> {
        let names = &self.vrf_names;
        let name = names.get(&table).or(names.get(&TableId::MAIN));
        self.config.vrfs.get(name?)
    }

    pub(crate) fn keep(&self) -> Duration {
        self.config.nexthop_group_keep.unwrap_or(DEFAULT_KEEP)
    }

    pub(crate) fn resolves_via_default(&self, table: TableId, gateway: IpAddr) -> bool {
        let families = self.vrf_config(table).map(|vrf| &vrf.resolve_via_default);
        families.is_some_and(|families| families.contains(&Family::of(gateway)))
    }

    /// A route that resolves through its own prefix would become unusable once selected.
    pub(crate) fn is_usable(&self, key: DestinationKey, route: &Candidate) -> bool {
        let resolution = &self.path_lists[route.path_list()].resolution;
        resolution.is_active() && !resolution.through.contains(&key)
    }

    pub fn routes_from(&self, source: Source) -> Vec<(Prefix, Origin)> {
        let path_lists = self.path_lists.all.iter();
        let path_lists = path_lists.filter(|(_, it)| it.spec.source == Some(source));
        path_lists
            .flat_map(|(key, _)| self.routes_of(key))
            .collect()
    }

    pub(crate) fn routes_of(&self, key: PathListKey) -> impl Iterator<Item = (Prefix, Origin)> {
        self.path_lists[key].routes.iter().flat_map(move |at| {
            let node = &self.destinations[at];
            let candidates = node.candidates.iter();
            let bound = candidates.filter(move |it| it.path_list() == key);
            bound.map(|route| (node.prefix, route.origin))
        })
    }

    /// The incoming labels, in order.
    pub fn labels(&self) -> impl Iterator<Item = Label> {
        self.labels.keys().copied()
    }

    pub(crate) fn selected_label(&self, label: Label) -> Option<(Origin, LabelRoute)> {
        let usable = self.labels.get(&label)?.iter().filter_map(|(&origin, it)| {
            let mut paths = self.path_lists[it.path_list]
                .resolution
                .merged
                .paths
                .clone();
            paths.retain(|it| matches!(it.path.encap, None | Some(Encap::Mpls { .. })));
            (!paths.is_empty()).then_some((it.distance, origin, paths))
        });
        let (_, origin, paths) = usable.min_by_key(|it| it.0)?;
        let mut route = LabelRoute::new(label, paths);
        route.protocol = origin.source.protocol();
        Some((origin, route))
    }

    pub fn rule_count(&self) -> usize {
        self.rules.len()
    }
}
