//! Adds Linux's next-hop objects and routes to the mirror of its links and addresses, and turns
//! what changes in them into changes for the RIB.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;
use std::net::IpAddr;

use holdfast_fpm::{Family, IfIndex, Nexthop, NexthopId, Protocol, RouteKey};
use holdfast_linux::routing::{Notice, Subject};
use holdfast_linux::{self as linux, Address, Event, KernelLink, Kind, Links};
use holdfast_rib_core::{Announcement, Interface, InterfaceAddress, KERNEL_METRIC};
use holdfast_service::log::Throttle;
use netlink_packet_route::link::LinkFlags;

use super::objects::Objects;
use super::protocols::is_own;
use super::routes::{KernelRouteKey, Routes, kernel_key};

#[derive(Debug)]
pub enum Change {
    Interface(IfIndex, Option<Interface>),
    Announce(Announcement),
    Withdraw(KernelRouteKey),
    Lost(Loss),
    /// A link is new, or is set up again and so without its IPv6 addresses.
    Unconfigured {
        index: IfIndex,
        is_new: bool,
    },
}

/// What Linux may lack of what we gave it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    Route(RouteKey),
    /// It takes its routes with it.
    Object(NexthopId),
    /// The routes that prefer this address, which was deleted.
    Source(IpAddr),
    /// What it refused, and might take now that a link or an address has come.
    Refused,
    /// Events were lost.
    Anything,
}

/// What Linux holds under zebra's protocols.
#[derive(Default)]
pub struct Leftovers {
    pub routes: BTreeMap<KernelRouteKey, Protocol>,
    pub objects: BTreeMap<NexthopId, Nexthop>,
}

/// What the RIB was last told of a link.
#[derive(Default)]
pub struct LinkHistory {
    name: String,
    is_set_up: bool,
    is_running: bool,
    pub ups: u64,
    pub downs: u64,
}

#[derive(Default)]
pub struct Mirror {
    linux: linux::Mirror,
    pub history: BTreeMap<IfIndex, LinkHistory>,
    pub objects: Objects,
    pub routes: Routes,
    pub overruns: u64,
    pub unreadable: u64,
    changed_objects: BTreeSet<NexthopId>,
    may_retry: bool,
    own_port: Option<u32>,
    /// `None` after start-up.
    leftovers: Option<Leftovers>,
    changes: Vec<Change>,
    throttle: Throttle,
}

fn is_running(link: &KernelLink) -> bool {
    link.is_up() && link.flags.contains(LinkFlags::Running)
}

impl Mirror {
    pub fn new(own_port: Option<u32>) -> Self {
        Self {
            own_port,
            leftovers: Some(Leftovers::default()),
            ..Self::default()
        }
    }

    pub fn links(&self) -> &Links {
        &self.linux.links
    }

    /// Ends start-up.
    pub fn take_leftovers(&mut self) -> Leftovers {
        let mut leftovers = self.leftovers.take().unwrap_or_default();
        let own = self.objects.iter().filter(|it| is_own(it.protocol));
        leftovers.objects = own.map(|it| (it.id, it.clone())).collect();
        leftovers
    }

    pub fn is_secondary(&self, address: &Address) -> bool {
        let options = self.linux.addresses.get(address);
        // For IPv6 the same bit means temporary.
        address.local.is_ipv4() && options.is_some_and(|it| it.secondary)
    }

    /// Every change of an interface in its order, and then the latest state of each route.
    pub fn take_changes(&mut self) -> Vec<Change> {
        let mut changes = take(&mut self.changes);
        changes.extend(take(&mut self.may_retry).then_some(Change::Lost(Loss::Refused)));
        changes.extend(self.routes.take_changed().into_iter().map(|key| {
            let route = self.routes.announcement(key, &self.objects);
            route.map_or(Change::Withdraw(key), Change::Announce)
        }));
        changes
    }

    pub fn apply(&mut self, events: Vec<Event>) {
        for event in events {
            for change in self.linux.apply(&event) {
                match change {
                    linux::Change::Link(index) => self.link_changed(index),
                    linux::Change::Address(address) => self.address_changed(address),
                    linux::Change::AddressRefreshed => self.may_retry = true,
                    linux::Change::Neighbour(_) => {}
                }
            }
            match event {
                Event::DumpBegan(Kind::Nexthops) => self.objects.mark(),
                Event::DumpEnded(Kind::Nexthops) => {
                    self.changed_objects.extend(self.objects.sweep())
                }
                Event::DumpBegan(Kind::Routes) => self.routes.mark(),
                Event::DumpEnded(Kind::Routes) => {
                    self.routes.sweep();
                    if self.leftovers.is_none() {
                        self.overruns += 1;
                        self.changes.push(Change::Lost(Loss::Anything));
                    }
                }
                Event::Routing(bytes) => match Notice::read(bytes) {
                    Ok(notice) => notice.into_iter().for_each(|it| self.take_notice(it)),
                    Err(error) => {
                        self.unreadable += 1;
                        let line = format_args!("skipped a route message from Linux: {error}");
                        self.throttle.warn(line);
                    }
                },
                _ => {}
            }
        }
        self.follow_objects();
    }

    fn take_notice(&mut self, notice: Notice) {
        let by_another = notice.requester.is_some() && notice.requester != self.own_port;
        match notice.subject {
            Subject::Object(object) => {
                let id = object.id;
                if by_another && self.objects.get(id).is_some_and(|it| is_own(it.protocol)) {
                    self.changes.push(Change::Lost(Loss::Object(id)));
                }
                self.changed_objects.insert(id);
                if notice.deleted {
                    self.objects.delete(id);
                    // At once, or its routes would live on in the next object of that id.
                    self.follow_objects();
                } else {
                    self.objects.set(object);
                }
            }
            Subject::Route(route) if is_own(route.protocol) => {
                let key = kernel_key(&route);
                match &mut self.leftovers {
                    Some(leftovers) if notice.deleted => _ = leftovers.routes.remove(&key),
                    Some(leftovers) => _ = leftovers.routes.insert(key, route.protocol),
                    None if by_another && key.1 == KERNEL_METRIC => {
                        self.changes.push(Change::Lost(Loss::Route(route.key)));
                    }
                    None => {}
                }
            }
            Subject::Route(route) if notice.deleted => self.routes.delete(&route),
            Subject::Route(route) => self.routes.set(route, notice.position),
        }
    }

    fn follow_objects(&mut self) {
        let changed = take(&mut self.changed_objects);
        if !changed.is_empty() {
            self.routes.follow_objects(&changed, &self.objects);
        }
    }

    fn link_changed(&mut self, index: IfIndex) {
        let link = self.linux.links.get(index).cloned();
        let is_new = !self.history.contains_key(&index);
        let was = self.history.remove(&index).unwrap_or_default();
        let is_set_up = link.as_ref().is_some_and(KernelLink::is_set_up);
        let is_running = link.as_ref().is_some_and(is_running);
        let (came_up, went_down) = (is_running && !was.is_running, was.is_running && !is_running);
        if went_down {
            self.changed_objects.extend(self.objects.drop_link(index));
            self.follow_objects();
        }
        if came_up {
            self.routes.revive_link(index);
            self.may_retry = true;
        }
        let Some(link) = link else {
            self.routes.drop_link(index, Family::Ipv4, |_| false);
            self.routes.drop_link(index, Family::Ipv6, |_| true);
            return self.changes.push(Change::Interface(index, None));
        };
        if was.is_set_up && !is_set_up {
            self.disable(index, Family::Ipv4);
            self.disable(index, Family::Ipv6);
        }
        self.tell(index);
        if link.name != was.name || (is_set_up && !was.is_set_up) {
            let is_new = link.name != was.name;
            self.changes.push(Change::Unconfigured { index, is_new });
        }
        let history = LinkHistory {
            name: link.name,
            is_set_up,
            is_running,
            ups: was.ups + u64::from(came_up && !is_new),
            downs: was.downs + u64::from(went_down),
        };
        self.history.insert(index, history);
    }

    fn disable(&mut self, index: IfIndex, family: Family) {
        let is_alive =
            |it| it != index && self.linux.links.get(it).is_some_and(KernelLink::is_set_up);
        self.routes.drop_link(index, family, is_alive);
    }

    fn address_changed(&mut self, address: Address) {
        if self.linux.addresses.get(&address).is_some() {
            self.may_retry = true;
            return self.tell(address.interface);
        }
        let has_ipv4 =
            (self.linux.addresses.on(address.interface)).any(|(it, _)| it.local.is_ipv4());
        if address.local.is_ipv4() && !has_ipv4 {
            self.disable(address.interface, Family::Ipv4);
        }
        if !self.has_address(address.local) {
            self.routes.drop_source(address.local);
            self.changes.push(Change::Lost(Loss::Source(address.local)));
        }
        self.tell(address.interface);
    }

    pub fn has_address(&self, local: IpAddr) -> bool {
        self.linux.addresses.iter().any(|(it, _)| it.local == local)
    }

    fn tell(&mut self, index: IfIndex) {
        let Some(link) = self.linux.links.get(index) else {
            return;
        };
        let addresses = self.linux.addresses.on(index);
        let addresses = addresses.map(|(address, options)| InterfaceAddress {
            local: address.local,
            subnet: address.subnet,
            no_prefix_route: address.connected_prefix(options).is_none(),
        });
        let interface = Interface {
            name: link.name.clone(),
            up: is_running(link),
            is_loopback: link.is_loopback(),
            master: link.master,
            vrf_table: link.vrf_table,
            addresses: addresses.collect(),
        };
        // Thousands of addresses on one link would otherwise each be a copy of all before them.
        if let Some(Change::Interface(last, Some(told))) = self.changes.last_mut()
            && (*last, told.up) == (index, interface.up)
            && told.addresses.len() < interface.addresses.len()
        {
            return *told = interface;
        }
        self.changes.push(Change::Interface(index, Some(interface)));
    }
}
