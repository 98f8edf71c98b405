//! The routes that other programs keep in Linux.
//!
//! Linux can hold several routes of one prefix and metric, and uses the first. It tells of the
//! removal of one by describing it, and of many removals not at all.

use std::collections::BTreeSet;
use std::net::IpAddr;

use foldhash::{HashMap, HashSet};
use holdfast_fpm::{Family, IfIndex, NexthopId, Route, RouteKey, Target, WeightedPath};
use holdfast_linux::routing::InsertPosition;
use holdfast_rib_core::{Announcement, Hop};

use super::objects::Objects;

/// A prefix and a metric.
pub type KernelRouteKey = (RouteKey, u32);

pub fn kernel_key(route: &Route) -> KernelRouteKey {
    (route.key, route.metric.unwrap_or(0))
}

#[derive(Default)]
pub struct Routes {
    all: HashMap<KernelRouteKey, Vec<Route>>,
    unheard: HashSet<KernelRouteKey>,
    /// The objects that routes have named, which spares most changes of objects a search.
    named: BTreeSet<NexthopId>,
    changed: HashSet<KernelRouteKey>,
}

fn paths(route: &Route) -> &[WeightedPath] {
    match &route.target {
        Target::Paths(paths) => paths,
        _ => &[],
    }
}

/// IPv6 adds and deletes the paths of a multipath route one by one.
fn is_same_route(known: &Route, told: &Route) -> bool {
    let shares_a_path = || {
        let is_told = |it: &WeightedPath| paths(told).iter().any(|told| told.path == it.path);
        paths(known).iter().any(is_told)
    };
    match known.key.family() {
        Family::Ipv4 => {
            let identity = |it: &Route| (it.protocol, it.preferred_source, it.mtu);
            known.target == told.target && identity(known) == identity(told)
        }
        Family::Ipv6 => known.target == told.target || shares_a_path(),
    }
}

impl Routes {
    pub fn contains(&self, key: KernelRouteKey) -> bool {
        self.all.contains_key(&key)
    }

    pub fn set(&mut self, route: Route, position: InsertPosition) {
        let key = kernel_key(&route);
        if let Target::Nexthop(id) = route.target {
            self.named.insert(id);
        }
        let routes = self.all.entry(key).or_default();
        if self.unheard.remove(&key) {
            routes.clear();
        }
        routes.reserve_exact(1);
        let known = routes.iter().position(|it| is_same_route(it, &route));
        match (known, position) {
            (Some(known), _) => routes[known] = route,
            (None, InsertPosition::InsteadOfFirst) if !routes.is_empty() => routes[0] = route,
            (None, InsertPosition::First) if key.0.family() == Family::Ipv4 => {
                routes.insert(0, route)
            }
            (None, _) => routes.push(route),
        }
        self.changed.insert(key);
    }

    pub fn delete(&mut self, told: &Route) {
        let key = kernel_key(told);
        let Some(routes) = self.all.get_mut(&key) else {
            return;
        };
        routes.retain_mut(|known| {
            if !is_same_route(known, told) {
                return true;
            }
            if let Target::Paths(left) = &mut known.target {
                left.retain(|it| paths(told).iter().all(|told| told.path != it.path));
            }
            !paths(known).is_empty()
        });
        if routes.is_empty() {
            self.all.remove(&key);
        }
        self.changed.insert(key);
    }

    /// Revisits the routes that `concerns` picks, and keeps those for which `survives` holds.
    fn revisit(
        &mut self,
        concerns: impl Fn(&Route) -> bool,
        mut survives: impl FnMut(&mut Route) -> bool,
    ) {
        self.all.retain(|&key, routes| {
            if routes.iter().any(&concerns) {
                routes.retain_mut(|route| !concerns(route) || survives(route));
                self.changed.insert(key);
            }
            !routes.is_empty()
        });
    }

    /// IPv6 loses the paths on a link that is set down or deleted. IPv4 loses the whole route, but
    /// only if the link is deleted or no path is left alive.
    pub fn drop_link(
        &mut self,
        interface: IfIndex,
        family: Family,
        is_alive: impl Fn(IfIndex) -> bool,
    ) {
        let is_on_link = |it: &WeightedPath| it.path.interface == interface;
        self.revisit(
            |route| route.key.family() == family && paths(route).iter().any(is_on_link),
            |route| {
                if let (Family::Ipv6, Target::Paths(paths)) = (family, &mut route.target) {
                    paths.retain(|it| !is_on_link(it));
                }
                paths(route).iter().any(|it| is_alive(it.path.interface))
            },
        );
    }

    /// Linux kept these through a loss of carrier, while the RIB dropped them.
    pub fn revive_link(&mut self, interface: IfIndex) {
        let uses_link = |it: &Route| paths(it).iter().any(|it| it.path.interface == interface);
        self.revisit(uses_link, |_| true);
    }

    /// IPv4 loses the routes that prefer a deleted address, and IPv6 only the preference.
    pub fn drop_source(&mut self, address: IpAddr) {
        self.revisit(
            |route| route.preferred_source == Some(address),
            |route| {
                route.preferred_source = None;
                address.is_ipv6()
            },
        );
    }

    pub fn follow_objects(&mut self, changed: &BTreeSet<NexthopId>, objects: &Objects) {
        let concerned = self.named.iter().copied();
        let concerned: BTreeSet<_> = concerned
            .filter(|&id| objects.involves(id, changed))
            .collect();
        if concerned.is_empty() {
            return;
        }
        self.named.retain(|&id| objects.get(id).is_some());
        self.revisit(
            |route| matches!(route.target, Target::Nexthop(id) if concerned.contains(&id)),
            |route| matches!(route.target, Target::Nexthop(id) if objects.get(id).is_some()),
        );
    }

    pub fn mark(&mut self) {
        self.unheard = self.all.keys().copied().collect();
    }

    pub fn sweep(&mut self) {
        for key in std::mem::take(&mut self.unheard) {
            self.all.remove(&key);
            self.changed.insert(key);
        }
    }

    pub fn take_changed(&mut self) -> HashSet<KernelRouteKey> {
        std::mem::take(&mut self.changed)
    }

    /// `None` if Linux has no route with this key.
    pub fn announcement(&self, key: KernelRouteKey, objects: &Objects) -> Option<Announcement> {
        let route = self.all.get(&key)?.first()?;
        let hop = |it: &WeightedPath| Hop::of_path(&it.path, it.weight);
        let hops = match &route.target {
            Target::Nexthop(id) => objects.hops(*id),
            Target::Discard(discard) => vec![Hop::discarding(*discard)],
            _ => Vec::from_iter(paths(route).iter().map(hop)),
        };
        if hops.is_empty() {
            return None;
        }
        let mut announcement = Announcement::from_kernel(key.0, key.1, hops);
        (announcement.preferred_source, announcement.mtu) = (route.preferred_source, route.mtu);
        Some(announcement)
    }
}
