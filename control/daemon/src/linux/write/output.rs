//! Turns the RIB's feed into requests for Linux, and makes up for what Linux refuses or loses.

use std::collections::BTreeSet;
use std::mem::take;
use std::net::IpAddr;

use holdfast_fpm::{Family, Message, NexthopId, Protocol, RouteKey};
use holdfast_linux::Refusal;
use holdfast_rib_core::{Destination, FeedId, FeedOptions, KERNEL_METRIC, Mark, Rib, Step};

use super::encap::EncapTracker;
use super::request::Request;
use super::stale::Stale;
use crate::linux::read::{Loss, OWN_PROTOCOLS, is_own};

pub const BATCH: usize = 4096;

const FEED: FeedOptions = FeedOptions {
    linux: true,
    nexthop_objects: true,
    route_replace: true,
};

pub struct Output {
    feed: FeedId,
    pub stale: Stale,
    pub in_flight: usize,
    encap: EncapTracker,
    refused_routes: BTreeSet<RouteKey>,
    refused_objects: BTreeSet<NexthopId>,
    /// The preferred sources that routes have had.
    sources: BTreeSet<IpAddr>,
    /// A link or address came while a batch was out, whose refusals may predate that.
    retry_due: bool,
    /// A fresh copy waits until the feed is empty, since a new feed would not know what to delete.
    copy_due: bool,
}

/// A later run can tell what is ours only by its protocol.
fn claim(protocol: &mut Protocol) {
    if !is_own(*protocol) {
        *protocol = Protocol::ZEBRA;
    }
}

fn deletions(key: RouteKey, is_shared: bool) -> impl Iterator<Item = Request> {
    let own = OWN_PROTOCOLS
        .into_iter()
        .flatten()
        .filter(move |_| is_shared);
    own.chain((!is_shared).then_some(0))
        .map(move |protocol| Request::DeleteRoute {
            key,
            metric: KERNEL_METRIC,
            protocol: Protocol(protocol),
        })
}

impl Output {
    pub fn new(stale: Stale, rib: &mut Rib) -> Self {
        Self {
            feed: rib.open_feed(FEED),
            stale,
            in_flight: 0,
            encap: EncapTracker::default(),
            refused_routes: BTreeSet::new(),
            refused_objects: BTreeSet::new(),
            sources: BTreeSet::new(),
            retry_due: false,
            copy_due: false,
        }
    }

    pub fn backlog(&self, rib: &Rib) -> usize {
        rib.pending(self.feed) + self.in_flight + self.encap.backlog() + usize::from(self.copy_due)
    }

    /// `is_shared` tells whether another program has a route of that prefix at our metric.
    pub fn next_batch(
        &mut self,
        rib: &mut Rib,
        is_shared: impl Fn(RouteKey) -> bool,
    ) -> Vec<Request> {
        let (mut requests, mut frame) = (self.evictions(&is_shared), Vec::new());
        while requests.len() < BATCH {
            if rib.next_frame(self.feed, &mut frame) == Step::Idle {
                if !take(&mut self.copy_due) {
                    break;
                }
                rib.close_feed(self.feed);
                self.feed = rib.open_feed(FEED);
            }
            for mut message in frame.drain(..) {
                requests.extend(self.stale.refresh(&message));
                let replaced = self.stale.rules_and_labels.refresh(&message);
                requests.extend(replaced.into_iter().map(Request::Message));
                match &mut message {
                    Message::NewRoute(route) => {
                        claim(&mut route.protocol);
                        self.sources.extend(route.preferred_source);
                    }
                    Message::NewLabelRoute(route) => claim(&mut route.protocol),
                    Message::NewNexthop(object) => claim(&mut object.protocol),
                    &mut Message::DeleteRoute(key) => {
                        requests.extend(deletions(key, is_shared(key)));
                        continue;
                    }
                    _ => {}
                }
                requests.push(Request::Message(message));
            }
        }
        requests
    }

    fn evictions(&mut self, is_shared: impl Fn(RouteKey) -> bool) -> Vec<Request> {
        let routes = take(&mut self.encap.routes_to_evict).into_iter();
        let routes = routes.flat_map(|key| deletions(key, is_shared(key)));
        let objects = take(&mut self.encap.objects_to_evict).into_iter();
        let labels = take(&mut self.encap.labels_to_evict).into_iter();
        let others = objects
            .map(Message::DeleteNexthop)
            .chain(labels.map(Message::DeleteLabelRoute));
        let all = routes.chain(others.map(Request::Message));
        all.map(|it| Request::Evict(it.into())).collect()
    }

    /// Takes Linux's answer to a batch ahead of [`Self::settle`], and gives the positions of the
    /// refusals that concern labels or segments.
    pub fn settle_encap(
        &mut self,
        requests: &[Request],
        refusals: &[(usize, Refusal)],
        rib: &mut Rib,
    ) -> BTreeSet<usize> {
        let mut refused: BTreeSet<_> = refusals.iter().map(|it| it.0).collect();
        for (position, request) in requests.iter().enumerate() {
            let is_refused = refused.remove(&position);
            let Request::Message(message) = request else {
                continue;
            };
            if is_refused && self.encap.includes(message) {
                refused.insert(position);
            }
            if let Some(id) = self.encap.settle(message, is_refused) {
                rib.resend_object(self.feed, id);
            }
        }
        refused
    }

    /// Takes Linux's answer to a batch.
    pub fn settle(&mut self, requests: &[Request], refusals: &[(usize, Refusal)], rib: &mut Rib) {
        self.in_flight = 0;
        let mut has_gained_object = false;
        let refused: BTreeSet<_> = refusals.iter().map(|it| it.0).collect();
        for (position, request) in requests.iter().enumerate() {
            match (request, refused.contains(&position)) {
                (Request::Message(Message::NewRoute(route)), true) => {
                    self.refused_routes.insert(route.key);
                    rib.mark(route.key, Mark::Rejected);
                }
                (Request::Message(Message::NewRoute(route)), false) => {
                    if self.refused_routes.remove(&route.key) {
                        rib.clear_rejection(route.key);
                    }
                }
                (Request::Message(Message::NewNexthop(object)), true) => {
                    self.refused_objects.insert(object.id);
                }
                (Request::Message(Message::NewNexthop(object)), false) => {
                    has_gained_object |= self.refused_objects.remove(&object.id);
                }
                (Request::Message(Message::DeleteNexthop(id)), _) => {
                    self.refused_objects.remove(id);
                }
                (Request::DeleteRoute { key, .. }, _) => _ = self.refused_routes.remove(key),
                (Request::Message(_) | Request::Evict(_), _) => {}
            }
        }
        if take(&mut self.retry_due) {
            self.repair(Loss::Refused, rib);
        } else if has_gained_object {
            // A group is refused for a member whose link has just gone, and then taken without it.
            self.retry_routes(rib);
        }
    }

    fn retry_routes(&self, rib: &mut Rib) {
        (self.refused_routes.iter()).for_each(|&key| rib.resend_route(self.feed, key));
    }

    /// Whether Linux refused it last time too.
    pub fn is_retry(&self, request: &Request) -> bool {
        match request {
            Request::Message(Message::NewRoute(it)) => self.refused_routes.contains(&it.key),
            Request::Message(Message::NewNexthop(it)) => self.refused_objects.contains(&it.id),
            _ => false,
        }
    }

    /// Returns whether Linux had lost something.
    pub fn repair(&mut self, loss: Loss, rib: &mut Rib) -> bool {
        match loss {
            Loss::Route(key) => rib.resend_route(self.feed, key),
            Loss::Object(id) => rib.resend_object(self.feed, id),
            Loss::Anything => self.copy_due = true,
            Loss::Source(address) if self.sources.remove(&address) => {
                for key in routes_preferring(address, rib) {
                    rib.resend_route(self.feed, key);
                }
            }
            Loss::Source(_) => return false,
            Loss::Refused if self.in_flight > 0 => {
                self.retry_due = true;
                return false;
            }
            Loss::Refused => {
                (self.refused_objects.iter()).for_each(|&id| rib.resend_object(self.feed, id));
                self.retry_routes(rib);
                return false;
            }
        }
        true
    }
}

fn routes_preferring(address: IpAddr, rib: &Rib) -> Vec<RouteKey> {
    let prefers = |it: &Destination| {
        (it.selected()).is_some_and(|route| route.group.preferred_source == Some(address))
    };
    let tables = rib.tables().into_iter();
    let all = tables.flat_map(|table| rib.destinations(false, table, Family::of(address), None));
    all.filter(prefers).map(|it| it.prefix.key).collect()
}

#[cfg(test)]
mod tests {
    use holdfast_fpm::Discard;
    use holdfast_rib_core::{Announcement, Hop, Options, Source, Via};

    use super::*;

    fn rib_with_a_route() -> (Rib, Output, Announcement) {
        let mut rib = Rib::new(Options::default());
        let output = Output::new(Stale::default(), &mut rib);
        let key = RouteKey::main("203.0.113.0/24".parse().unwrap());
        let hop = Hop {
            discard: Some(Discard::Prohibit),
            ..Hop::default()
        };
        let mut route = Announcement::new(key, Source::Operator, Via::Hops(vec![hop]));
        route.attributes.protocol = Protocol(4);
        rib.announce(route.clone());
        rib.process();
        (rib, output, route)
    }

    #[test]
    fn a_refused_route_is_marked_until_a_retry_succeeds() {
        let (mut rib, mut output, route) = rib_with_a_route();
        let is_rejected = |rib: &Rib| rib.destination(route.prefix).unwrap().marks.rejected;
        let first = output.next_batch(&mut rib, |_| false);
        assert!(
            matches!(&first[..], [Request::Message(Message::NewRoute(it))] if is_own(it.protocol))
        );
        let refusal = Refusal {
            errno: libc::EINVAL,
            reason: None,
        };
        output.settle(&first, &[(0, refusal)], &mut rib);
        assert!(is_rejected(&rib));
        assert_eq!(output.next_batch(&mut rib, |_| false), []);

        output.repair(Loss::Refused, &mut rib);
        assert_eq!(output.next_batch(&mut rib, |_| false), first);
        output.settle(&first, &[], &mut rib);
        assert!(!is_rejected(&rib));
    }

    #[test]
    fn a_delete_survives_a_fresh_copy_and_spares_another_programs_route() {
        let (mut rib, mut output, route) = rib_with_a_route();
        output.next_batch(&mut rib, |_| false);
        rib.withdraw(route.prefix, route.origin);
        rib.process();
        output.repair(Loss::Anything, &mut rib);
        let requests = output.next_batch(&mut rib, |_| true);
        let spares =
            |it: &Request| matches!(it, Request::DeleteRoute { protocol, .. } if is_own(*protocol));
        assert!(!requests.is_empty() && requests.iter().all(spares));
        assert_eq!(output.backlog(&rib), 0);
    }
}
