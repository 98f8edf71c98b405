//! From a request to its paths, given the routes that are selected now.

use std::net::IpAddr;

use holdfast_fpm::{Encap, Family, IfIndex, NexthopId, Path, TableId, WeightedPath};

use crate::bindings::{BindingKey, Outcome, Request, Resolution};
use crate::destinations::{DestinationKey, Selection};
use crate::{Hop, Rib, Source, Via};

impl Rib {
    /// `key` is the request's binding, if it has one yet.
    pub(crate) fn resolve(&self, request: &Request, key: Option<BindingKey>) -> Resolution {
        let mut resolution = Resolution {
            id: key.and_then(|key| self.bindings.all[key].id),
            preferred_source: request.preferred_source,
            ..Resolution::default()
        };
        match &request.via {
            Via::Hops(hops) => self.resolve_hops(request, key, hops, &mut resolution),
            Via::Named(name) => self.adopt(self.bindings.named.get(name).copied(), &mut resolution),
            &Via::Object(id) => match self.operator_outcome(id) {
                Some(whole) => (resolution.whole, resolution.id) = (whole, Some(id)),
                None => self.adopt(self.named_group_with(id), &mut resolution),
            },
        }
        resolution
    }

    pub(crate) fn named_group_with(&self, id: NexthopId) -> Option<BindingKey> {
        let mut named = self.bindings.named.values().copied();
        named.find(|&key| self.bindings.all[key].id == Some(id))
    }

    /// Takes a named group's result as it is.
    fn adopt(&self, group: Option<BindingKey>, resolution: &mut Resolution) {
        if let Some(group) = group {
            let theirs = &self.bindings.all[group].resolution;
            (resolution.whole, resolution.id) = (theirs.whole.clone(), theirs.id);
            self.depend(resolution, group);
        }
    }

    fn depend(&self, resolution: &mut Resolution, parent: BindingKey) {
        let theirs = &self.bindings.all[parent].resolution;
        resolution.parents.insert(parent);
        resolution.ancestors.insert(parent);
        resolution.ancestors.extend(&theirs.ancestors);
        resolution.through.extend(&theirs.through);
    }

    fn resolve_hops(
        &self,
        request: &Request,
        key: Option<BindingKey>,
        hops: &[Hop],
        resolution: &mut Resolution,
    ) {
        let is_weighted = hops.iter().any(|hop| hop.weight != hops[0].weight);
        let mut set_source = None;
        for hop in hops {
            let (mut outcome, over) = self.resolve_hop(request, key, hop);
            if is_weighted || !outcome.recursive {
                outcome
                    .paths
                    .iter_mut()
                    .for_each(|it| it.weight = hop.weight.max(1));
            }
            if let Some(filter) = request.filter.as_ref().filter(|_| outcome.is_active()) {
                let interface = outcome.paths.first().map(|it| it.path.interface);
                let name = interface.and_then(|index| self.interfaces.get(&index));
                match filter.judge(&self.config, hop.gateway, name.map(|it| it.name.as_str())) {
                    Some(source) => set_source = set_source.or(source),
                    None => outcome = Outcome::default(),
                }
            }
            if let Some((destination, parent)) = over {
                self.depend(resolution, parent);
                resolution
                    .through
                    .extend(outcome.is_active().then_some(destination));
            }
            resolution.hops.push(outcome);
        }
        resolution.preferred_source = set_source.or(resolution.preferred_source);

        // As in zebra, one hop that discards makes the whole route do so.
        let whole = &mut resolution.whole;
        whole.discard = resolution.hops.iter().find_map(|hop| hop.discard);
        if whole.discard.is_none() {
            let mut seen = foldhash::HashSet::default();
            let paths = resolution.hops.iter().flat_map(|hop| &hop.paths);
            let distinct = paths.filter(|WeightedPath { path, .. }| {
                seen.insert((path.gateway, path.interface, &path.encap))
            });
            whole.paths = distinct.take(self.options.max_paths).cloned().collect();
        }
    }

    /// Also gives the route that the hop resolves over.
    fn resolve_hop(
        &self,
        request: &Request,
        key: Option<BindingKey>,
        hop: &Hop,
    ) -> (Outcome, Option<(DestinationKey, BindingKey)>) {
        let mut outcome = Outcome {
            discard: hop.discard,
            ..Outcome::default()
        };
        let Some((table, gateway)) = request.tracked(hop) else {
            let interface = hop
                .interface
                .filter(|&it| self.is_up(it) && hop.discard.is_none());
            outcome
                .paths
                .extend(interface.map(|it| own_path(hop, it).weighted(1)));
            return (outcome, None);
        };
        let Some((destination, selected)) = self.route_to(request, key, hop, table, gateway) else {
            return (outcome, None);
        };

        // Several interfaces can share a subnet, and a hop may name any of them.
        if selected.origin.source == Source::Connected {
            let links = self.destinations[destination]
                .candidates
                .iter()
                .map(|it| it.origin);
            let mut links = links.filter(|it| it.source == Source::Connected);
            let index = hop.interface.unwrap_or(IfIndex(selected.origin.instance));
            if links.any(|link| link.instance == index.0) && self.is_up(index) {
                outcome.paths.push(own_path(hop, index).weighted(1));
            }
            return (outcome, Some((destination, selected.binding())));
        }

        let theirs = &self.bindings.all[selected.binding()].resolution.whole;
        outcome.recursive = true;
        outcome.discard = theirs
            .discard
            .filter(|_| request.recursive && hop.interface.is_none());
        let usable = theirs.paths.iter().filter(|WeightedPath { path, .. }| {
            hop.interface.is_none_or(|wanted| wanted == path.interface)
                && (request.recursive || path.gateway.is_none())
        });
        outcome
            .paths
            .extend(usable.map(|WeightedPath { path, weight }| {
                let mut path = path.clone();
                if path.gateway.is_none() {
                    (path.gateway, path.onlink) = (Some(gateway), true);
                }
                path.encap = stack(path.encap.take(), hop.encap.clone());
                path.weighted(*weight)
            }));
        (outcome, Some((destination, selected.binding())))
    }

    /// The longest selected route to a gateway that would make no loop.
    fn route_to(
        &self,
        request: &Request,
        key: Option<BindingKey>,
        hop: &Hop,
        table: TableId,
        gateway: IpAddr,
    ) -> Option<(DestinationKey, Selection)> {
        for destination in self.destinations.covering(false, table, gateway) {
            let record = &self.destinations[destination];
            let prefix = record.prefix.key.destination;
            if request.own_prefix == Some(record.prefix.key) {
                // A host route may lead to the host itself, over a shorter route.
                match prefix.prefix_len() == prefix.max_prefix_len() {
                    true => continue,
                    false => return None,
                }
            }
            let Some(selected) = record.selected else {
                continue;
            };
            if prefix.prefix_len() == 0 && !self.resolves_via_default(hop.table, gateway) {
                return None;
            }
            let theirs = &self.bindings.all[selected.binding()].resolution;
            let is_loop = |key| selected.binding() == key || theirs.ancestors.contains(&key);
            if theirs.is_active() && !key.is_some_and(is_loop) {
                return Some((destination, selected));
            }
        }
        None
    }

    pub(crate) fn resolves_via_default(&self, table: TableId, gateway: IpAddr) -> bool {
        let families = self.vrf_config(table).map(|vrf| &vrf.resolve_via_default);
        families.is_some_and(|families| families.contains(&Family::of(gateway)))
    }
}

fn own_path(hop: &Hop, interface: IfIndex) -> Path {
    let mut path = Path::direct(interface);
    (path.gateway, path.onlink) = (hop.gateway, hop.onlink && hop.gateway.is_some());
    path.encap.clone_from(&hop.encap);
    path
}

/// The labels that reach a gateway go outside those meant for it.
fn stack(outer: Option<Encap>, inner: Option<Encap>) -> Option<Encap> {
    match (outer, inner) {
        (Some(Encap::Mpls { labels: outer, .. }), Some(Encap::Mpls { labels, ttl })) => {
            let labels = [outer, labels].concat();
            Some(Encap::Mpls { labels, ttl })
        }
        (outer, inner) => inner.or(outer),
    }
}
