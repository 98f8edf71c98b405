//! Interfaces, and the VRFs that they are in.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};

use holdfast_fpm::{IfIndex, TableId};
use ipnet::IpNet;

use super::RibState;
use crate::DEFAULT_VRF;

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
    /// It has no connected route, as it is `noprefixroute` or a loopback address.
    pub no_prefix_route: bool,
}

impl RibState {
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
}
