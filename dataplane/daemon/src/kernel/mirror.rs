//! The daemon's copy of the kernel's state, and what changes in it.

use std::collections::BTreeSet;
use std::time::Instant;

use holdfast_fib::{Neighbour, NeighbourKey, OwnRoute};
use holdfast_fpm::IfIndex;
use holdfast_service::netlink::{Event, Kind, Links};
use ipnet::IpNet;
use netlink_packet_route::RouteNetlinkMessage as Message;

use super::addresses::Addresses;
use super::neighbours::Neighbours;

#[derive(Default)]
pub struct Mirror {
    pub links: Links,
    pub addresses: Addresses,
    pub neighbours: Neighbours,
}

#[derive(Default)]
pub struct Changes {
    pub links: BTreeSet<IfIndex>,
    pub neighbours: Vec<(NeighbourKey, Option<Neighbour>)>,
    pub own_routes: Vec<(IpNet, Option<OwnRoute>)>,
}

impl Mirror {
    pub fn apply(&mut self, events: Vec<Event>, now: Instant) -> Changes {
        let mut changes = Changes::default();
        let mut addresses_changed = false;
        for event in events {
            match event {
                Event::DumpBegan(Kind::Links) => self.links.mark(),
                Event::DumpBegan(Kind::Addresses) => self.addresses.mark(),
                Event::DumpBegan(Kind::Neighbours) => self.neighbours.mark(),
                Event::DumpEnded(Kind::Links) => changes.links.extend(self.links.sweep()),
                Event::DumpEnded(Kind::Addresses) => addresses_changed |= self.addresses.sweep(),
                Event::DumpEnded(Kind::Neighbours) => self.neighbours.sweep(),
                Event::DumpBegan(_) | Event::DumpEnded(_) | Event::Routing(_) => {}
                Event::Message {
                    message,
                    by_request,
                } => match &message {
                    Message::NewLink(link) => changes.links.extend(self.links.set(link)),
                    Message::DelLink(link) => changes.links.extend(self.links.delete(link)),
                    Message::NewAddress(it) => addresses_changed |= self.addresses.set(it),
                    Message::DelAddress(it) => addresses_changed |= self.addresses.delete(it),
                    Message::NewNeighbour(it) => self.neighbours.set(it, by_request, now),
                    Message::DelNeighbour(it) => self.neighbours.delete(it),
                    _ => {}
                },
            }
        }
        self.neighbours.expire_doubts(now);
        changes.neighbours = self.neighbours.take_changes();
        if addresses_changed || !changes.links.is_empty() {
            changes.own_routes = self.addresses.reconcile(&self.links);
        }
        changes
    }

    pub fn forget_neighbours(&mut self, unused: &[NeighbourKey]) -> Changes {
        unused.iter().for_each(|&key| self.neighbours.forget(key));
        Changes {
            neighbours: self.neighbours.take_changes(),
            ..Changes::default()
        }
    }
}
