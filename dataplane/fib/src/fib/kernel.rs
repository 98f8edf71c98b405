//! The changes that come from Linux: links, neighbours and the router's addresses.

use holdfast_fpm::{IfIndex, Path, Protocol, RouteKey, Target};
use ipnet::IpNet;

use super::Fib;
use crate::policy::RuleId;
use crate::{Link, Neighbour, NeighbourKey, OwnRoute, Port, Refusal, SetId, Tick, Way};

impl Fib {
    /// A member on a link that is down or gone gives up its buckets at once.
    pub fn set_link(&mut self, index: IfIndex, link: Option<Link>) {
        let backing = &self.groups.backing;
        if let Some(old) = backing.adjacencies.links.get(&index)
            && let Some((port, vlan)) = old.attachment()
            && old.attachment() != link.and_then(Link::attachment)
        {
            backing.store.shared.clear_port(port, vlan, index);
        }
        if let Some(link) = link.filter(|link| link.port.is_some() || link.is_vrf) {
            let entered = self.enter_table(index, link);
            self.refusals.extend(entered.err());
        }
        let backing = &mut self.groups.backing;
        let tables = (backing.adjacencies).set_link(&mut backing.store, index, link);
        self.groups.resettle(tables);
    }

    /// Leads the packets that come in by a link, or go to a VRF's device, into its table.
    fn enter_table(&mut self, interface: IfIndex, link: Link) -> Result<(), Refusal> {
        let [ipv4, ipv6] = self.roots(link.table)?;
        let backing = &mut self.groups.backing;
        if let Some((number, vlan)) = link.attachment() {
            let port = Port {
                interface,
                mac: link.mac,
                ipv4,
                ipv6,
            };
            backing.store.shared.set_port(number, vlan, port);
        }
        Ok(())
    }

    /// A member whose neighbour has failed gives up its buckets at once.
    pub fn set_neighbour(&mut self, key: NeighbourKey, neighbour: Option<Neighbour>) {
        let backing = &mut self.groups.backing;
        let tables = (backing.adjacencies).set_neighbour(&mut backing.store, key, neighbour);
        self.groups.resettle(tables);
    }

    /// Sets or removes a prefix that an interface's address implies. It overrides the RIB's route.
    pub fn set_own_route(&mut self, key: RouteKey, route: Option<OwnRoute>) {
        let own = route.and_then(|route| match self.own_leaf(route) {
            Ok(set) => Some((route, set)),
            Err(refusal) => {
                self.refusals.push(refusal);
                None
            }
        });
        self.tunnel_source.is_outdated |= key.destination.addr().is_ipv6();
        self.routes.note_change(&key);
        let table = self.routes.table_mut(key.table);
        let old = table.set_own(key.destination, own);
        for (route, added) in [(own, true), (old, false)] {
            if let (Some((OwnRoute::Local { .. }, _)), IpNet::V4(to)) = (route, key.destination) {
                let filter = &self.groups.backing.store.shared.own_addresses;
                self.own_addresses.count(filter, to.addr(), added);
            }
        }
        if let (Some(_), Some(&(id, details))) = (own, self.routes.held.routes.get(&key)) {
            self.report_held(key, details.protocol, id);
        }
        let Some((old, set)) = old else { return };
        self.groups.release(set);
        // Some FRR versions never delete their copy of a connected or local route.
        if self.is_held_kernel_route(&key) {
            self.routes.held.remove(&key);
        }
        let implied = Way::Path(Path::direct(old.interface()));
        if let Some(copy) = self.routes.get(&key)
            && self.routes.details.get(copy.details).protocol == Protocol::KERNEL
            && matches!(&self.groups.source_of(copy.set).spec.members[..], [it] if it.way == implied)
        {
            self.routes.remove(&mut self.groups, &key);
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

    fn own_leaf(&mut self, route: OwnRoute) -> Result<SetId, Refusal> {
        if route.is_local() {
            return Ok(self.groups.acquire_again(self.local));
        }
        let target = Target::Paths(vec![Path::direct(route.interface()).weighted(1)]);
        let source = self.source_for(&target).expect("a path is always defined");
        self.groups.follow(None, source, RuleId::GLOBAL, None)
    }

    /// Whether some path has this neighbour as its gateway.
    pub fn is_gateway(&self, key: NeighbourKey) -> bool {
        self.groups.backing.adjacencies.is_gateway(key)
    }

    /// When a worker last sent a packet to this neighbour as its destination.
    pub fn host_last_used(&self, key: NeighbourKey) -> Tick {
        let backing = &self.groups.backing;
        backing.adjacencies.host_last_used(&backing.store, key)
    }
}
