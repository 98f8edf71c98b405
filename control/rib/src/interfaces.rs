//! Interfaces, the VRFs that they are in, and the connected routes that they imply.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};

use holdfast_fpm::{IfIndex, RouteKey, TableId};
use ipnet::IpNet;

use crate::{Announcement, DEFAULT_VRF, Hop, Origin, Rib, Source, Via};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interface {
    pub name: String,
    /// Set up, and running.
    pub up: bool,
    pub is_loopback: bool,
    pub master: Option<IfIndex>,
    /// Set on a VRF device.
    pub vrf_table: Option<TableId>,
    pub addresses: Vec<InterfaceAddress>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InterfaceAddress {
    pub local: IpAddr,
    /// The peer's, on a point-to-point link.
    pub subnet: IpNet,
    pub no_prefix_route: bool,
}

impl Rib {
    /// Takes every transition: Linux forgets the next hops on a link even if it comes straight back.
    ///
    /// A kernel route whose links are all down is dropped. Linux keeps one whose link only lost
    /// its carrier, so the caller reads Linux's routes again when a link comes up.
    pub fn set_interface(&mut self, index: IfIndex, interface: Option<Interface>) {
        let old = match interface {
            Some(interface) => self.interfaces.insert(index, interface),
            None => self.interfaces.remove(&index),
        };
        let new = self.interfaces.get(&index);
        if old.as_ref() == new {
            return;
        }
        let identity = |it: &Interface| (it.name.clone(), it.master, it.vrf_table);
        let renamed = old.as_ref().map(identity) != new.map(identity);
        let is_vrf = old.iter().chain(new).any(|it| it.vrf_table.is_some());
        let (was_up, is_up) = (old.is_some_and(|it| it.up), self.is_up(index));

        match renamed && is_vrf {
            true => self.refresh_all_connected(),
            false => self.refresh_connected(index),
        }
        if renamed {
            self.refresh_all_statics();
        }
        if renamed || was_up != is_up {
            self.bindings.mark_users_of(index);
        }
        if was_up != is_up {
            self.note_link_change(index, is_up);
        }
        if was_up && !is_up {
            self.process();
            self.drop_dead_kernel_routes();
        }
    }

    pub fn interfaces(&self) -> impl Iterator<Item = (IfIndex, &Interface)> {
        self.interfaces.iter().map(|(&index, it)| (index, it))
    }

    pub(crate) fn is_up(&self, index: IfIndex) -> bool {
        self.interfaces.get(&index).is_some_and(|it| it.up)
    }

    pub fn interface_named(&self, name: &str) -> Option<IfIndex> {
        let mut all = self.interfaces();
        all.find_map(|(index, it)| (it.name == name).then_some(index))
    }

    /// The VRFs that have a table, the default one first.
    pub fn vrfs(&self) -> Vec<(String, TableId)> {
        let devices = self.interfaces.values().filter(|it| it.vrf_table.is_some());
        let names: BTreeSet<_> = devices
            .map(|it| &it.name)
            .chain(self.config.vrfs.keys())
            .collect();
        let others = names
            .into_iter()
            .map(String::as_str)
            .filter(|&name| name != DEFAULT_VRF);
        let names = std::iter::once(DEFAULT_VRF).chain(others);
        names
            .filter_map(|name| Some((name.to_owned(), self.vrf_table(name)?)))
            .collect()
    }

    pub fn vrf_table(&self, name: &str) -> Option<TableId> {
        if name == DEFAULT_VRF {
            return Some(TableId::MAIN);
        }
        let device = self.interfaces.values().find(|it| it.name == name);
        let configured = || self.config.vrfs.get(name)?.table;
        device.and_then(|it| it.vrf_table).or_else(configured)
    }

    /// The table of the interface's VRF.
    pub fn table_of(&self, index: IfIndex) -> TableId {
        let of_vrf = |interface: &Interface| {
            let of_master = || self.interfaces.get(&interface.master?)?.vrf_table;
            let configured = || {
                let vrf = self.config.interface_vrfs.get(&interface.name)?;
                self.config.vrfs.get(vrf)?.table
            };
            interface.vrf_table.or_else(of_master).or_else(configured)
        };
        let table = self.interfaces.get(&index).and_then(of_vrf);
        table.unwrap_or(TableId::MAIN)
    }

    /// The configured one, or else the VRF's highest address, on a loopback if any has one.
    pub fn router_id(&self, vrf: &str) -> Option<Ipv4Addr> {
        let table = self.vrf_table(vrf);
        let members = self
            .interfaces()
            .filter(|&(index, _)| Some(self.table_of(index)) == table);
        let addresses = members.flat_map(|(_, interface)| {
            let is_stable = interface.is_loopback || interface.vrf_table.is_some();
            interface
                .addresses
                .iter()
                .filter_map(move |it| match it.local {
                    IpAddr::V4(address) if !address.is_loopback() => Some((is_stable, address)),
                    _ => None,
                })
        });
        let configured = self.config.vrfs.get(vrf).and_then(|it| it.router_id);
        configured.or(addresses.max().map(|(_, address)| address))
    }

    pub(crate) fn refresh_all_connected(&mut self) {
        let known = self.interfaces.keys().chain(self.connected.keys());
        for index in known.copied().collect::<BTreeSet<_>>() {
            self.refresh_connected(index);
        }
    }

    fn refresh_connected(&mut self, index: IfIndex) {
        let table = self.table_of(index);
        let interface = self.interfaces.get(&index).filter(|it| it.up);
        let wanted: BTreeSet<_> = (interface.iter().flat_map(|it| &it.addresses))
            .filter(|it| !it.no_prefix_route && !it.local.is_loopback())
            .map(|it| RouteKey::new(table, it.subnet))
            .collect();
        let origin = Origin {
            source: Source::Connected,
            instance: index.0,
        };
        let old = self.connected.remove(&index).unwrap_or_default();
        for &key in old.difference(&wanted) {
            self.withdraw(key.into(), origin);
        }
        for &key in wanted.difference(&old) {
            let hop = Hop {
                interface: Some(index),
                table,
                ..Hop::default()
            };
            let route = Announcement::new(key, origin.source, Via::Hops(vec![hop]));
            self.announce(Announcement { origin, ..route });
        }
        if !wanted.is_empty() {
            self.connected.insert(index, wanted);
        }
    }

    /// Linux deletes IPv4 routes with their link, and says nothing.
    fn drop_dead_kernel_routes(&mut self) {
        let bindings = self.bindings.all.iter();
        let dead = bindings.filter(|(_, it)| {
            it.request.source == Some(Source::Kernel) && !it.resolution.is_active()
        });
        let dead: Vec<_> = dead.flat_map(|(key, _)| self.routes_of(key)).collect();
        for (prefix, origin) in dead {
            self.withdraw(prefix, origin);
        }
    }
}
