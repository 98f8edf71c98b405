//! A next hop joined with what Linux knows of its interface and its neighbour.
//!
//! This is the only place that decides what a next hop does. Workers, hardware agents and
//! `rte_flow` all get their answer from an [`Adjacency`].

use std::net::{IpAddr, Ipv6Addr};

use foldhash::HashMap;
use holdfast_fpm::{Discard, IfIndex, TableId};

use crate::{Attachment, EncapAction, Interfaces, Lower, Neighbour, NeighbourKey, NextHop, Outlet};

/// What becomes of a packet after the adjacency's [`EncapAction`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, strum::FromRepr)]
#[repr(u8)]
pub enum NextStep {
    #[default]
    NoRoute,
    /// Send it to the gateway, whose MAC is known.
    Output,
    /// The destination is on the link: find its MAC among the hosts, and send it.
    Attached,
    /// The gateway's MAC is unknown, or the interface is on no port.
    SlowPath,
    /// Look it up again, in the adjacency's table.
    Lookup,
    Local,
    Blackhole,
    Unreachable,
    Prohibit,
    LinkDown,
    UnsupportedEncap,
}

impl NextStep {
    /// Whether the packet leaves by an interface.
    #[inline]
    pub fn leads_out(self) -> bool {
        matches!(self, Self::Output | Self::Attached | Self::SlowPath)
    }
}

/// Whether a member keeps its buckets. One whose neighbour is merely unknown does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Health {
    #[default]
    Up,
    LinkDown,
    NoInterface,
    NeighbourFailed,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Adjacency {
    pub step: NextStep,
    pub encap: Option<EncapAction>,
    pub health: Health,
    /// For [`NextStep::Lookup`].
    pub table: Option<TableId>,
    /// The one that the next hop names, which may be gone.
    pub interface: Option<IfIndex>,
    pub gateway: Option<IpAddr>,
    pub attachment: Option<Attachment>,
    pub mtu: u32,
    pub source_mac: [u8; 6],
    /// The gateway's, if it is known and on a port.
    pub destination_mac: Option<[u8; 6]>,
    /// For [`EncapAction::Srv6Encapsulate`].
    pub tunnel_source: Option<Ipv6Addr>,
}

/// All that an adjacency depends on, besides its next hop.
#[derive(Default)]
pub(crate) struct Topology {
    pub interfaces: Interfaces,
    pub neighbours: HashMap<NeighbourKey, Neighbour>,
    pub tunnel_source: Option<Ipv6Addr>,
}

impl Topology {
    /// The MAC of a neighbour that workers can send to.
    pub fn host(&self, key: NeighbourKey) -> Option<[u8; 6]> {
        self.interfaces.active_attachment(key.interface)?;
        match self.neighbours.get(&key)? {
            Neighbour::Known(mac) => Some(*mac),
            Neighbour::Failed => None,
        }
    }

    pub fn resolve(&self, next_hop: &NextHop) -> Adjacency {
        let only = |step| Adjacency {
            step,
            ..Adjacency::default()
        };
        let mut adjacency = match next_hop {
            NextHop::Local => only(NextStep::Local),
            NextHop::Discard(Discard::Blackhole) => only(NextStep::Blackhole),
            NextHop::Discard(Discard::Unreachable) => only(NextStep::Unreachable),
            NextHop::Discard(Discard::Prohibit) => only(NextStep::Prohibit),
            NextHop::Path(path) => match Outlet::of(path) {
                Outlet::Interface(index, gateway) => self.out_of(index, gateway),
                Outlet::Table(table) => Adjacency {
                    table: Some(table),
                    ..only(NextStep::Lookup)
                },
            },
        };
        match next_hop.encap_action() {
            Ok(encap) => adjacency.encap = encap,
            Err(_) => (adjacency.step, adjacency.table) = (NextStep::UnsupportedEncap, None),
        }
        if let Some(EncapAction::Srv6Encapsulate { .. }) = adjacency.encap {
            adjacency.tunnel_source = self.tunnel_source;
        }
        adjacency
    }

    fn out_of(&self, index: IfIndex, gateway: Option<IpAddr>) -> Adjacency {
        let gateway = gateway.map(|address| NeighbourKey::new(index, address));
        let mut adjacency = Adjacency {
            step: NextStep::LinkDown,
            health: Health::NoInterface,
            interface: Some(index),
            gateway: gateway.map(|key| key.address),
            attachment: self.interfaces.attachment(index),
            destination_mac: gateway.and_then(|key| self.host(key)),
            ..Adjacency::default()
        };
        let Some(interface) = self.interfaces.get(index) else {
            return adjacency;
        };
        (adjacency.mtu, adjacency.source_mac) = (interface.mtu, interface.mac);
        adjacency.health = match gateway.and_then(|key| self.neighbours.get(&key)) {
            _ if !interface.up => Health::LinkDown,
            Some(Neighbour::Failed) => Health::NeighbourFailed,
            _ => Health::Up,
        };
        adjacency.step = match (adjacency.attachment, gateway, adjacency.destination_mac) {
            _ if !interface.up => NextStep::LinkDown,
            _ if interface.lower == Lower::Vrf => NextStep::Lookup,
            (Some(_), None, _) => NextStep::Attached,
            (Some(_), _, Some(_)) => NextStep::Output,
            _ => NextStep::SlowPath,
        };
        adjacency.table = (adjacency.step == NextStep::Lookup).then_some(interface.table);
        adjacency
    }
}
