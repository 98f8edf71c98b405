//! A daemon's routes, and the groups that it numbers itself.

use std::time::Duration;

use holdfast_fpm::{NexthopId, Resilience, RouteKey, TableId};
use holdfast_rib_core::{Announcement, Origin, Prefix, Via};
use holdfast_zapi::{Dialect, Event, Group, GroupNotice, Outcome, Route, RouteFlags, Safi, VrfId};
use ipnet::IpNet;

use super::requests::RequestHandler;
use super::{Refusal, paths};

const IBGP_DISTANCE: u8 = 200;

pub fn group_name(id: NexthopId) -> String {
    format!("daemon {}", id.0)
}

fn prefix_of(route: &Route, table: TableId) -> Prefix {
    let table = route.table.filter(|it| it.0 != 0).unwrap_or(table);
    let source = match (route.prefix, route.source) {
        (IpNet::V6(_), Some(IpNet::V6(source))) if source.prefix_len() > 0 => Some(source.trunc()),
        _ => None,
    };
    Prefix {
        multicast: route.safi == Safi::Multicast,
        key: RouteKey {
            source,
            ..RouteKey::new(table, route.prefix)
        },
    }
}

impl RequestHandler<'_> {
    fn origin_of(&mut self, route: &Route) -> Result<Origin, Refusal> {
        if !matches!(
            route.safi,
            Safi::Unicast | Safi::Multicast | Safi::LabeledUnicast
        ) {
            return Err("only unicast and multicast routes are supported");
        }
        let others = self.server.clients.values().map(|it| &it.origins);
        (self.client.origins.claim(route, others)).ok_or("a daemon cannot announce that route type")
    }

    pub fn add_route(&mut self, vrf: VrfId, table: TableId, mut route: Route) {
        let prefix = prefix_of(&route, table);
        self.client.routes[prefix.key.family() as usize][0] += 1;
        // Quagga's paths name no VRF.
        if (self.client.outbox.codec).is_some_and(|it| it.dialect == Dialect::Quagga) {
            for path in route.nexthops.iter_mut().flatten() {
                path.vrf = vrf;
            }
        }
        let announced = self.origin_of(&route).and_then(|origin| {
            self.server.stale.refresh(prefix, origin);
            self.announce(&route, prefix, origin, table)
                .inspect_err(|_| {
                    // The refused route replaced an earlier one, which the daemon no longer
                    // announces.
                    self.rib.withdraw(prefix, origin);
                })
        });
        match announced {
            Ok(()) => self.client.notices.expect(vrf, prefix),
            Err(cause) => {
                (self.client.notices).refuse(vrf, prefix, &mut self.client.outbox);
                self.refuse(format_args!("route {}", route.prefix), cause);
            }
        }
    }

    fn announce(
        &mut self,
        route: &Route,
        prefix: Prefix,
        origin: Origin,
        table: TableId,
    ) -> Result<(), Refusal> {
        let via = match route.group {
            _ if route.flags.contains(RouteFlags::EVPN) => return Err("EVPN is not supported"),
            Some(id) if id.0 != 0 => Via::Named(group_name(id)),
            _ if route.paths().is_empty() => return Err("it has no next hop"),
            _ => Via::Hops(paths::hops(route.paths(), table, &self.server.topology)?),
        };
        if prefix.key.table != table {
            self.use_table(prefix.key.table);
        }
        let mut new = Announcement::new(prefix, origin.source, via);
        let of_ibgp = route
            .flags
            .contains(RouteFlags::IBGP)
            .then_some(IBGP_DISTANCE);
        let distance = route.distance.filter(|&it| it != 0).or(of_ibgp);
        new.origin = origin;
        new.attributes.distance = distance.unwrap_or(origin.source.distance());
        new.attributes.metric = route.metric.unwrap_or(0);
        new.attributes.tag = route.tag.unwrap_or(0);
        new.recursive = route.flags.contains(RouteFlags::ALLOW_RECURSION);
        new.mtu = route.mtu.filter(|&it| it != 0);
        self.rib.announce(new);
        Ok(())
    }

    /// staticd deletes routes that it never added, so that is no error.
    pub fn delete_route(&mut self, vrf: VrfId, table: TableId, route: &Route) {
        let prefix = prefix_of(route, table);
        self.client.routes[prefix.key.family() as usize][1] += 1;
        if let Ok(origin) = self.origin_of(route)
            && self.rib.withdraw(prefix, origin)
        {
            self.server.stale.refresh(prefix, origin);
            self.client.notices.expect(vrf, prefix);
        }
    }

    pub fn add_group(&mut self, vrf: VrfId, table: TableId, group: &Group) {
        let id = group.id;
        let hops = match self.server.groups.get(&id) {
            Some(&holder) if holder != self.client.id => Err("another client has that id"),
            _ if group.nexthops.is_empty() => Err("it has no next hop"),
            _ => paths::hops(&group.nexthops, table, &self.server.topology),
        };
        let seconds = |count: u32| Some(Duration::from_secs(count.into()));
        let resilience = group.resilience.map(|it| Resilience {
            buckets: Some(it.buckets),
            idle_timer: seconds(it.idle_seconds),
            unbalanced_timer: seconds(it.unbalanced_seconds),
        });
        let outcome = match hops {
            Ok(hops) => {
                self.server.groups.insert(id, self.client.id);
                self.server.stale.refresh_group(id);
                self.rib.announce_group(&group_name(id), hops, resilience);
                Outcome::Installed
            }
            Err(cause) => {
                self.refuse(format_args!("group {}", id.0), cause);
                Outcome::InstallFailed
            }
        };
        self.send(vrf, Event::GroupNotice(GroupNotice { outcome, id }));
    }

    pub fn delete_group(&mut self, vrf: VrfId, id: NexthopId) {
        let mut outcome = Outcome::RemoveFailed;
        if self.server.groups.get(&id) == Some(&self.client.id) {
            self.server.groups.remove(&id);
            self.rib.withdraw_group(&group_name(id));
            outcome = Outcome::Removed;
        }
        self.send(vrf, Event::GroupNotice(GroupNotice { outcome, id }));
    }

    /// Moves a configured `pbr-map` out of a table that a daemon has chosen.
    pub fn use_table(&mut self, table: TableId) {
        if self.client.tables.insert(table) {
            let own = self.client.tables.iter().copied();
            self.rib
                .reserve_tables(self.server.tables().chain(own).collect());
        }
    }
}
