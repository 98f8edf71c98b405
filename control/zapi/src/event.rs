//! What a server sends.

use holdfast_fpm::IfIndex;
use ipnet::IpNet;

use crate::{
    Capabilities, Cause, Chunk, Command, Dialect, GroupNotice, Interface, InterfaceAddress,
    LabelChunk, NeighbourAddress, NexthopUpdate, Owner, Route, RouteNotice, RuleNotice, Vrf, VrfId,
    command::Opcode,
    payload::interface::name_len,
    payload::quagga::{self, Layout},
    wire::{Reader, Writer},
};

/// A message to a daemon. Its VRF is the [`Frame`](crate::Frame)'s.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    Capabilities(Capabilities),
    VrfAdd(Vrf),
    VrfDelete(Vrf),
    InterfaceAdd(Interface),
    InterfaceDelete(Interface),
    InterfaceUp(Interface),
    InterfaceDown(Interface),
    /// Sent in the old VRF. FRR 8.4 only: 10.3 takes a delete and an add.
    InterfaceMoved {
        name: String,
        to: VrfId,
    },
    /// Traffic-engineering parameters, undecoded.
    LinkParameters {
        interface: IfIndex,
        parameters: Vec<u8>,
    },
    AddressAdd(InterfaceAddress),
    AddressDelete(InterfaceAddress),
    NeighbourAddressAdd(NeighbourAddress),
    NeighbourAddressDelete(NeighbourAddress),
    RouterId(IpNet),
    /// A redistributed route, which replaces any earlier one for its prefix.
    RouteAdd(Route),
    RouteDelete(Route),
    NexthopUpdate(NexthopUpdate),
    RouteNotice(RouteNotice),
    GroupNotice(GroupNotice),
    RuleNotice(RuleNotice),
    LabelManagerConnected {
        owner: Owner,
        refused: bool,
    },
    /// `None` when the request cannot be met.
    LabelChunk {
        owner: Owner,
        chunk: Option<LabelChunk>,
    },
    TableManagerConnected {
        refused: bool,
    },
    TableChunk(Option<Chunk>),
    /// Another client has gone.
    ClientClosed {
        owner: Owner,
        session: u32,
    },
    Unknown {
        command: u16,
        body: Vec<u8>,
    },
}

impl Event {
    /// `None` for a command that only clients send.
    pub(crate) fn read(command: Command, r: &mut Reader<'_>) -> Result<Option<Self>, Cause> {
        use Command as C;
        let frr = r.dialect != Dialect::Quagga;
        Ok(Some(match command {
            C::Capabilities => Self::Capabilities(r.get()?),
            C::VrfAdd => Self::VrfAdd(r.get()?),
            C::VrfDelete => Self::VrfDelete(r.get()?),
            C::InterfaceAdd => Self::InterfaceAdd(r.get()?),
            C::InterfaceDelete => Self::InterfaceDelete(r.get()?),
            C::InterfaceUp => Self::InterfaceUp(r.get()?),
            C::InterfaceDown => Self::InterfaceDown(r.get()?),
            C::InterfaceVrfUpdate => Self::InterfaceMoved {
                name: r.name(name_len(r.dialect))?,
                to: r.get()?,
            },
            C::LinkParameters => Self::LinkParameters {
                interface: r.get()?,
                parameters: r.remainder(),
            },
            C::AddressAdd => Self::AddressAdd(r.get()?),
            C::AddressDelete => Self::AddressDelete(r.get()?),
            C::NeighbourAddressAdd => Self::NeighbourAddressAdd(r.get()?),
            C::NeighbourAddressDelete => Self::NeighbourAddressDelete(r.get()?),
            C::RouterIdUpdate => Self::RouterId(r.get()?),
            C::RedistributedRouteAdd => Self::RouteAdd(r.get()?),
            C::RedistributedRouteDelete => Self::RouteDelete(r.get()?),
            C::RouteAdd | C::Ipv6RouteAdd if !frr => {
                Self::RouteAdd(quagga::read_route(r, command, Layout::Event)?)
            }
            C::RouteDelete | C::Ipv6RouteDelete if !frr => {
                Self::RouteDelete(quagga::read_route(r, command, Layout::Event)?)
            }
            C::NexthopUpdate => Self::NexthopUpdate(r.get()?),
            C::RouteNotice => Self::RouteNotice(r.get()?),
            C::GroupNotice => Self::GroupNotice(r.get()?),
            C::RuleNotice => Self::RuleNotice(r.get()?),
            C::LabelManagerConnect => Self::LabelManagerConnected {
                owner: r.get()?,
                refused: r.get()?,
            },
            C::GetLabelChunk => Self::LabelChunk {
                owner: r.get()?,
                chunk: r.get_if(!r.rest.is_empty())?,
            },
            C::TableManagerConnect => Self::TableManagerConnected { refused: r.get()? },
            C::GetTableChunk => Self::TableChunk(r.get_if(!r.rest.is_empty())?),
            C::ClientClosed => Self::ClientClosed {
                owner: r.get()?,
                session: r.get()?,
            },
            _ => return Ok(None),
        }))
    }

    pub(crate) fn write(&self, w: &mut Writer<'_>) -> Opcode {
        use Command as C;
        let (frr, name_len) = (w.dialect != Dialect::Quagga, name_len(w.dialect));
        let (command, _) = match self {
            Self::Capabilities(capabilities) => (C::Capabilities, w.put(capabilities)),
            Self::VrfAdd(vrf) => (C::VrfAdd, w.put(vrf)),
            Self::VrfDelete(vrf) => (C::VrfDelete, w.put(vrf)),
            Self::InterfaceAdd(interface) => (C::InterfaceAdd, w.put(interface)),
            Self::InterfaceDelete(interface) => (C::InterfaceDelete, w.put(interface)),
            Self::InterfaceUp(interface) => (C::InterfaceUp, w.put(interface)),
            Self::InterfaceDown(interface) => (C::InterfaceDown, w.put(interface)),
            Self::InterfaceMoved { name, to } => {
                (C::InterfaceVrfUpdate, w.name(name, name_len).put(to))
            }
            Self::LinkParameters {
                interface,
                parameters,
            } => (C::LinkParameters, w.put(interface).bytes(parameters)),
            Self::AddressAdd(address) => (C::AddressAdd, w.put(address)),
            Self::AddressDelete(address) => (C::AddressDelete, w.put(address)),
            Self::NeighbourAddressAdd(address) => (C::NeighbourAddressAdd, w.put(address)),
            Self::NeighbourAddressDelete(address) => (C::NeighbourAddressDelete, w.put(address)),
            Self::RouterId(id) => (C::RouterIdUpdate, w.put(id)),
            Self::RouteAdd(route) if frr => (C::RedistributedRouteAdd, w.put(route)),
            Self::RouteDelete(route) if frr => (C::RedistributedRouteDelete, w.put(route)),
            Self::RouteAdd(route) => (quagga::write_route(w, route, true, Layout::Event), w),
            Self::RouteDelete(route) => (quagga::write_route(w, route, false, Layout::Event), w),
            Self::NexthopUpdate(update) => (C::NexthopUpdate, w.put(update)),
            Self::RouteNotice(notice) => (C::RouteNotice, w.put(notice)),
            Self::GroupNotice(notice) => (C::GroupNotice, w.put(notice)),
            Self::RuleNotice(notice) => (C::RuleNotice, w.put(notice)),
            Self::LabelManagerConnected { owner, refused } => {
                (C::LabelManagerConnect, w.put(owner).put(refused))
            }
            Self::LabelChunk { owner, chunk } => (C::GetLabelChunk, w.put(owner).put_some(chunk)),
            Self::TableManagerConnected { refused } => (C::TableManagerConnect, w.put(refused)),
            Self::TableChunk(chunk) => (C::GetTableChunk, w.put_some(chunk)),
            Self::ClientClosed { owner, session } => (C::ClientClosed, w.put(owner).put(session)),
            Self::Unknown { command, body } => {
                w.bytes(body);
                return Opcode::Raw(*command);
            }
        };
        command.into()
    }
}
