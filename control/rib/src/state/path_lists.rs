//! Path lists: the next hops that routes share, what they resolve to, and who depends on them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use derive_more::{Index, IndexMut};
use foldhash::HashMap;
use holdfast_fpm::{
    Discard, Family, IfIndex, Label, NexthopId, Resilience, RouteKey, TableId, WeightedPath,
};
use roaring::RoaringBitmap;
use slab::Slab;

use super::{DestinationKey, PathListKey};
use crate::policy::Filter;
use crate::{Hop, Origin, Source, Via};

/// Everything that resolution depends on. Routes for which it is equal share a path list.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct PathSpec {
    pub via: Via,
    /// `None` for a named group.
    pub source: Option<Source>,
    pub family: Family,
    pub recursive: bool,
    /// The route's own prefix, if that covers a gateway: a route cannot resolve over itself.
    pub own_prefix: Option<RouteKey>,
    /// Such routes carry their paths inline.
    pub source_specific: bool,
    pub filter: Option<Filter>,
    pub preferred_source: Option<IpAddr>,
    pub mtu: Option<u32>,
}

impl PathSpec {
    pub fn new(via: Via, source: Option<Source>, family: Family, recursive: bool) -> Self {
        Self {
            via,
            source,
            family,
            recursive,
            own_prefix: None,
            source_specific: false,
            filter: None,
            preferred_source: None,
            mtu: None,
        }
    }

    pub fn hops(&self) -> &[Hop] {
        match &self.via {
            Via::Hops(hops) => hops,
            Via::Named(_) | Via::Object(_) => &[],
        }
    }

    /// The gateway that a hop must look up, if it needs a route to it.
    pub fn tracked(&self, hop: &Hop) -> Option<(TableId, IpAddr)> {
        let gateway = hop.gateway?;
        let is_link_local = matches!(gateway, IpAddr::V6(it) if it.is_unicast_link_local());
        let is_given = hop.onlink || is_link_local || self.source.is_some_and(Source::is_system);
        (!is_given).then_some((hop.table, gateway))
    }

    fn all_tracked(&self) -> impl Iterator<Item = (TableId, IpAddr)> {
        self.hops().iter().filter_map(|hop| self.tracked(hop))
    }
}

/// What one hop, or a whole path list, resolves to. With neither paths nor a discard it is
/// inactive.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Resolved {
    pub paths: Vec<WeightedPath>,
    pub discard: Option<Discard>,
    pub recursive: bool,
}

impl Resolved {
    pub fn is_active(&self) -> bool {
        !self.paths.is_empty() || self.discard.is_some()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Resolution {
    pub hops: Vec<Resolved>,
    /// All the hops together.
    pub merged: Resolved,
    /// The object that the routes name.
    pub id: Option<NexthopId>,
    pub preferred_source: Option<IpAddr>,
    /// The path lists that it resolves over directly.
    pub parents: BTreeSet<PathListKey>,
    /// Every path list and destination that it resolves over, at any depth, to detect loops.
    pub ancestors: BTreeSet<PathListKey>,
    pub through: BTreeSet<DestinationKey>,
}

impl Resolution {
    pub fn is_active(&self) -> bool {
        self.merged.is_active()
    }
}

pub(crate) struct PathList {
    pub spec: PathSpec,
    pub resolution: Resolution,
    /// The id of its next-hop group, which never changes. A path list that names another's group
    /// has none.
    pub id: Option<NexthopId>,
    pub name: Option<String>,
    pub resilience: Option<Resilience>,
    pub routes: RoaringBitmap,
    pub labels: BTreeSet<(Label, Origin)>,
    pub children: BTreeSet<PathListKey>,
    pub unused_since: Option<Duration>,
}

#[derive(Default, Index, IndexMut)]
pub(crate) struct PathLists {
    #[index]
    #[index_mut]
    pub all: Slab<PathList>,
    pub named: BTreeMap<String, PathListKey>,
    /// The path lists that look each gateway up.
    pub tracking: BTreeMap<(TableId, IpAddr), BTreeSet<PathListKey>>,
    pub dirty: BTreeSet<PathListKey>,
    shared: HashMap<PathSpec, PathListKey>,
    /// The path lists that name each group or object.
    naming: HashMap<Via, BTreeSet<PathListKey>>,
}

impl PathLists {
    pub fn find(&self, spec: &PathSpec) -> Option<PathListKey> {
        self.shared.get(spec).copied()
    }

    pub fn add(
        &mut self,
        spec: PathSpec,
        id: Option<NexthopId>,
        name: Option<String>,
    ) -> PathListKey {
        let key = self.all.vacant_key();
        match &name {
            Some(name) => self.named.insert(name.clone(), key),
            None => self.shared.insert(spec.clone(), key),
        };
        self.all.insert(PathList {
            spec,
            resolution: Resolution::default(),
            id,
            name,
            resilience: None,
            routes: RoaringBitmap::new(),
            labels: BTreeSet::new(),
            children: BTreeSet::new(),
            unused_since: None,
        });
        self.subscribe(key);
        key
    }

    pub fn remove(&mut self, key: PathListKey) -> PathList {
        self.unsubscribe(key);
        self.set_resolution(key, Resolution::default());
        let path_list = self.all.remove(key);
        match &path_list.name {
            Some(name) => self.named.remove(name),
            None => self.shared.remove(&path_list.spec),
        };
        self.dirty.remove(&key);
        path_list
    }

    /// Starts the time for which a path list is kept, once its last user has gone.
    pub fn note_release(&mut self, key: PathListKey, now: Duration) {
        let path_list = &mut self.all[key];
        if path_list.routes.is_empty() && path_list.labels.is_empty() {
            path_list.unused_since = Some(now);
        }
    }

    /// Only a named group changes its hops.
    pub fn set_hops(&mut self, key: PathListKey, hops: Vec<Hop>) {
        self.unsubscribe(key);
        self.all[key].spec.via = Via::Hops(hops);
        self.subscribe(key);
    }

    fn subscribe(&mut self, key: PathListKey) {
        let spec = &self.all[key].spec;
        for gateway in spec.all_tracked() {
            self.tracking.entry(gateway).or_default().insert(key);
        }
        if !matches!(spec.via, Via::Hops(_)) {
            self.naming.entry(spec.via.clone()).or_default().insert(key);
        }
        self.dirty.insert(key);
    }

    fn unsubscribe(&mut self, key: PathListKey) {
        let is_last = |users: &mut BTreeSet<PathListKey>| users.remove(&key) && users.is_empty();
        let spec = &self.all[key].spec;
        for gateway in spec.all_tracked() {
            if self.tracking.get_mut(&gateway).is_some_and(is_last) {
                self.tracking.remove(&gateway);
            }
        }
        if self.naming.get_mut(&spec.via).is_some_and(is_last) {
            self.naming.remove(&spec.via);
        }
    }

    /// Returns the old resolution. The path list's children must then resolve again.
    pub fn set_resolution(&mut self, key: PathListKey, new: Resolution) -> Resolution {
        for parent in self.all[key].resolution.parents.clone() {
            if let Some(parent) = self.all.get_mut(parent) {
                parent.children.remove(&key);
            }
        }
        for &parent in &new.parents {
            self.all[parent].children.insert(key);
        }
        self.dirty.extend(&self.all[key].children);
        std::mem::replace(&mut self.all[key].resolution, new)
    }

    pub fn named_with_id(&self, id: NexthopId) -> Option<PathListKey> {
        let mut named = self.named.values().copied();
        named.find(|&key| self.all[key].id == Some(id))
    }

    pub fn naming(&self, via: &Via) -> impl Iterator<Item = PathListKey> + use<'_> {
        self.naming.get(via).into_iter().flatten().copied()
    }

    pub fn mark_naming(&mut self, via: &Via) {
        self.dirty
            .extend(self.naming.get(via).into_iter().flatten());
    }

    /// Marks the path lists with a gateway that this prefix covers.
    pub fn mark_covered(&mut self, key: &RouteKey) {
        let (first, last) = (key.destination.network(), key.destination.broadcast());
        let covered = self.tracking.range((key.table, first)..=(key.table, last));
        self.dirty
            .extend(covered.flat_map(|(_, path_lists)| path_lists));
    }

    /// Marks the path lists that an interface can concern other than through a connected route.
    pub fn mark_users_of(&mut self, interface: IfIndex) {
        let is_on_it = |hop: &Hop| hop.interface == Some(interface);
        let users = self.all.iter().filter(|(_, PathList { spec, .. })| {
            matches!(spec.via, Via::Object(_))
                || spec.filter.is_some()
                || spec.hops().iter().any(is_on_it)
        });
        self.dirty.extend(users.map(|(key, _)| key));
    }

    pub fn mark_all(&mut self) {
        self.dirty.extend(self.all.iter().map(|(key, _)| key));
    }
}
