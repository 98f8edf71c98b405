//! Next-hop resolution: from announced hops to paths, over the routes that are selected now.

use std::net::IpAddr;

use holdfast_fpm::{Discard, Encap, IfIndex, NexthopId, NexthopKind, Path, TableId, WeightedPath};

use crate::state::destinations::Selection;
use crate::state::objects::members_of;
use crate::state::path_lists::{PathSpec, Resolution, Resolved};
use crate::state::{DestinationKey, PathListKey, RibState};
use crate::{Hop, Source, Via};

/// `key` is the spec's path list, if it has one yet.
pub fn resolve(state: &RibState, spec: &PathSpec, key: Option<PathListKey>) -> Resolution {
    let path_lists = &state.path_lists;
    let mut resolution = Resolution {
        id: key.and_then(|key| path_lists[key].id),
        preferred_source: spec.preferred_source,
        ..Resolution::default()
    };
    match &spec.via {
        Via::Hops(hops) => resolve_hops(state, spec, key, hops, &mut resolution),
        Via::Named(name) => use_group(state, path_lists.named.get(name).copied(), &mut resolution),
        &Via::Object(id) => match resolve_object(state, id) {
            Some(merged) => (resolution.merged, resolution.id) = (merged, Some(id)),
            None => use_group(state, path_lists.named_with_id(id), &mut resolution),
        },
    }
    resolution
}

/// Takes a named group's result as it is.
fn use_group(state: &RibState, group: Option<PathListKey>, resolution: &mut Resolution) {
    if let Some(group) = group {
        let of_parent = &state.path_lists[group].resolution;
        (resolution.merged, resolution.id) = (of_parent.merged.clone(), of_parent.id);
        add_dependency(state, resolution, group);
    }
}

fn add_dependency(state: &RibState, resolution: &mut Resolution, parent: PathListKey) {
    let of_parent = &state.path_lists[parent].resolution;
    resolution.parents.insert(parent);
    resolution.ancestors.insert(parent);
    resolution.ancestors.extend(&of_parent.ancestors);
    resolution.through.extend(&of_parent.through);
}

fn resolve_hops(
    state: &RibState,
    spec: &PathSpec,
    key: Option<PathListKey>,
    hops: &[Hop],
    resolution: &mut Resolution,
) {
    let is_weighted = hops.iter().any(|hop| hop.weight != hops[0].weight);
    let mut set_source = None;
    for hop in hops {
        let (mut resolved, over) = resolve_hop(state, spec, key, hop);
        if is_weighted || !resolved.recursive {
            resolved
                .paths
                .iter_mut()
                .for_each(|it| it.weight = hop.weight.max(1));
        }
        if let Some(filter) = spec.filter.as_ref().filter(|_| resolved.is_active()) {
            let interface = resolved.paths.first().map(|it| it.path.interface);
            let name = interface.and_then(|index| state.interfaces.get(&index));
            match filter.evaluate(&state.config, hop.gateway, name.map(|it| it.name.as_str())) {
                Some(source) => set_source = set_source.or(source),
                None => resolved = Resolved::default(),
            }
        }
        if let Some((destination, parent)) = over {
            add_dependency(state, resolution, parent);
            resolution
                .through
                .extend(resolved.is_active().then_some(destination));
        }
        resolution.hops.push(resolved);
    }
    resolution.preferred_source = set_source.or(resolution.preferred_source);

    // As in zebra, one hop that discards makes the whole route do so.
    let merged = &mut resolution.merged;
    merged.discard = resolution.hops.iter().find_map(|hop| hop.discard);
    if merged.discard.is_none() {
        let mut seen = foldhash::HashSet::default();
        let paths = resolution.hops.iter().flat_map(|hop| &hop.paths);
        let distinct = paths.filter(|WeightedPath { path, .. }| {
            seen.insert((path.gateway, path.interface, &path.encap))
        });
        merged.paths = distinct.take(state.options.max_paths).cloned().collect();
    }
}

/// Also gives the route that the hop resolves over.
fn resolve_hop(
    state: &RibState,
    spec: &PathSpec,
    key: Option<PathListKey>,
    hop: &Hop,
) -> (Resolved, Option<(DestinationKey, PathListKey)>) {
    let mut resolved = Resolved {
        discard: hop.discard,
        ..Resolved::default()
    };
    let Some((table, gateway)) = spec.tracked(hop) else {
        let interface = hop
            .interface
            .filter(|&it| state.is_up(it) && hop.discard.is_none());
        resolved
            .paths
            .extend(interface.map(|it| own_path(hop, it).weighted(1)));
        return (resolved, None);
    };
    let Some((destination, selected)) = route_to(state, spec, key, hop, table, gateway) else {
        return (resolved, None);
    };

    // Several interfaces can share a subnet, and a hop may name any of them.
    if selected.origin.source == Source::Connected {
        let candidates = state.destinations[destination].candidates.iter();
        let mut origins = candidates.map(|it| it.origin);
        let index = hop.interface.unwrap_or(IfIndex(selected.origin.instance));
        if origins.any(|it| (it.source, it.instance) == (Source::Connected, index.0))
            && state.is_up(index)
        {
            resolved.paths.push(own_path(hop, index).weighted(1));
        }
        return (resolved, Some((destination, selected.path_list())));
    }

    let of_parent = &state.path_lists[selected.path_list()].resolution.merged;
    resolved.recursive = true;
    resolved.discard = of_parent
        .discard
        .filter(|_| spec.recursive && hop.interface.is_none());
    let usable = of_parent.paths.iter().filter(|WeightedPath { path, .. }| {
        hop.interface.is_none_or(|wanted| wanted == path.interface)
            && (spec.recursive || path.gateway.is_none())
    });
    resolved
        .paths
        .extend(usable.map(|WeightedPath { path, weight }| {
            let mut path = path.clone();
            if path.gateway.is_none() {
                (path.gateway, path.onlink) = (Some(gateway), true);
            }
            path.encap = stack(path.encap.take(), hop.encap.clone());
            path.weighted(*weight)
        }));
    (resolved, Some((destination, selected.path_list())))
}

/// The longest selected route to a gateway that would make no loop.
fn route_to(
    state: &RibState,
    spec: &PathSpec,
    key: Option<PathListKey>,
    hop: &Hop,
    table: TableId,
    gateway: IpAddr,
) -> Option<(DestinationKey, Selection)> {
    for destination in state.destinations.covering(false, table, gateway) {
        let node = &state.destinations[destination];
        let prefix = node.prefix.key.destination;
        if spec.own_prefix == Some(node.prefix.key) {
            // A host route may lead to the host itself, over a shorter route.
            match prefix.prefix_len() == prefix.max_prefix_len() {
                true => continue,
                false => return None,
            }
        }
        let Some(selected) = node.selected else {
            continue;
        };
        if prefix.prefix_len() == 0 && !state.resolves_via_default(hop.table, gateway) {
            return None;
        }
        let of_parent = &state.path_lists[selected.path_list()].resolution;
        let is_loop = |key| selected.path_list() == key || of_parent.ancestors.contains(&key);
        if of_parent.is_active() && !key.is_some_and(is_loop) {
            return Some((destination, selected));
        }
    }
    None
}

/// The paths of an operator's object that are on links which are up.
fn resolve_object(state: &RibState, id: NexthopId) -> Option<Resolved> {
    let nexthop = state.objects.of_operator(id)?;
    let members = members_of(nexthop)
        .iter()
        .filter_map(|it| Some((state.objects.of_operator(it.id)?, it.weight)));
    let mut resolved = Resolved::default();
    for (member, weight) in members.chain([(nexthop, 1)]) {
        match &member.kind {
            NexthopKind::Path(path) if state.is_up(path.interface) => {
                resolved.paths.push(path.clone().weighted(weight));
            }
            NexthopKind::Blackhole => resolved.discard = Some(Discard::Blackhole),
            _ => {}
        }
    }
    Some(resolved)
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
