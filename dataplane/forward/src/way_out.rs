//! Routes a packet of the router's own, such as an ICMP error, by the workers' steps.

use holdfast_fib::classifier::{DESTINATION, SOURCE};
use holdfast_fib::mix::address_words;
use holdfast_fib::{EncapKind, Ingress, NeighbourKey, TableIndex, Tick, View};

use crate::batch::{Batch, Context};
use crate::flow::Hasher;
use crate::parse::LabelEntry;
use crate::steps::{self, encapsulate};
use crate::{AddedHeaders, Flow, Simd};

const TTL: u32 = 64;

pub struct WayOut {
    pub neighbour: NeighbourKey,
    pub added: AddedHeaders,
    /// For [`AddedHeaders::around`].
    pub headers: Vec<u8>,
}

impl WayOut {
    /// Marks no bucket busy, and counts no packet.
    pub fn find(view: &View, table: TableIndex, flow: Flow) -> Option<Self> {
        let context = Context {
            view,
            simd: Simd::PORTABLE,
            port: 0,
            ingress: Ingress::default(),
            hasher: &Hasher::of(view.hash_profile(0)),
            now: Tick::NEVER,
            routes_generation: view.routes_generation(),
            is_traced: false,
        };
        let batch = &mut Batch::default();
        (batch.is.live, batch.is.hashed_as_other) = (1, 1);
        batch.is.ipv6 = flow.destination.is_ipv6().into();
        batch.set_address(0, SOURCE, address_words(flow.source));
        batch.set_address(0, DESTINATION, address_words(flow.destination));
        (batch.table[0], batch.hashed_as.0[0]) = (table.0, flow);
        batch.label_tail[0] = LabelEntry::BOTTOM | TTL;
        steps::route(batch, &context, &[], 1);
        steps::enter_tunnels::<u32>(batch, &context, &[]);

        let adjacency = batch.route.adjacency(0);
        let is_supported = adjacency.has(EncapKind::None) || adjacency.has(EncapKind::PushLabels);
        if batch.is.live == 0 || !is_supported || !adjacency.step().leads_out() {
            return None;
        }
        let mut headers =
            vec![0; adjacency.rewrite_len() + batch.tunnel.adjacency(0).rewrite_len()];
        batch.added[0] = headers.len() as u32;
        encapsulate::write_headers(batch, view, 0, &mut headers);
        Some(Self {
            neighbour: batch.neighbour(view, 0),
            added: encapsulate::describe(batch, 0),
            headers,
        })
    }
}
