//! Telling a client of the topology, and of how it has changed.

use std::net::IpAddr;

use holdfast_fpm::Family;
use holdfast_zapi::{Dialect, Event, Interface, NeighbourAddress, VrfId};

use super::client::Client;
use super::outbox::Outbox;
use super::topology::{Link, Topology};

impl Client {
    pub fn send_interfaces(&mut self, vrf: VrfId, topology: &Topology) {
        for link in topology.links.values().filter(|it| it.vrf == vrf) {
            add(link, &mut self.outbox);
        }
    }

    pub fn send_router_id(&mut self, vrf: VrfId, family: Family, topology: &Topology) {
        // GoBGP blocks until it has one, even if that is 0.0.0.0.
        let must_answer = (self.outbox.codec).is_some_and(|it| it.dialect == Dialect::Quagga);
        let id = topology.router_ids.get(&(vrf, family));
        if let Some(&id) = id.filter(|it| must_answer || !it.is_unspecified()) {
            self.outbox.send(vrf, &Event::RouterId(id.into()));
        }
    }

    /// A daemon drops an interface whose VRF it does not know, so VRFs come first and go last.
    pub fn follow(&mut self, old: &Topology, new: &Topology) {
        let is_same = |old: &Link, new: &Link| {
            (old.vrf, &old.interface.name) == (new.vrf, &new.interface.name)
        };
        for (index, link) in &old.links {
            let remains = new.links.get(index).is_some_and(|it| is_same(link, it));
            if !remains && self.hears_of(link) {
                remove(link, &mut self.outbox);
            }
        }
        for (&id, vrf) in old.vrfs_not_in(new) {
            self.unregister(id, vrf.table);
            self.outbox.send(id, &Event::VrfDelete(vrf.clone()));
        }
        for (&id, vrf) in new.vrfs_not_in(old) {
            self.outbox.send(id, &Event::VrfAdd(vrf.clone()));
        }
        for (index, link) in &new.links {
            match old.links.get(index).filter(|it| is_same(it, link)) {
                _ if !self.hears_of(link) => {}
                Some(before) => change(before, link, &mut self.outbox),
                None => add(link, &mut self.outbox),
            }
        }
        for (key @ &(vrf, family), id) in &new.router_ids {
            let is_asked = (self.vrfs.get(&vrf)).is_some_and(|it| it.router_ids.contains(&family));
            if is_asked && old.router_ids.get(key) != Some(id) {
                self.outbox.send(vrf, &Event::RouterId((*id).into()));
            }
        }
    }

    fn hears_of(&self, link: &Link) -> bool {
        self.vrfs.get(&link.vrf).is_some_and(|it| it.interfaces)
    }
}

fn add(link: &Link, outbox: &mut Outbox) {
    outbox.send(link.vrf, &Event::InterfaceAdd(link.interface.clone()));
    let addresses = link.addresses.iter().copied().map(Event::AddressAdd);
    let neighbours = neighbour(link).map(Event::NeighbourAddressAdd);
    (addresses.chain(neighbours)).for_each(|event| outbox.send(link.vrf, &event));
}

fn remove(link: &Link, outbox: &mut Outbox) {
    let mut interface = link.interface.clone();
    interface.flags &= !((libc::IFF_UP | libc::IFF_RUNNING) as u64);
    outbox.send(link.vrf, &Event::InterfaceDown(interface.clone()));
    let addresses = link.addresses.iter().copied().map(Event::AddressDelete);
    let neighbours = neighbour(link).map(Event::NeighbourAddressDelete);
    (addresses.chain(neighbours)).for_each(|event| outbox.send(link.vrf, &event));
    interface.status &= !Interface::ACTIVE;
    outbox.send(link.vrf, &Event::InterfaceDelete(interface));
}

fn change(old: &Link, new: &Link, outbox: &mut Outbox) {
    let state = (old.interface != new.interface).then(|| match new.up {
        true => Event::InterfaceUp(new.interface.clone()),
        false => Event::InterfaceDown(new.interface.clone()),
    });
    let differs = old.neighbour != new.neighbour;
    let [gone, come] = [old, new].map(|link| neighbour(link).filter(|_| differs));
    let events = (state.into_iter())
        .chain(only_in(&old.addresses, &new.addresses).map(Event::AddressDelete))
        .chain(only_in(&new.addresses, &old.addresses).map(Event::AddressAdd))
        .chain(gone.map(Event::NeighbourAddressDelete))
        .chain(come.map(Event::NeighbourAddressAdd));
    events.for_each(|event| outbox.send(new.vrf, &event));
}

fn neighbour(link: &Link) -> Option<NeighbourAddress> {
    Some(NeighbourAddress {
        interface: link.interface.index,
        address: IpAddr::from(link.neighbour?.address).into(),
    })
}

fn only_in<T: Copy + PartialEq>(these: &[T], those: &[T]) -> impl Iterator<Item = T> {
    let differ = these != those;
    (these.iter().copied()).filter(move |it| differ && !those.contains(it))
}
