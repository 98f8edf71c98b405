//! A daemon's label chunks and label routes.

use std::collections::BTreeMap;

use holdfast_fpm::{Label, TableId};
use holdfast_rib_core::{Hop, Origin, Rib, Source};
use holdfast_zapi::{Chunk, Event, LabelChunk, LabelChunkRequest, LabelPaths, VrfId, VrfLabel};

use super::chunks::{Holder, LABELS};
use super::origins::announced_source;
use super::paths;
use super::requests::RequestHandler;

/// Worse than that of a configured `mpls lsp`.
const DISTANCE: u8 = 150;

#[derive(Default)]
pub struct Labels {
    routes: BTreeMap<Label, (Origin, Vec<Hop>)>,
    /// The label that leads into each VRF, by AFI.
    of_vrfs: BTreeMap<(VrfId, u8), Label>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Edit {
    Add,
    Delete,
    Replace,
}

impl Labels {
    pub fn withdraw_all(&self, rib: &mut Rib) {
        for (&label, &(origin, _)) in &self.routes {
            rib.withdraw_label(label, origin);
        }
    }
}

impl RequestHandler<'_> {
    pub fn grant_labels(&mut self, vrf: VrfId, request: LabelChunkRequest) {
        let LabelChunkRequest {
            owner,
            keep,
            size,
            base,
        } = request;
        let holder = match keep {
            true => Holder::Daemon(owner),
            false => Holder::Connection(self.client.id),
        };
        let (first, last) = (base.0, base.0.saturating_add(size.saturating_sub(1)));
        let space = match first {
            0 => LABELS,
            _ => first.max(*LABELS.start())..=last.min(*LABELS.end()),
        };
        let chunks = &mut self.server.label_chunks;
        // A daemon that has restarted asks for the range that it kept.
        chunks.release(holder, Chunk { first, last });
        let configured = self.rib.config().lsps.keys().map(|it| it.0);
        let chunk = chunks.take(holder, size, space, configured);
        if chunk.is_none() {
            self.refuse(
                format_args!("a chunk of {size} labels"),
                "no such range is free",
            );
        }
        let chunk = chunk.map(|labels| LabelChunk { keep, labels });
        self.send(vrf, Event::LabelChunk { owner, chunk });
    }

    pub fn edit_label(&mut self, edit: Edit, table: TableId, request: &LabelPaths) {
        let label = request.label;
        let given = match paths::hops(&request.nexthops, table, &self.server.topology) {
            Ok(given) => given,
            Err(cause) => return self.refuse(format_args!("label {label}"), cause),
        };
        if let Some(fec) = request.fec.as_ref().filter(|_| edit != Edit::Delete) {
            let cause = "only the label route is installed, and the IP route pushes nothing";
            self.refuse(format_args!("labels for {}", fec.prefix), cause);
        }
        let held = self.client.labels.routes.get(&label);
        let mut hops = held.map(|it| it.1.clone()).unwrap_or_default();
        let way = |hop: &Hop| (hop.gateway, hop.interface);
        hops.retain(|hop| given.iter().all(|it| way(it) != way(hop)));
        match edit {
            Edit::Add => hops.extend(given),
            Edit::Delete if !given.is_empty() => {}
            Edit::Delete | Edit::Replace => hops = given,
        }
        self.set_label(label, hops);
    }

    pub fn set_vrf_label(&mut self, vrf: VrfId, table: TableId, request: VrfLabel) {
        let of_vrfs = &mut self.client.labels.of_vrfs;
        let (key, label) = ((vrf, request.afi as u8), request.label);
        let old = match label {
            VrfLabel::NONE => of_vrfs.remove(&key),
            _ => of_vrfs.insert(key, label),
        };
        if let Some(old) = old.filter(|old| of_vrfs.values().all(|it| it != old)) {
            self.set_label(old, Vec::new());
        }
        match self.server.topology.device_of(vrf) {
            _ if label == VrfLabel::NONE => {}
            None => self.refuse(format_args!("label {label}"), "its VRF has no device"),
            Some(device) => self.set_label(label, vec![Hop::direct(device, table)]),
        }
    }

    fn set_label(&mut self, label: Label, hops: Vec<Hop>) {
        if !LABELS.contains(&label.0) {
            return self.refuse(format_args!("label {label}"), "it is reserved or too large");
        }
        let routes = &mut self.client.labels.routes;
        if let Some((origin, _)) = routes.remove(&label) {
            self.rib.withdraw_label(label, origin);
        }
        if !hops.is_empty() {
            let source = (self.client.hello).and_then(|it| announced_source(it.owner.route_type));
            let (source, instance) = (source.unwrap_or(Source::Table), self.client.id as u32);
            let origin = Origin { source, instance };
            self.rib
                .announce_label(label, origin, DISTANCE, hops.clone());
            routes.insert(label, (origin, hops));
        }
    }
}
