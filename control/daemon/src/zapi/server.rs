//! The clients, what they share, and how the RIB's changes reach them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use holdfast_fpm::{IfIndex, NexthopId, TableId};
use holdfast_rib_core::Rib;
use holdfast_zapi::VrfId;

use super::ZapiServer;
use super::chunks::Chunks;
use super::client::{Client, ClientId};
use super::routes::group_name;
use super::stale::Stale;
use super::topology::Topology;

#[derive(Default)]
pub struct Totals {
    pub connections: u64,
    pub dropped: u64,
    pub received: u64,
    pub unknown: u64,
    pub refused: u64,
    /// Those of clients that have gone.
    pub sent: u64,
    pub cut_paths: u64,
}

#[derive(Default)]
pub struct ServerState {
    pub is_listening: bool,
    pub clients: BTreeMap<ClientId, Client>,
    pub topology: Topology,
    /// The links on which a neighbour may have been heard.
    pub advertising: BTreeSet<IfIndex>,
    pub groups: BTreeMap<NexthopId, ClientId>,
    pub label_chunks: Chunks,
    pub table_chunks: Chunks,
    pub stale: Stale,
    pub totals: Totals,
    pub awaits_offload: bool,
    /// The clients or their subscriptions have changed.
    pub rewatch: bool,
}

impl ServerState {
    pub fn tables(&self) -> impl Iterator<Item = TableId> {
        self.clients.values().flat_map(|it| &it.tables).copied()
    }

    /// Marks what each client is due, and wakes those that then have something to write.
    pub fn catch_up(&mut self, zapi: &ZapiServer) {
        let rib = &mut *zapi.rib.borrow_mut();
        if std::mem::take(&mut self.rewatch) {
            let sources = self
                .clients
                .values()
                .flat_map(|it| it.redistribution.sources());
            rib.watch((!self.clients.is_empty()).then(|| sources.collect()));
        }
        if self.clients.is_empty() {
            return;
        }
        let known = |index| self.topology.links.get(&index).and_then(|it| it.neighbour);
        let has_news = |&index: &IfIndex| zapi.advertiser.neighbour(index) != known(index);
        let reread = zapi.rib.take_topology_change() || self.advertising.iter().any(has_news);
        if reread {
            let mirror = zapi.mirror.borrow();
            self.follow(self.topology.reread(rib, &mirror, &zapi.advertiser), rib);
            (self.advertising).retain(|it| self.topology.links.contains_key(it));
        }
        rib.process();
        let changes = rib.take_changes();
        let awaits_offload = zapi.always_awaits_offload || zapi.peers.any_answers();
        let has_switched =
            std::mem::replace(&mut self.awaits_offload, awaits_offload) != awaits_offload;
        for client in self.clients.values_mut() {
            for (prefix, selected) in &changes.prefixes {
                client.tracking.touch(prefix);
                client.redistribution.touch(prefix, *selected);
                client.notices.touch(prefix);
            }
            if changes.paths || reread {
                client.tracking.touch_all();
                client.redistribution.touch_defaults();
            }
            if has_switched {
                client.notices.touch_all();
            }
            client.refill(rib, &self.topology, awaits_offload);
            client.wake_if_needed();
        }
    }

    fn follow(&mut self, new: Topology, rib: &mut Rib) {
        let old = std::mem::replace(&mut self.topology, new);
        let tables = old.vrfs.values().map(|it| it.table);
        let gone: Vec<_> = tables
            .filter(|&it| self.topology.vrf_with(it).is_none())
            .collect();
        for client in self.clients.values_mut().filter(|it| it.takes_events()) {
            client.follow(&old, &self.topology);
            if !gone.is_empty() {
                let routes = client.origins.routes(rib).into_iter();
                for (prefix, origin) in routes.filter(|it| gone.contains(&it.0.key.table)) {
                    rib.withdraw(prefix, origin);
                }
            }
        }
    }

    /// Withdraws everything of a client's, except what it keeps for graceful restart.
    pub fn dismiss(&mut self, client: &Client, rib: &mut Rib) {
        let now = Instant::now();
        let after = |seconds: &u32| now + Duration::from_secs((*seconds).into());
        for (prefix, origin) in client.origins.routes(rib) {
            let vrf = self
                .topology
                .vrf_with(prefix.key.table)
                .unwrap_or(VrfId::DEFAULT);
            match client.stale_seconds.get(&vrf) {
                Some(seconds) => self.stale.keep(prefix, origin, after(seconds)),
                None => _ = rib.withdraw(prefix, origin),
            }
        }
        let longest = client.stale_seconds.values().max().map(after);
        self.groups.retain(|&id, holder| {
            match longest {
                _ if *holder != client.id => return true,
                Some(until) => self.stale.keep_group(id, until),
                None => _ = rib.withdraw_group(&group_name(id)),
            }
            false
        });
        client.labels.withdraw_all(rib);
        client.rules.withdraw_all(client.id, rib);
        rib.reserve_tables(self.tables().collect());
        self.label_chunks.release_all(client.id);
        self.table_chunks.release_all(client.id);
        self.totals.sent += client.outbox.sent;
        self.totals.cut_paths += client.outbox.cut_paths;
        self.rewatch = true;
    }
}
