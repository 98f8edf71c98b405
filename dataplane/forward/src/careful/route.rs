//! One packet's lookup.

use std::net::IpAddr;

use holdfast_fib::{
    Action, Hop, HopId, NeighbourKey, Root, Selector, SetId, Tick, Treatment, View,
};
use holdfast_fpm::Family;

use super::MAX_LOOKUPS;
use crate::Flow;

const IPV4_MIN_MTU: u16 = 68;
const IPV6_MIN_MTU: u16 = 1280;

#[derive(Clone, Copy)]
pub(super) struct Route {
    pub id: HopId,
    pub hop: Hop,
    /// The address that was looked up, which is the neighbour if the hop has no gateway.
    pub destination: IpAddr,
    /// The route's own, where it is below the link's.
    pub own_mtu: u16,
    pub hash: u32,
    root: Root,
    set: SetId,
    selector: Selector,
}

/// What a packet's last lookup found. That for an outer header which it gains does not count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Routed {
    pub root: Root,
    /// What was looked up.
    pub destination: IpAddr,
    pub set: SetId,
    pub hash: u32,
    pub bucket: u32,
    pub buckets: u32,
    /// Set if the member leads to a link.
    pub neighbour: Option<NeighbourKey>,
}

impl Route {
    /// One lookup, which marks its bucket as used at `now`.
    #[inline]
    pub fn in_table(
        view: &View,
        root: Root,
        [from, to]: [IpAddr; 2],
        flow: &Flow,
        now: Tick,
    ) -> Self {
        let (set, selector) = view.route(root, to, from);
        let hash = flow.hash_for(view, selector);
        let id = view.use_bucket(selector, hash, now);
        let least = [IPV4_MIN_MTU, IPV6_MIN_MTU][Family::of(to) as usize];
        Self {
            id,
            hop: view.hop(id),
            destination: to,
            own_mtu: view.route_mtu(set, selector).unwrap_or(u16::MAX).max(least),
            hash,
            root,
            set,
            selector,
        }
    }

    /// Follows the routes that only lead to another table. `ends` are the source and destination.
    #[inline]
    pub fn find(
        view: &View,
        mut roots: [Root; 2],
        ends: [IpAddr; 2],
        flow: &Flow,
        now: Tick,
    ) -> Self {
        let mut lookups = 1;
        loop {
            let route = Self::in_table(view, roots[Family::of(ends[1]) as usize], ends, flow, now);
            match route.hop.roots() {
                Some(next) if lookups < MAX_LOOKUPS && route.treatment(view).is_none() => {
                    roots = next
                }
                _ => return route,
            }
            lookups += 1;
        }
    }

    /// A hop with a ready-made header has none.
    #[inline]
    pub fn treatment<'a>(&self, view: &'a View) -> Option<Treatment<'a>> {
        match self.hop.action() {
            Action::Forward(_) => None,
            _ => view.treatment(self.id),
        }
    }

    /// For a packet that gains `added` bytes.
    #[inline]
    pub fn mtu(&self, added: usize) -> u16 {
        let mtu = self.hop.mtu().min(self.own_mtu);
        mtu.saturating_sub(added as u16).max(IPV4_MIN_MTU)
    }

    #[inline]
    pub fn neighbour(&self, view: &View) -> NeighbourKey {
        view.neighbour(self.id, self.destination)
    }

    pub fn leads_out(&self) -> bool {
        matches!(
            self.hop.action(),
            Action::Forward(_) | Action::Attached | Action::SlowPath
        )
    }

    pub fn describe(&self, view: &View) -> Routed {
        let is_stuck = matches!(
            self.hop.action(),
            Action::LinkDown | Action::UnsupportedEncap
        );
        Routed {
            root: self.root,
            destination: self.destination,
            set: self.set,
            hash: self.hash,
            bucket: self.selector.bucket(self.hash),
            buckets: self.selector.bucket(u32::MAX) + 1,
            neighbour: (self.leads_out() || is_stuck).then(|| self.neighbour(view)),
        }
    }
}
