//! Next-hop tracking.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use holdfast_fpm::TableId;
use holdfast_rib_core::{Prefix, Rib};
use holdfast_zapi::{Event, NexthopUpdate, Safi, Tracked, VrfId};

use super::origins::owner_of;
use super::outbox::Outbox;
use super::paths;
use super::topology::Topology;

/// The table, the address, the length and whether it is for multicast.
type Key = (TableId, IpAddr, u8, bool);

struct TrackedAddress {
    vrf: VrfId,
    asked: Tracked,
    told: Option<NexthopUpdate>,
}

#[derive(Default)]
pub struct Tracking {
    entries: BTreeMap<Key, TrackedAddress>,
    due: BTreeSet<Key>,
}

fn key(table: TableId, Tracked { prefix, safi, .. }: &Tracked) -> Key {
    (
        table,
        prefix.network(),
        prefix.prefix_len(),
        *safi == Safi::Multicast,
    )
}

impl Tracking {
    pub fn register(&mut self, vrf: VrfId, table: TableId, asked: Tracked) {
        let (key, told) = (key(table, &asked), None);
        self.entries
            .insert(key, TrackedAddress { vrf, asked, told });
        self.due.insert(key);
    }

    pub fn unregister(&mut self, table: TableId, asked: &Tracked) {
        self.entries.remove(&key(table, asked));
        self.due.remove(&key(table, asked));
    }

    pub fn forget(&mut self, table: TableId) {
        self.entries.retain(|key, _| key.0 != table);
        self.due.retain(|key| key.0 != table);
    }

    pub fn count(&self) -> usize {
        self.entries.len()
    }

    pub fn touch(&mut self, Prefix { key, .. }: &Prefix) {
        let first = (key.table, key.destination.network(), 0, false);
        let last = (key.table, key.destination.broadcast(), u8::MAX, true);
        self.due
            .extend(self.entries.range(first..=last).map(|it| *it.0));
    }

    pub fn touch_all(&mut self) {
        self.due.extend(self.entries.keys());
    }

    pub fn write(&mut self, rib: &Rib, topology: &Topology, outbox: &mut Outbox) {
        while outbox.has_room()
            && let Some(key) = self.due.pop_first()
        {
            let Some(entry) = self.entries.get_mut(&key) else {
                continue;
            };
            let update = resolve(key, entry, rib, topology);
            if entry.told.as_ref() != Some(&update) {
                outbox.send(entry.vrf, &Event::NexthopUpdate(update.clone()));
                entry.told = Some(update);
            }
        }
    }
}

fn resolve(key: Key, entry: &TrackedAddress, rib: &Rib, topology: &Topology) -> NexthopUpdate {
    let ((table, address, length, multicast), asked) = (key, entry.asked);
    let mut routes = (rib.selected_over(multicast, table, address, asked.via_default))
        .filter_map(|it| Some((it.prefix.key.destination, it.selected()?)));
    let found = routes.find(|(prefix, route)| {
        let is_direct = route.group.paths.iter().any(|it| it.path.gateway.is_none());
        prefix.prefix_len() <= length && (is_direct || !asked.connected)
    });
    let unreachable = NexthopUpdate::unreachable(asked.prefix, asked.safi);
    let Some((resolved, route)) = found else {
        return unreachable;
    };
    NexthopUpdate {
        resolved,
        owner: owner_of(route.origin),
        distance: route.attributes.distance,
        metric: route.attributes.metric,
        nexthops: paths::resolved(&route.group, entry.vrf, topology),
        ..unreachable
    }
}
