//! The selected routes that a client has subscribed to.
//!
//! Only prefixes that it has or should have are due, so a stalled client costs no more than those.

use std::collections::BTreeSet;
use std::net::IpAddr;

use foldhash::HashMap;
use holdfast_fpm::{Family, RouteKey, TableId};
use holdfast_rib_core::{Origin, Prefix, Rib, Source, default_route};
use holdfast_zapi::{Event, Owner, Route, RouteFlags, RouteType};

use super::origins::{owner_of, sources_of};
use super::outbox::Outbox;
use super::paths;
use super::topology::Topology;

/// With no owner it is for the default route, whoever's that is.
pub type Subscription = (TableId, Family, Option<Owner>);

#[derive(Default)]
pub struct Redistribution {
    subscriptions: BTreeSet<Subscription>,
    told: HashMap<RouteKey, Owner>,
    due: BTreeSet<RouteKey>,
    /// The default routes as last sent. Any change of paths makes them due, mostly for nothing.
    defaults: HashMap<RouteKey, Route>,
}

fn is_routable(address: IpAddr) -> bool {
    let is_link_local = matches!(address, IpAddr::V6(it) if it.is_unicast_link_local());
    !(is_link_local || address.is_loopback() || address.is_multicast())
}

fn wants(subscriptions: &BTreeSet<Subscription>, key: &RouteKey, owner: Owner) -> bool {
    let has = |owner| subscriptions.contains(&(key.table, key.family(), owner));
    let is_default = key.destination.prefix_len() == 0;
    (has(Some(owner)) || has(Some(RouteType::All.into())) || is_default && has(None))
        && is_routable(key.destination.addr())
}

impl Redistribution {
    pub fn subscribe(&mut self, subscription: Subscription, rib: &Rib) {
        let (table, family, owner) = subscription;
        let is_new = self.subscriptions.insert(subscription);
        self.defaults.remove(&default_route(table, family));
        let Some(owner) = owner else {
            self.due.insert(default_route(table, family));
            return;
        };
        let sources = sources_of(owner.route_type).filter(|_| is_new);
        let keys = sources
            .flat_map(|it| rib.routes_from(it))
            .map(|it| it.0.key);
        self.due
            .extend(keys.filter(|it| (it.table, it.family()) == (table, family)));
    }

    /// The daemon drops the routes by itself.
    pub fn unsubscribe(&mut self, subscription: Subscription) {
        if self.subscriptions.remove(&subscription) {
            (self.told).retain(|key, owner| wants(&self.subscriptions, key, *owner));
        }
    }

    pub fn forget(&mut self, table: TableId) {
        self.subscriptions.retain(|it| it.0 != table);
        self.told.retain(|key, _| key.table != table);
    }

    pub fn count(&self) -> usize {
        self.told.len()
    }

    pub fn sources(&self) -> impl Iterator<Item = Source> {
        let owners = self.subscriptions.iter().filter_map(|it| it.2);
        owners.flat_map(|it| sources_of(it.route_type))
    }

    pub fn touch(&mut self, &Prefix { multicast, key }: &Prefix, selected: Option<Origin>) {
        if multicast || self.subscriptions.is_empty() {
            return;
        }
        let is_wanted = selected.is_some_and(|it| wants(&self.subscriptions, &key, owner_of(it)));
        match is_wanted || self.told.contains_key(&key) {
            true => self.due.insert(key),
            false => self.due.remove(&key),
        };
    }

    pub fn touch_defaults(&mut self) {
        self.due.extend(self.defaults.keys());
    }

    pub fn write(&mut self, rib: &Rib, topology: &Topology, outbox: &mut Outbox) {
        while outbox.has_room()
            && let Some(key) = self.due.pop_first()
        {
            let Some(vrf) = topology.vrf_with(key.table) else {
                continue;
            };
            let bare = |owner: Owner| Route {
                source: key.source.map(Into::into),
                ..Route::new(owner, key.destination)
            };
            let selected = rib.destination(key.into()).and_then(|it| it.selected());
            let wanted =
                selected.filter(|it| wants(&self.subscriptions, &key, owner_of(it.origin)));
            let Some(selected) = wanted else {
                self.defaults.remove(&key);
                if let Some(owner) = self.told.remove(&key) {
                    outbox.send(vrf, &Event::RouteDelete(bare(owner)));
                }
                continue;
            };
            let route = Route {
                flags: RouteFlags::SELECTED,
                nexthops: Some(paths::announced(&selected.group, vrf, topology)),
                distance: Some(selected.attributes.distance),
                metric: Some(selected.attributes.metric),
                tag: Some(selected.attributes.tag).filter(|&tag| tag != 0),
                mtu: Some(selected.group.mtu.unwrap_or(0)),
                ..bare(owner_of(selected.origin))
            };
            self.told.insert(key, route.owner);
            let is_repeat = key.destination.prefix_len() == 0
                && self.defaults.insert(key, route.clone()).as_ref() == Some(&route);
            if !is_repeat {
                outbox.send(vrf, &Event::RouteAdd(route));
            }
        }
    }
}
