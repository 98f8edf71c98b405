//! A copy of Linux's links, addresses and neighbours, kept by a [`Monitor`](crate::Monitor)'s events.
//!
//! After lost events the monitor dumps each kind again. All of the kind is then marked stale, each
//! message clears its subject's mark, and what is still marked at the dump's end is removed.

mod addresses;
mod links;
mod neighbours;

use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;
use std::sync::Arc;

use holdfast_fpm::IfIndex;
use netlink_packet_core::NetlinkPayload;
use netlink_packet_route::RouteNetlinkMessage as Message;

use crate::netlink::{Event, Kind, Refusal, Socket, parse};
pub use addresses::{Address, AddressOptions, Addresses, PrefixKind};
pub use links::{KernelLink, Links};
pub use neighbours::{KernelNeighbour, NeighbourId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// It is new, different, or gone with its addresses.
    Link(IfIndex),
    /// It is new, different or gone.
    Address(Address),
    /// Nothing in the mirror is different, but the address may have stopped being tentative.
    AddressRefreshed,
    /// Linux has said something about it, even if nothing is different.
    Neighbour(NeighbourId),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Key {
    Link(IfIndex),
    Address(Address),
    Neighbour(NeighbourId),
}

#[derive(Default)]
pub struct Mirror {
    pub links: Links,
    pub addresses: Addresses,
    pub neighbours: BTreeMap<NeighbourId, KernelNeighbour>,
    stale: BTreeSet<Key>,
}

impl Links {
    /// For a program that asks once, and follows nothing.
    pub fn read(socket: &Socket) -> Result<Self, Refusal> {
        let mut mirror = Mirror::default();
        socket.dump(libc::RTM_GETLINK, libc::AF_UNSPEC, |message| {
            if let Ok(NetlinkPayload::InnerMessage(link)) = parse(message).map(|it| it.payload) {
                mirror.take_message(&link);
            }
        })?;
        Ok(mirror.links)
    }
}

impl Mirror {
    /// The mirror already shows all the changes that this returns.
    pub fn apply(&mut self, event: &Event) -> Vec<Change> {
        match event {
            Event::Message { message, .. } => Vec::from_iter(self.take_message(message)),
            Event::DumpBegan(kind) => {
                self.stale = match kind {
                    Kind::Links => self.links.iter().map(|it| Key::Link(it.0)).collect(),
                    Kind::Addresses => self.addresses.iter().map(|it| Key::Address(it.0)).collect(),
                    Kind::Neighbours => self
                        .neighbours
                        .keys()
                        .copied()
                        .map(Key::Neighbour)
                        .collect(),
                    Kind::Nexthops | Kind::Routes => BTreeSet::new(),
                };
                Vec::new()
            }
            Event::DumpEnded(_) => {
                let gone = take(&mut self.stale).into_iter();
                gone.filter_map(|key| self.remove(key)).collect()
            }
            Event::Routing(_) | Event::Lost => Vec::new(),
        }
    }

    fn take_message(&mut self, message: &Message) -> Option<Change> {
        match message {
            Message::NewLink(it) => {
                let (index, link) = (links::index_of(it)?, KernelLink::read(it)?);
                self.stale.remove(&Key::Link(index));
                (self.links.get(index) != Some(&link)).then(|| {
                    Arc::make_mut(&mut self.links.0).insert(index, link);
                    Change::Link(index)
                })
            }
            Message::NewAddress(it) => {
                let (address, options) = Address::read(it)?;
                self.stale.remove(&Key::Address(address));
                let on_link = self.addresses.0.entry(address.interface).or_default();
                Some(match on_link.insert(address, options) == Some(options) {
                    true => Change::AddressRefreshed,
                    false => Change::Address(address),
                })
            }
            Message::NewNeighbour(it) => {
                let (id, neighbour) = KernelNeighbour::read(it)?;
                self.stale.remove(&Key::Neighbour(id));
                self.neighbours.insert(id, neighbour);
                Some(Change::Neighbour(id))
            }
            Message::DelLink(it) => self.remove(Key::Link(links::index_of(it)?)),
            Message::DelAddress(it) => self.remove(Key::Address(Address::read(it)?.0)),
            Message::DelNeighbour(it) => self.remove(Key::Neighbour(KernelNeighbour::read(it)?.0)),
            _ => None,
        }
    }

    fn remove(&mut self, key: Key) -> Option<Change> {
        match key {
            Key::Link(index) => {
                self.addresses.0.remove(&index);
                let removed = Arc::make_mut(&mut self.links.0).remove(&index);
                removed.map(|_| Change::Link(index))
            }
            Key::Address(address) => {
                let on_link = self.addresses.0.get_mut(&address.interface)?;
                on_link.remove(&address).map(|_| Change::Address(address))
            }
            Key::Neighbour(id) => self.neighbours.remove(&id).map(|_| Change::Neighbour(id)),
        }
    }
}
