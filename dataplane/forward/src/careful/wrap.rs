//! The headers that a route puts before a packet: labels (RFC 3032), and SRv6's outer header with
//! its segments (RFC 8986, section 5).

use std::net::{IpAddr, Ipv6Addr};

use holdfast_fib::{Action, NeighbourKey, Root, Tick, Treatment, View, Words};
use holdfast_fpm::Family;

use super::route::Route;
use super::srv6::{self, IPV6_LEN, ROUTING, SEGMENTS, SRH_LEN};
use crate::parse::{self, ETHERTYPE_IPV6, ETHERTYPE_MPLS, Packet};
use crate::{Flow, Verdict};

const HOP_LIMIT: u8 = 64;
const LONGEST: usize =
    4 * Treatment::MAX_LABELS + IPV6_LEN + SRH_LEN + 16 * Treatment::MAX_SEGMENTS;

/// How much of a packet in the slow path is headers that Holdfast added.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Wrapping {
    is_labelled: bool,
    labels_len: u16,
    len: u16,
}

impl Wrapping {
    /// It begins with labels that it came with.
    pub(super) const LABELLED: Self = Self {
        is_labelled: true,
        labels_len: 0,
        len: 0,
    };

    pub fn is_labelled(self) -> bool {
        self.is_labelled
    }

    pub fn headers_len(self) -> usize {
        self.len.into()
    }

    /// Puts the same headers before another packet, such as a fragment of the first.
    pub fn around(self, headers: &[u8], packet: &[u8]) -> Vec<u8> {
        let mut whole = [headers, packet].concat();
        if self.len > self.labels_len {
            let outer = &mut whole[self.labels_len.into()..];
            let payload_len = (outer.len() - IPV6_LEN) as u16;
            outer[4..6].copy_from_slice(&payload_len.to_be_bytes());
        }
        whole
    }
}

/// Filled from its end, innermost header first.
pub(super) struct Prefix {
    room: [u8; LONGEST],
    start: usize,
    labels_len: usize,
}

impl Prefix {
    pub fn new() -> Self {
        Self {
            room: [0; LONGEST],
            start: LONGEST,
            labels_len: 0,
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.room[self.start..]
    }

    pub fn ethertype(&self) -> u16 {
        if self.labels_len > 0 {
            ETHERTYPE_MPLS
        } else {
            ETHERTYPE_IPV6
        }
    }

    pub fn wrapping(&self) -> Wrapping {
        Wrapping {
            is_labelled: self.labels_len > 0,
            labels_len: self.labels_len as u16,
            len: self.bytes().len() as u16,
        }
    }

    fn prepend(&mut self, bytes: &[u8]) {
        self.start -= bytes.len();
        self.room[self.start..][..bytes.len()].copy_from_slice(bytes);
    }

    /// As in Linux, the traffic class is 0.
    pub fn push_labels(&mut self, labels: Words, ttl: u8, mut is_bottom: bool) {
        for label in labels.labels().rev() {
            let bottom = u32::from(std::mem::take(&mut is_bottom));
            self.prepend(&(label << 12 | bottom << 8 | u32::from(ttl)).to_be_bytes());
            self.labels_len += 4;
        }
    }

    /// Returns the outer header's flow.
    fn push_segments(
        &mut self,
        from: Ipv6Addr,
        (segments, reduced): (Words, bool),
        inner: &Inner,
        hash: u32,
    ) -> Option<Flow> {
        let (count, to) = (segments.addresses().len(), segments.addresses().next()?);
        let mut next_header = srv6::protocol_of(Family::of(inner.flow.source));
        let listed = (count - usize::from(reduced)) as u8;
        if listed > 0 {
            for segment in segments.addresses().skip(reduced.into()) {
                self.prepend(&segment.octets());
            }
            let left = count as u8 - 1;
            self.prepend(&[next_header, 2 * listed, SEGMENTS, left, listed - 1, 0, 0, 0]);
            next_header = ROUTING;
        }
        // The label lets routers that hash it spread the flows inside (RFC 6438).
        let flow_label = (hash & 0xf_ffff).max(1);
        let [high, low] = ((self.bytes().len() + inner.length) as u16).to_be_bytes();
        self.prepend(&to.octets());
        self.prepend(&from.octets());
        self.prepend(&[high, low, next_header, HOP_LIMIT]);
        self.prepend(&(6 << 28 | u32::from(inner.traffic_class) << 20 | flow_label).to_be_bytes());
        let flow = Flow::new((from.into(), 0), (to.into(), 0), next_header, flow_label);
        Some(srv6::spread(flow, flow_label))
    }
}

/// What the added headers take from the packet.
pub(super) struct Inner {
    flow: Flow,
    length: usize,
    /// As it leaves.
    ttl: u8,
    traffic_class: u8,
}

impl Inner {
    pub fn of(packet: &Packet, bytes: &[u8]) -> Self {
        Self {
            flow: packet.flow,
            length: packet.length,
            ttl: packet.ttl.saturating_sub(1),
            traffic_class: parse::traffic_class(bytes),
        }
    }
}

/// Builds the headers, and gives the route that the packet takes with them.
#[inline(never)]
pub(super) fn wrap(
    view: &View,
    mut route: Route,
    treatment: Treatment,
    inner: Inner,
    now: Tick,
) -> Result<(Route, Prefix), Verdict> {
    let (mut prefix, mut treatment, mut ttl) = (Prefix::new(), Some(treatment), inner.ttl);
    if let Some(Treatment::Encapsulate { segments, reduced }) = treatment {
        let source = view.tunnel_source();
        let push = |source| prefix.push_segments(source, (segments, reduced), &inner, route.hash);
        let outer = source.and_then(push).ok_or(Verdict::UnsupportedEncap)?;
        (treatment, ttl) = (None, HOP_LIMIT);
        // As in Linux the first segment is looked up. The path's gateway serves where that fails.
        let ends = [outer.source, outer.destination];
        let mut found = Route::find(view, view.main_roots(), ends, &outer, now);
        let next = found.treatment(view);
        let has_failed = found.hop.action() == Action::NoRoute
            || matches!(next, Some(Treatment::Encapsulate { .. }));
        if !has_failed || route.hop.roots().is_some() {
            found.own_mtu = found.own_mtu.min(route.own_mtu);
            (route, treatment) = (found, next);
        }
    }
    match (treatment, route.hop.action()) {
        (_, Action::Local | Action::Lookup) => return Err(Verdict::UnsupportedEncap),
        (Some(Treatment::Push { labels, ttl: own }), _) => {
            prefix.push_labels(labels, own.unwrap_or(ttl), true)
        }
        (Some(_), _) => return Err(Verdict::UnsupportedEncap),
        (None, _) => {}
    }
    Ok((route, prefix))
}

/// How to send a packet of the router's own by the workers' routes.
pub struct WayOut {
    pub neighbour: NeighbourKey,
    pub wrapping: Wrapping,
    /// For [`Wrapping::around`].
    pub headers: Vec<u8>,
}

impl WayOut {
    /// Marks no bucket busy.
    pub fn find(view: &View, roots: [Root; 2], flow: Flow) -> Option<Self> {
        let ends: [IpAddr; 2] = [flow.source, flow.destination];
        let route = Route::find(view, roots, ends, &flow, Tick::NEVER);
        let inner = Inner {
            flow,
            length: 0,
            ttl: HOP_LIMIT,
            traffic_class: 0,
        };
        let (route, prefix) = match route.treatment(view) {
            Some(treatment) => wrap(view, route, treatment, inner, Tick::NEVER).ok()?,
            None => (route, Prefix::new()),
        };
        route.leads_out().then(|| Self {
            neighbour: route.neighbour(view),
            wrapping: prefix.wrapping(),
            headers: prefix.bytes().into(),
        })
    }
}
