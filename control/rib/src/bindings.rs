//! Bindings: what routes ask for, what that resolves to, and who depends on the answer.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use foldhash::HashMap;
use holdfast_fpm::{
    Discard, Family, IfIndex, Label, NexthopId, Resilience, RouteKey, TableId, WeightedPath,
};
use roaring::RoaringBitmap;
use slab::Slab;

use crate::destinations::DestinationKey;
use crate::policy::Filter;
use crate::{Hop, Origin, Source, Via};

pub(crate) type BindingKey = usize;

/// Everything that resolution depends on. Routes for which it is equal share a binding.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Request {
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

impl Request {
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

    fn all_tracked(&self) -> Vec<(TableId, IpAddr)> {
        self.hops()
            .iter()
            .filter_map(|hop| self.tracked(hop))
            .collect()
    }
}

/// What one hop, or a whole binding, comes to. With neither paths nor a discard it is inactive.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Outcome {
    pub paths: Vec<WeightedPath>,
    pub discard: Option<Discard>,
    pub recursive: bool,
}

impl Outcome {
    pub fn is_active(&self) -> bool {
        !self.paths.is_empty() || self.discard.is_some()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Resolution {
    pub hops: Vec<Outcome>,
    pub whole: Outcome,
    /// The object that the routes name.
    pub id: Option<NexthopId>,
    pub preferred_source: Option<IpAddr>,
    /// The bindings that it resolves over directly.
    pub parents: BTreeSet<BindingKey>,
    /// Every binding and destination on the way, at any depth. Meeting itself here is a loop.
    pub ancestors: BTreeSet<BindingKey>,
    pub through: BTreeSet<DestinationKey>,
}

impl Resolution {
    pub fn is_active(&self) -> bool {
        self.whole.is_active()
    }
}

pub(crate) struct Binding {
    pub request: Request,
    pub resolution: Resolution,
    /// The id of its group, for life. A binding that names another's group has none.
    pub id: Option<NexthopId>,
    pub name: Option<String>,
    pub resilience: Option<Resilience>,
    pub routes: RoaringBitmap,
    pub labels: BTreeSet<(Label, Origin)>,
    pub children: BTreeSet<BindingKey>,
    pub unused_since: Option<Duration>,
}

impl Binding {
    pub fn is_unused(&self) -> bool {
        self.routes.is_empty() && self.labels.is_empty()
    }
}

#[derive(Default)]
pub(crate) struct Bindings {
    pub all: Slab<Binding>,
    pub named: BTreeMap<String, BindingKey>,
    /// The bindings that look each gateway up.
    pub tracking: BTreeMap<(TableId, IpAddr), BTreeSet<BindingKey>>,
    pub dirty: BTreeSet<BindingKey>,
    shared: HashMap<Request, BindingKey>,
    /// The bindings that name each group or object.
    naming: HashMap<Via, BTreeSet<BindingKey>>,
}

impl Bindings {
    pub fn find(&self, request: &Request) -> Option<BindingKey> {
        self.shared.get(request).copied()
    }

    pub fn add(
        &mut self,
        request: Request,
        id: Option<NexthopId>,
        name: Option<String>,
    ) -> BindingKey {
        let key = self.all.vacant_key();
        match &name {
            Some(name) => self.named.insert(name.clone(), key),
            None => self.shared.insert(request.clone(), key),
        };
        self.all.insert(Binding {
            request,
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

    pub fn remove(&mut self, key: BindingKey) -> Binding {
        self.unsubscribe(key);
        self.set_resolution(key, Resolution::default());
        let binding = self.all.remove(key);
        match &binding.name {
            Some(name) => self.named.remove(name),
            None => self.shared.remove(&binding.request),
        };
        self.dirty.remove(&key);
        binding
    }

    /// Only a named group changes its hops.
    pub fn set_hops(&mut self, key: BindingKey, hops: Vec<Hop>) {
        self.unsubscribe(key);
        self.all[key].request.via = Via::Hops(hops);
        self.subscribe(key);
    }

    fn subscribe(&mut self, key: BindingKey) {
        let request = &self.all[key].request;
        for gateway in request.all_tracked() {
            self.tracking.entry(gateway).or_default().insert(key);
        }
        if !matches!(request.via, Via::Hops(_)) {
            self.naming
                .entry(request.via.clone())
                .or_default()
                .insert(key);
        }
        self.dirty.insert(key);
    }

    fn unsubscribe(&mut self, key: BindingKey) {
        let is_last = |users: &mut BTreeSet<BindingKey>| users.remove(&key) && users.is_empty();
        let request = &self.all[key].request;
        for gateway in request.all_tracked() {
            if self.tracking.get_mut(&gateway).is_some_and(is_last) {
                self.tracking.remove(&gateway);
            }
        }
        if self.naming.get_mut(&request.via).is_some_and(is_last) {
            self.naming.remove(&request.via);
        }
    }

    /// Returns the old resolution. The binding's children must then resolve again.
    pub fn set_resolution(&mut self, key: BindingKey, new: Resolution) -> Resolution {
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

    pub fn naming(&self, via: &Via) -> impl Iterator<Item = BindingKey> + use<'_> {
        self.naming.get(via).into_iter().flatten().copied()
    }

    pub fn mark_naming(&mut self, via: &Via) {
        self.dirty
            .extend(self.naming.get(via).into_iter().flatten());
    }

    /// Marks the bindings with a gateway that this prefix covers.
    pub fn mark_covered(&mut self, key: &RouteKey) {
        let (first, last) = (key.destination.network(), key.destination.broadcast());
        let covered = self.tracking.range((key.table, first)..=(key.table, last));
        self.dirty
            .extend(covered.flat_map(|(_, bindings)| bindings));
    }

    /// Marks the bindings that an interface can concern other than through a connected route.
    pub fn mark_users_of(&mut self, interface: IfIndex) {
        let users = self.all.iter().filter(|(_, Binding { request, .. })| {
            matches!(request.via, Via::Object(_))
                || request.filter.is_some()
                || request
                    .hops()
                    .iter()
                    .any(|hop| hop.interface == Some(interface))
        });
        self.dirty.extend(users.map(|(key, _)| key));
    }

    pub fn mark_all(&mut self) {
        self.dirty.extend(self.all.iter().map(|(key, _)| key));
    }
}
