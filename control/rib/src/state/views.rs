//! Read-only views, for the shows and for tests.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::ops::Bound;
use std::time::Duration;

use holdfast_fpm::{Discard, Family, Label, Nexthop, NexthopId, RouteKey, TableId, WeightedPath};
use ipnet::IpNet;

use super::destinations::Marks;
use super::index_key::IndexKey;
use super::objects::Owner;
use super::{DestinationKey, PathListKey, RibState};
use crate::{Attributes, Hop, Origin, Prefix, RpfMode, Source, default_route};

#[derive(Clone, Copy)]
pub struct Destination<'a> {
    pub prefix: Prefix,
    pub marks: Marks,
    rib: &'a RibState,
    key: DestinationKey,
}

pub struct RouteView<'a> {
    pub origin: Origin,
    pub attributes: Attributes,
    pub selected: bool,
    pub age: Duration,
    pub group: GroupView<'a>,
}

pub struct GroupView<'a> {
    pub id: Option<NexthopId>,
    pub name: Option<&'a str>,
    /// Empty for a route that names an operator's object, which has only `paths`.
    pub hops: Vec<HopView<'a>>,
    /// What is installed: without duplicates, and no more than the limit.
    pub paths: &'a [WeightedPath],
    pub discard: Option<Discard>,
    pub preferred_source: Option<IpAddr>,
    pub mtu: Option<u32>,
    pub routes: usize,
    /// Set while no route uses the group.
    pub expires_in: Option<Duration>,
}

pub struct HopView<'a> {
    pub hop: &'a Hop,
    pub active: bool,
    /// It resolves over a route that is not connected.
    pub recursive: bool,
    pub resolved: &'a [WeightedPath],
    pub discard: Option<Discard>,
}

pub struct ObjectView<'a> {
    pub nexthop: &'a Nexthop,
    pub by_operator: bool,
    /// The routes that name it, and the RIB's groups that have it as a member.
    pub users: usize,
    pub age: Duration,
}

pub struct LabelView<'a> {
    pub origin: Origin,
    pub distance: u8,
    pub selected: bool,
    pub group: GroupView<'a>,
}

pub struct Tracked<'a> {
    pub table: TableId,
    pub address: IpAddr,
    /// Of the routes that have it as a gateway.
    pub sources: BTreeSet<Source>,
    pub over: Option<Destination<'a>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// Those with a candidate, by [`Family`]. `installed` has those with a selected route.
    pub prefixes: [u64; 2],
    pub routes: u64,
    pub installed: [u64; 2],
    pub groups: u64,
    pub objects: u64,
    /// How often a set of next hops has been resolved.
    pub resolutions: u64,
}

impl<'a> Destination<'a> {
    /// Oldest first.
    pub fn routes(&self) -> impl Iterator<Item = RouteView<'a>> + use<'a> {
        let (rib, key) = (self.rib, self.key);
        let node = &rib.destinations[key];
        node.candidates.iter().map(move |route| {
            let mut group = rib.group_view(route.path_list());
            if !rib.is_usable(key, route) {
                (group.paths, group.discard) = (&[], None);
                for hop in &mut group.hops {
                    (hop.active, hop.resolved, hop.discard) = (false, &[], None);
                }
            }
            let since = Duration::from_secs(route.since.into());
            RouteView {
                origin: route.origin,
                attributes: route.attributes,
                selected: node.selected.is_some_and(|it| it.origin == route.origin),
                age: rib.now.saturating_sub(since),
                group,
            }
        })
    }

    pub fn selected(&self) -> Option<RouteView<'a>> {
        self.routes().find(|route| route.selected)
    }
}

impl RibState {
    pub(crate) fn view(&self, key: DestinationKey) -> Option<Destination<'_>> {
        let node = &self.destinations[key];
        (!node.candidates.is_empty()).then_some(Destination {
            prefix: node.prefix,
            marks: node.marks,
            rib: self,
            key,
        })
    }

    pub(crate) fn group_view(&self, key: PathListKey) -> GroupView<'_> {
        let path_list = &self.path_lists[key];
        let resolution = &path_list.resolution;
        // A route that names a group shows that group's hops.
        let named = resolution
            .parents
            .first()
            .filter(|_| path_list.id.is_none());
        let shown = named.map_or(path_list, |&group| &self.path_lists[group]);
        let hops = shown.spec.hops().iter().zip(&shown.resolution.hops);
        let hops = hops.map(|(hop, resolved)| HopView {
            hop,
            active: resolved.is_active(),
            recursive: resolved.recursive && resolved.is_active(),
            resolved: &resolved.paths,
            discard: resolved.discard,
        });
        GroupView {
            id: resolution.id,
            name: shown.name.as_deref(),
            hops: hops.collect(),
            paths: &resolution.merged.paths,
            discard: resolution.merged.discard,
            preferred_source: resolution.preferred_source,
            mtu: path_list.spec.mtu,
            routes: path_list.routes.len() as usize + self.routes_naming(key),
            expires_in: path_list
                .unused_since
                .map(|at| (at + self.keep()).saturating_sub(self.now)),
        }
    }

    fn routes_naming(&self, group: PathListKey) -> usize {
        let group = &self.path_lists[group];
        let children = group.children.iter().filter(|_| group.name.is_some());
        let children = children.map(|&child| &self.path_lists[child]);
        children
            .filter(|it| it.id.is_none())
            .map(|it| it.routes.len() as usize)
            .sum()
    }

    /// The unicast tables that have routes, in order.
    pub fn tables(&self) -> Vec<TableId> {
        let first_from = |table: u32| {
            let start = RouteKey::new(TableId(table), IpNet::default());
            let mut later = self.destinations.index[0].range(IndexKey::from(start)..);
            Some(later.next()?.0.table())
        };
        std::iter::successors(first_from(0), |last| first_from(last.0.checked_add(1)?)).collect()
    }

    /// In order, from the start or from after a key.
    pub fn destinations(
        &self,
        multicast: bool,
        table: TableId,
        family: Family,
        after: Option<RouteKey>,
    ) -> impl Iterator<Item = Destination<'_>> {
        let first = default_route(table, family);
        let start = after
            .map_or(Bound::Included(first), Bound::Excluded)
            .map(IndexKey::from);
        let keys = self.destinations.index[usize::from(multicast)].range((start, Bound::Unbounded));
        keys.take_while(move |(key, _)| (key.table(), key.family()) == (table, family))
            .filter_map(|(_, &key)| self.view(key))
    }

    pub fn destination(&self, prefix: Prefix) -> Option<Destination<'_>> {
        self.view(self.destinations.find(&prefix)?)
    }

    /// The longest prefix with any route, selected or not.
    pub fn longest_match(
        &self,
        multicast: bool,
        table: TableId,
        address: IpAddr,
    ) -> Option<Destination<'_>> {
        (self.destinations.covering(multicast, table, address)).find_map(|key| self.view(key))
    }

    fn longest_selected(
        &self,
        multicast: bool,
        table: TableId,
        address: IpAddr,
    ) -> Option<Destination<'_>> {
        let mut covering = self.destinations.covering(multicast, table, address);
        self.view(covering.find(|&key| self.destinations[key].selected.is_some())?)
    }

    /// The prefixes with a selected route that cover an address, longest first. The default route
    /// is among them if `via_default` or the configuration says so.
    pub fn selected_over(
        &self,
        multicast: bool,
        table: TableId,
        address: IpAddr,
        via_default: bool,
    ) -> impl Iterator<Item = Destination<'_>> {
        let via_default = via_default || self.resolves_via_default(table, address);
        (self.destinations.covering(multicast, table, address))
            .filter(|&key| self.destinations[key].selected.is_some())
            .filter_map(|key| self.view(key))
            .filter(move |it| via_default || it.prefix.key.destination.prefix_len() > 0)
    }

    /// The route towards a multicast source, by the configured mode.
    pub fn rpf(&self, table: TableId, source: IpAddr) -> Option<Destination<'_>> {
        let [unicast, multicast] =
            [false, true].map(|rib| self.longest_selected(rib, table, source));
        // The multicast RIB comes first, and so wins a tie.
        let both = [multicast, unicast].into_iter().flatten();
        match self.config.rpf_mode.unwrap_or(RpfMode::MribThenUrib) {
            RpfMode::UribOnly => unicast,
            RpfMode::MribOnly => multicast,
            RpfMode::MribThenUrib => multicast.or(unicast),
            RpfMode::LowerDistance => {
                both.min_by_key(|it| it.selected().map(|it| it.attributes.distance))
            }
            RpfMode::LongerPrefix => both.min_by_key(|it| !it.prefix.key.destination.prefix_len()),
        }
    }

    pub fn label_routes(&self, label: Label) -> Vec<LabelView<'_>> {
        let selected = self.selected_label(label).map(|it| it.0);
        let candidates = self.labels.get(&label).into_iter().flatten();
        let views = candidates.map(|(&origin, it)| LabelView {
            origin,
            distance: it.distance,
            selected: selected == Some(origin),
            group: self.group_view(it.path_list),
        });
        views.collect()
    }

    /// The RIB's own groups, in order of id.
    pub fn groups(&self) -> impl Iterator<Item = GroupView<'_>> {
        let path_lists = self.path_lists.all.iter();
        let mut keys: Vec<_> = path_lists
            .filter_map(|(key, it)| Some((it.id?, key)))
            .collect();
        keys.sort_unstable();
        keys.into_iter().map(|(_, key)| self.group_view(key))
    }

    /// In order of id.
    pub fn objects(&self) -> impl Iterator<Item = ObjectView<'_>> {
        let mut routes = foldhash::HashMap::<_, usize>::default();
        for (_, path_list) in &self.path_lists.all {
            *routes.entry(path_list.resolution.id).or_default() += path_list.routes.len() as usize;
        }
        let objects = self.objects.all.iter();
        objects.map(move |(&id, object)| ObjectView {
            nexthop: &object.nexthop,
            by_operator: object.owner == Owner::Operator,
            users: object.groups + routes.get(&Some(id)).unwrap_or(&0),
            age: self.now.saturating_sub(object.since),
        })
    }

    /// The gateways of routes that exist, in order.
    pub fn tracked(&self) -> Vec<Tracked<'_>> {
        let gateways = self.path_lists.tracking.iter();
        let tracked = gateways.filter_map(|(&(table, address), users)| {
            let users = users.iter().map(|&key| &self.path_lists[key]);
            let users = users.filter(|path_list| path_list.unused_since.is_none());
            let sources = users.map(|it| it.spec.source.unwrap_or(Source::Static));
            let sources: BTreeSet<_> = sources.collect();
            let may_use = |over: &Destination| {
                over.prefix.key.destination.prefix_len() > 0
                    || self.resolves_via_default(table, address)
            };
            let over = self.longest_selected(false, table, address).filter(may_use);
            (!sources.is_empty()).then_some(Tracked {
                table,
                address,
                sources,
                over,
            })
        });
        tracked.collect()
    }

    pub fn counts(&self) -> Counts {
        let groups = self.path_lists.all.iter().filter(|(_, it)| it.id.is_some());
        Counts {
            groups: groups.count() as u64,
            objects: self.objects.all.len() as u64,
            ..self.counts
        }
    }
}
