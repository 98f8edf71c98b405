//! Acting on what a client sends.

use std::fmt::Display;

use holdfast_fpm::TableId;
use holdfast_rib_core::Rib;
use holdfast_zapi::{
    Afi, Capabilities, Event, GracefulRestart, Hello, Owner, Request, Safi, VrfId,
};
use tracing::{debug, info};

use super::chunks::{Holder, TABLES};
use super::client::{Client, Registration};
use super::labels::Edit;
use super::origins::owner_of;
use super::server::ServerState;
use super::{Refusal, ZapiServer};
use crate::report::warn_throttled;

/// Handles the requests of one read. The client is out of the server's list meanwhile.
pub struct RequestHandler<'a> {
    pub zapi: &'a ZapiServer,
    pub rib: &'a mut Rib,
    pub server: &'a mut ServerState,
    pub client: &'a mut Client,
}

impl RequestHandler<'_> {
    pub fn send(&mut self, vrf: VrfId, event: Event) {
        self.client.outbox.send(vrf, &event);
    }

    pub fn refuse(&mut self, subject: impl Display, cause: Refusal) {
        self.client.refused += 1;
        self.server.totals.refused += 1;
        let line = format_args!("{}: refused {subject}: {cause}", self.client);
        warn_throttled(line);
    }

    pub fn take(&mut self, vrf: VrfId, request: Request) {
        self.client.received += 1;
        self.server.totals.received += 1;
        match request {
            Request::Hello(hello) => self.greet(hello),
            Request::Unknown { command, .. } => {
                self.client.unknown += 1;
                self.server.totals.unknown += 1;
                return debug!("{}: skipped the unknown command {command}", self.client);
            }
            _ => {}
        }
        match (self.server.topology.table(vrf), request) {
            (Some(table), Request::VrfUnregister) => self.client.unregister(vrf, table),
            (Some(table), request) => {
                self.register(vrf, &request);
                self.take_in(vrf, table, request);
            }
            (None, Request::RouteAdd(route)) => {
                self.refuse(
                    format_args!("route {} in VRF {vrf}", route.prefix),
                    "no such VRF",
                );
            }
            // Daemons subscribe in VRFs that only their configuration has, and again if these come.
            (None, _) => debug!(
                "{}: skipped a request in the unknown VRF {vrf}",
                self.client
            ),
        }
    }

    fn greet(&mut self, hello: Hello) {
        self.client.hello = Some(hello);
        if hello.route_notices {
            self.client.notices.set_wanted(true);
        }
        if let Some(codec) = self.client.outbox.codec {
            info!(
                "{} is connected, and speaks as {}",
                self.client, codec.dialect
            );
        }
        if hello.synchronous {
            return;
        }
        let capabilities = Capabilities {
            vrf_backend: 0,
            mpls: true,
            max_paths: (self.zapi.max_route_paths)
                .min(self.zapi.max_message_paths)
                .into(),
            mlag_role: 0,
            ipv6_with_ipv4_nexthop: false,
            graceful_restart: self.zapi.rib.is_restarting(),
        };
        self.send(VrfId::DEFAULT, Event::Capabilities(capabilities));
        for (&id, vrf) in &self.server.topology.vrfs {
            self.client.outbox.send(id, &Event::VrfAdd(vrf.clone()));
        }
    }

    /// FRR's daemons take a subscription to interfaces in the default VRF to hold for all.
    fn register(&mut self, vrf: VrfId, request: &Request) {
        let vrfs = &mut self.client.vrfs;
        if vrfs.contains_key(&vrf) {
            return;
        }
        let interfaces = vrfs.get(&VrfId::DEFAULT).is_some_and(|it| it.interfaces);
        self.registration(vrf).interfaces = interfaces;
        if interfaces && *request != Request::InterfacesSubscribe {
            self.client.send_interfaces(vrf, &self.server.topology);
        }
    }

    fn registration(&mut self, vrf: VrfId) -> &mut Registration {
        self.client.vrfs.entry(vrf).or_default()
    }

    #[rustfmt::skip]
    fn take_in(&mut self, vrf: VrfId, table: TableId, request: Request) {
        use Request as R;
        let connection = Holder::Connection(self.client.id);
        match request {
            R::RouteAdd(route) => self.add_route(vrf, table, route),
            R::RouteDelete(route) => self.delete_route(vrf, table, &route),
            R::RouteNotices(wanted) => self.client.notices.set_wanted(wanted),
            R::GracefulRestart(message) => self.note_restart(message),
            R::InterfacesSubscribe => {
                self.registration(vrf).interfaces = true;
                self.client.send_interfaces(vrf, &self.server.topology);
            }
            R::InterfacesUnsubscribe => self.registration(vrf).interfaces = false,
            R::RouterIdSubscribe(afi) => for &family in afi.families() {
                self.registration(vrf).router_ids.insert(family);
                self.client.send_router_id(vrf, family, &self.server.topology);
            },
            R::RouterIdUnsubscribe(afi) => {
                self.registration(vrf).router_ids.retain(|it| !afi.families().contains(it));
            }
            R::RedistributeAdd(it) => self.redistribute(table, it.afi, Some(it.source), true),
            R::RedistributeDelete(it) => self.redistribute(table, it.afi, Some(it.source), false),
            R::RedistributeDefaultAdd(afi) => self.redistribute(table, afi, None, true),
            R::RedistributeDefaultDelete(afi) => self.redistribute(table, afi, None, false),
            R::NexthopRegister(all) => all.into_iter().for_each(|it| self.client.tracking.register(vrf, table, it)),
            R::NexthopUnregister(all) => all.iter().for_each(|it| self.client.tracking.unregister(table, it)),
            R::GroupAdd(group) => self.add_group(vrf, table, &group),
            R::GroupDelete(group) => self.delete_group(vrf, group.id),
            R::LabelManagerConnect(owner) | R::LabelManagerConnectAsync(owner) => {
                self.send(vrf, Event::LabelManagerConnected { owner, refused: false });
            }
            R::GetLabelChunk(request) => self.grant_labels(vrf, request),
            R::ReleaseLabelChunk { owner, labels } => for holder in [connection, Holder::Daemon(owner)] {
                self.server.label_chunks.release(holder, labels);
            },
            R::LabelsAdd(paths) => self.edit_label(Edit::Add, table, &paths),
            R::LabelsDelete(paths) => self.edit_label(Edit::Delete, table, &paths),
            R::LabelsReplace(paths) => self.edit_label(Edit::Replace, table, &paths),
            R::VrfLabel(label) => self.set_vrf_label(vrf, table, label),
            R::TableManagerConnect(_) => self.send(vrf, Event::TableManagerConnected { refused: false }),
            R::GetTableChunk { size } => {
                let in_use = self.rib.tables().into_iter().map(|it| it.0);
                let chunk = self.server.table_chunks.take(connection, size, TABLES, in_use);
                self.send(vrf, Event::TableChunk(chunk));
            }
            R::ReleaseTableChunk(tables) => _ = self.server.table_chunks.release(connection, tables),
            R::RuleAdd(rules) => rules.iter().for_each(|it| self.add_rule(vrf, it)),
            R::RuleDelete(rules) => rules.iter().for_each(|it| self.delete_rule(vrf, it)),
            R::AdvertisementsEnable(it) if self.server.topology.links.contains_key(&it.interface) => {
                self.server.advertising.insert(it.interface);
                self.zapi.advertiser.enable(self.client.id, it.interface, it.interval);
            }
            R::AdvertisementsDisable(it) => self.zapi.advertiser.disable(self.client.id, it.interface),
            _ => {}
        }
    }

    fn redistribute(&mut self, table: TableId, afi: Afi, owner: Option<Owner>, wanted: bool) {
        let routes = &mut self.client.redistribution;
        for &family in afi.families() {
            match wanted {
                true => routes.subscribe((table, family, owner), self.rib),
                false => routes.unsubscribe((table, family, owner)),
            }
        }
        self.server.rewatch = true;
    }

    fn note_restart(&mut self, message: GracefulRestart) {
        match message {
            GracefulRestart::Enable { stale_seconds, vrf }
            | GracefulRestart::StaleTime { stale_seconds, vrf } => {
                let is_on = matches!(message, GracefulRestart::Enable { .. })
                    || self.client.stale_seconds.contains_key(&vrf);
                if is_on && self.server.topology.vrfs.contains_key(&vrf) {
                    self.client.stale_seconds.insert(vrf, stale_seconds);
                }
            }
            GracefulRestart::Disable { vrf } => _ = self.client.stale_seconds.remove(&vrf),
            GracefulRestart::UpdatePending { .. } => {}
            GracefulRestart::UpdateComplete { afi, safi, vrf } => {
                let multicast = match safi {
                    Safi::Unicast | Safi::LabeledUnicast => false,
                    Safi::Multicast => true,
                    _ => return,
                };
                let table = self.server.topology.table(vrf);
                let owner = self.client.hello.map(|it| it.owner);
                self.server.stale.sweep(self.rib, |prefix, origin, _| {
                    (Some(owner_of(origin)), Some(prefix.key.table)) == (owner, table)
                        && prefix.multicast == multicast
                        && afi.families().contains(&prefix.key.family())
                });
            }
        }
    }
}
