//! What the server knows of one connection.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::rc::Rc;
use std::time::Instant;

use holdfast_fpm::{Family, TableId};
use holdfast_rib_core::Rib;
use holdfast_rib_shell::ZapiClient;
use holdfast_zapi::{Hello, VrfId};
use tokio::sync::Notify;

use super::labels::Labels;
use super::notices::Notices;
use super::origins::Origins;
use super::outbox::Outbox;
use super::redistribution::Redistribution;
use super::rules::Rules;
use super::topology::Topology;
use super::tracking::Tracking;

pub type ClientId = u64;

/// What a client has asked for in a VRF.
#[derive(Default)]
pub struct Registration {
    pub interfaces: bool,
    pub router_ids: BTreeSet<Family>,
}

#[derive(Default)]
pub struct Client {
    pub id: ClientId,
    pub pid: Option<i32>,
    pub since: Option<Instant>,
    pub hello: Option<Hello>,
    pub wake: Rc<Notify>,
    /// Its task waits for the socket to take more, and needs no other waking.
    pub is_writing: bool,
    pub outbox: Outbox,
    pub vrfs: BTreeMap<VrfId, Registration>,
    /// For how many seconds its routes in each VRF outlive it.
    pub stale_seconds: BTreeMap<VrfId, u32>,
    pub origins: Origins,
    /// The tables that its routes and rules have named.
    pub tables: BTreeSet<TableId>,
    pub notices: Notices,
    pub tracking: Tracking,
    pub redistribution: Redistribution,
    pub labels: Labels,
    pub rules: Rules,
    /// Adds and deletes, by family.
    pub routes: [[u64; 2]; 2],
    pub received: u64,
    pub unknown: u64,
    pub refused: u64,
}

impl Client {
    /// A synchronous client would take any event for the reply that it waits for.
    pub fn takes_events(&self) -> bool {
        self.received > 0 && !self.hello.is_some_and(|it| it.synchronous)
    }

    pub fn may_send_more(&self) -> bool {
        !self.outbox.is_congested() && !self.notices.is_congested()
    }

    pub fn wake_if_needed(&self) {
        if self.outbox.overflowed || !self.is_writing && !self.outbox.bytes.is_empty() {
            self.wake.notify_one();
        }
    }

    /// Encodes what is due, from the RIB as it is now.
    pub fn refill(&mut self, rib: &Rib, topology: &Topology, awaits_offload: bool) {
        let outbox = &mut self.outbox;
        self.tracking.write(rib, topology, outbox);
        self.redistribution.write(rib, topology, outbox);
        (self.notices).write(rib, &self.origins, awaits_offload, outbox);
    }

    pub fn unregister(&mut self, vrf: VrfId, table: TableId) {
        self.vrfs.remove(&vrf);
        self.tracking.forget(table);
        self.redistribution.forget(table);
        self.notices.forget(vrf);
    }

    pub fn protocol(&self) -> String {
        (self.hello).map_or("unknown".into(), |it| it.owner.route_type.to_string())
    }

    pub fn for_show(&self, topology: &Topology) -> ZapiClient {
        let vrfs = self.vrfs.keys().filter_map(|id| topology.vrfs.get(id));
        ZapiClient {
            protocol: self.protocol(),
            instance: self.hello.map_or(0, |it| it.owner.instance),
            session: self.hello.map_or(0, |it| it.session),
            pid: self.pid,
            dialect: self.outbox.codec.map(|it| it.dialect.to_string()),
            connected_for: self.since.map(|it| it.elapsed()).unwrap_or_default(),
            vrfs: vrfs.map(|it| it.name.clone()).collect(),
            routes: self.routes,
            redistributed: self.redistribution.count(),
            tracked: self.tracking.count(),
            received: self.received,
            sent: self.outbox.sent,
            unknown: self.unknown,
            refused: self.refused,
            unsent_bytes: self.outbox.bytes.len(),
            route_notices: self.notices.is_wanted(),
            stale_seconds: self.stale_seconds.values().copied().max().unwrap_or(0),
        }
    }
}

impl fmt::Display for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ZAPI client {}", self.protocol())?;
        self.pid.map_or(Ok(()), |pid| write!(f, " (process {pid})"))
    }
}
