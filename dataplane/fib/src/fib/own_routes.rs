//! The routes that the router's addresses imply, and the routes that the RIB has from Linux.

use holdfast_fpm::{Family, Path, Protocol, RouteKey, Target};
use ipnet::IpNet;

use super::Fib;
use crate::policy::PolicyId;
use crate::shared::AddressFilterWriter;
use crate::{LeafId, NextHop, OwnRoute, Refusal};

#[derive(Default)]
pub(super) struct AddressFilters {
    own_sources: AddressFilterWriter,
    local_destinations: [AddressFilterWriter; 2],
}

impl Fib {
    /// Sets or removes a prefix that an interface's address implies. It overrides the RIB's route.
    pub fn set_own_route(&mut self, key: RouteKey, route: Option<OwnRoute>) {
        let own = route.and_then(|route| match self.own_leaf(route) {
            Ok(leaf) => Some((route, leaf)),
            Err(refusal) => {
                self.refusals.push(refusal);
                None
            }
        });
        self.tunnel_source.is_outdated |= key.destination.addr().is_ipv6();
        self.routes.note_change(&key.into());
        let table = self.routes.table_mut(key.table);
        let old = table.set_own(key.destination, own);
        for (route, change) in [(own, 1), (old, -1)] {
            if let Some((route, _)) = route {
                self.count_in_filters(key.destination, route, change);
            }
        }
        if let (Some(_), Some(&(id, details))) = (own, self.routes.held.routes.get(&key)) {
            self.report_held(key, details.protocol, id);
        }
        let Some((old, leaf)) = old else { return };
        self.groups.release(leaf);
        // Some FRR versions never delete their copy of a connected or local route.
        if self.is_held_kernel_route(&key) {
            self.routes.held.remove(&key);
        }
        let implied = NextHop::Path(Path::direct(old.interface()));
        if let Some(copy) = self.routes.get(&key.into())
            && self.routes.details.get(copy.details).protocol == Protocol::KERNEL
            && matches!(&self.groups.path_list_of(copy.leaf).spec.members[..], [it] if it.next_hop == implied)
        {
            self.routes.remove(&mut self.groups, &key.into());
        }
    }

    fn count_in_filters(&mut self, prefix: IpNet, route: OwnRoute, change: i32) {
        let (address, shared) = (prefix.addr(), &self.groups.resources.store.shared);
        if address.is_ipv4() && matches!(route, OwnRoute::Local { .. }) {
            (self.filters.own_sources).count(&shared.own_sources, address, change);
        }
        let family = Family::of(address) as usize;
        let writer = &mut self.filters.local_destinations[family];
        let filter = &shared.local_destinations[family];
        // A packet to a loopback address is dropped before any rule sees it.
        match prefix.prefix_len() == prefix.max_prefix_len() {
            _ if !route.is_local() || address.is_loopback() => {}
            true => writer.count(filter, address, change),
            false => writer.count_wide_prefix(filter, change),
        }
    }

    fn is_held_kernel_route(&self, key: &RouteKey) -> bool {
        let held = self.routes.held.routes.get(key);
        held.is_some_and(|(_, details)| details.protocol == Protocol::KERNEL)
    }

    /// Returns whether the RIB had this route from Linux. If so, it is in doubt until the RIB
    /// sends it again or [`Self::settle_doubts`] is called.
    pub fn doubt_kernel_route(&mut self, key: &RouteKey) -> bool {
        let is_from_linux = match self.routes.held.routes.contains_key(key) {
            true => self.is_held_kernel_route(key),
            false => self.route(key).is_some_and(|route| {
                route.own.is_none() && route.details.protocol == Protocol::KERNEL
            }),
        };
        self.doubted.extend(is_from_linux.then_some(*key));
        is_from_linux
    }

    /// Deletes those of `gone` that are still in doubt.
    pub fn settle_doubts(&mut self, gone: impl IntoIterator<Item = RouteKey>) {
        let doubted = std::mem::take(&mut self.doubted);
        for key in gone.into_iter().filter(|key| doubted.contains(key)) {
            self.delete_route(key);
        }
    }

    fn own_leaf(&mut self, route: OwnRoute) -> Result<LeafId, Refusal> {
        if route.is_local() {
            return Ok(self.groups.acquire_again(self.local));
        }
        let target = Target::Paths(vec![Path::direct(route.interface()).weighted(1)]);
        let paths = self
            .path_list_for(&target)
            .expect("a path is always defined");
        self.groups.follow(None, paths, PolicyId::GLOBAL, None)
    }
}
