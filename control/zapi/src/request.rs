//! What a client sends.

use crate::{
    Advertisements, Afi, Cause, Chunk, Command, Dialect, GracefulRestart, Group, Hello,
    LabelChunkRequest, LabelPaths, Owner, Route, Rule, Tracked, VrfLabel,
    command::Opcode,
    payload::quagga::{self, Layout},
    wire::{Reader, Wire, Writer, record},
};

/// A message from a daemon. Its VRF is the [`Frame`](crate::Frame)'s.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Request {
    Hello(Hello),
    GracefulRestart(GracefulRestart),
    /// FRR 10.3 has no such message.
    VrfUnregister,
    InterfacesSubscribe,
    InterfacesUnsubscribe,
    RouterIdSubscribe(Afi),
    RouterIdUnsubscribe(Afi),
    /// Also replaces.
    RouteAdd(Route),
    RouteDelete(Route),
    /// Turns route notices on or off.
    RouteNotices(bool),
    RedistributeAdd(Redistribution),
    RedistributeDelete(Redistribution),
    RedistributeDefaultAdd(Afi),
    RedistributeDefaultDelete(Afi),
    NexthopRegister(Vec<Tracked>),
    NexthopUnregister(Vec<Tracked>),
    GroupAdd(Group),
    GroupDelete(Group),
    LabelManagerConnect(Owner),
    /// Gets the same reply, for which the client does not block.
    LabelManagerConnectAsync(Owner),
    GetLabelChunk(LabelChunkRequest),
    ReleaseLabelChunk {
        owner: Owner,
        labels: Chunk,
    },
    LabelsAdd(LabelPaths),
    LabelsDelete(LabelPaths),
    LabelsReplace(LabelPaths),
    VrfLabel(VrfLabel),
    TableManagerConnect(Owner),
    GetTableChunk {
        size: u32,
    },
    ReleaseTableChunk(Chunk),
    RuleAdd(Vec<Rule>),
    RuleDelete(Vec<Rule>),
    AdvertisementsEnable(Advertisements),
    AdvertisementsDisable(Advertisements),
    /// Sent whether or not its feature (BFD, EVPN, messages between daemons) is in use, and
    /// needs no reply.
    Unneeded {
        command: Command,
        body: Vec<u8>,
    },
    /// Can be skipped: the frame has told its length.
    Unknown {
        command: u16,
        body: Vec<u8>,
    },
}

record! {
    /// The routes that a daemon wants to hear of.
    #[derive(Copy, Hash)]
    Redistribution {
        afi: Afi where Frr8 | Frr10,
        source: Owner,
    }
}

impl Request {
    /// `None` for a command that only servers send.
    pub(crate) fn read(command: Command, r: &mut Reader<'_>) -> Result<Option<Self>, Cause> {
        use Command as C;
        let frr = r.dialect != Dialect::Quagga;
        let afi = |r: &mut Reader<'_>| r.get_if(frr).map(|afi| afi.unwrap_or(Afi::Any));
        let wide_afi = |r: &mut Reader<'_>| Afi::from_code(r.get_if::<u16>(frr)?.unwrap_or(0));
        let route = |r: &mut Reader<'_>| match frr {
            true => r.get(),
            false => quagga::read_route(r, command, Layout::Request),
        };
        let tracked = |r: &mut Reader<'_>| {
            std::iter::from_fn(|| (!r.rest.is_empty()).then(|| r.get())).collect::<Result<_, _>>()
        };
        let rules = |r: &mut Reader<'_>| r.get::<u32>().and_then(|count| r.list(count));
        Ok(Some(match command {
            C::Hello => Self::Hello(r.get()?),
            C::ClientCapabilities => Self::GracefulRestart(r.get()?),
            C::VrfUnregister => Self::VrfUnregister,
            C::InterfaceAdd => Self::InterfacesSubscribe,
            C::InterfaceDelete => Self::InterfacesUnsubscribe,
            C::RouterIdAdd => Self::RouterIdSubscribe(wide_afi(r)?),
            C::RouterIdDelete => Self::RouterIdUnsubscribe(wide_afi(r)?),
            C::RouteAdd | C::Ipv6RouteAdd => Self::RouteAdd(route(r)?),
            C::RouteDelete | C::Ipv6RouteDelete => Self::RouteDelete(route(r)?),
            C::RouteNoticeRequest => Self::RouteNotices(r.get()?),
            C::RedistributeAdd => Self::RedistributeAdd(r.get()?),
            C::RedistributeDelete => Self::RedistributeDelete(r.get()?),
            C::RedistributeDefaultAdd => Self::RedistributeDefaultAdd(afi(r)?),
            C::RedistributeDefaultDelete => Self::RedistributeDefaultDelete(afi(r)?),
            C::NexthopRegister => Self::NexthopRegister(tracked(r)?),
            C::NexthopUnregister => Self::NexthopUnregister(tracked(r)?),
            C::GroupAdd => Self::GroupAdd(Group::read(r, true)?),
            C::GroupDelete => Self::GroupDelete(Group::read(r, false)?),
            C::LabelManagerConnect => Self::LabelManagerConnect(r.get()?),
            C::LabelManagerConnectAsync => Self::LabelManagerConnectAsync(r.get()?),
            C::GetLabelChunk => Self::GetLabelChunk(r.get()?),
            C::ReleaseLabelChunk => Self::ReleaseLabelChunk {
                owner: r.get()?,
                labels: r.get()?,
            },
            C::LabelsAdd => Self::LabelsAdd(r.get()?),
            C::LabelsDelete => Self::LabelsDelete(r.get()?),
            C::LabelsReplace => Self::LabelsReplace(r.get()?),
            C::VrfLabel => Self::VrfLabel(r.get()?),
            C::TableManagerConnect => Self::TableManagerConnect(r.get()?),
            C::GetTableChunk => Self::GetTableChunk { size: r.get()? },
            C::ReleaseTableChunk => Self::ReleaseTableChunk(r.get()?),
            C::RuleAdd => Self::RuleAdd(rules(r)?),
            C::RuleDelete => Self::RuleDelete(rules(r)?),
            C::AdvertisementsEnable => Self::AdvertisementsEnable(r.get()?),
            C::AdvertisementsDisable => Self::AdvertisementsDisable(r.get()?),
            C::BfdClientRegister
            | C::BfdClientDeregister
            | C::DuplicateAddressDetection
            | C::OpaqueRegister
            | C::OpaqueUnregister => Self::Unneeded {
                command,
                body: r.remainder(),
            },
            _ => return Ok(None),
        }))
    }

    pub(crate) fn write(&self, w: &mut Writer<'_>) -> Opcode {
        use Command as C;
        let frr = w.dialect != Dialect::Quagga;
        let afi = |afi: &Afi| frr.then_some(*afi);
        let wide_afi = |afi: &Afi| frr.then_some(*afi as u16);
        let (command, _) = match self {
            Self::Hello(hello) => (C::Hello, w.put(hello)),
            Self::GracefulRestart(capability) => (C::ClientCapabilities, w.put(capability)),
            Self::VrfUnregister => (C::VrfUnregister, w),
            Self::InterfacesSubscribe => (C::InterfaceAdd, w),
            Self::InterfacesUnsubscribe => (C::InterfaceDelete, w),
            Self::RouterIdSubscribe(it) => (C::RouterIdAdd, w.put_some(&wide_afi(it))),
            Self::RouterIdUnsubscribe(it) => (C::RouterIdDelete, w.put_some(&wide_afi(it))),
            Self::RouteAdd(route) if frr => (C::RouteAdd, w.put(route)),
            Self::RouteDelete(route) if frr => (C::RouteDelete, w.put(route)),
            Self::RouteAdd(route) => (quagga::write_route(w, route, true, Layout::Request), w),
            Self::RouteDelete(route) => (quagga::write_route(w, route, false, Layout::Request), w),
            Self::RouteNotices(wanted) => (C::RouteNoticeRequest, w.put(wanted)),
            Self::RedistributeAdd(routes) => (C::RedistributeAdd, w.put(routes)),
            Self::RedistributeDelete(routes) => (C::RedistributeDelete, w.put(routes)),
            Self::RedistributeDefaultAdd(it) => (C::RedistributeDefaultAdd, w.put_some(&afi(it))),
            Self::RedistributeDefaultDelete(it) => {
                (C::RedistributeDefaultDelete, w.put_some(&afi(it)))
            }
            Self::NexthopRegister(tracked) => (C::NexthopRegister, w.list(tracked)),
            Self::NexthopUnregister(tracked) => (C::NexthopUnregister, w.list(tracked)),
            Self::GroupAdd(group) => (C::GroupAdd, w.group(group).group_paths(group)),
            Self::GroupDelete(group) => (C::GroupDelete, w.group(group)),
            Self::LabelManagerConnect(owner) => (C::LabelManagerConnect, w.put(owner)),
            Self::LabelManagerConnectAsync(owner) => (C::LabelManagerConnectAsync, w.put(owner)),
            Self::GetLabelChunk(request) => (C::GetLabelChunk, w.put(request)),
            Self::ReleaseLabelChunk { owner, labels } => {
                (C::ReleaseLabelChunk, w.put(owner).put(labels))
            }
            Self::LabelsAdd(paths) => (C::LabelsAdd, w.put(paths)),
            Self::LabelsDelete(paths) => (C::LabelsDelete, w.put(paths)),
            Self::LabelsReplace(paths) => (C::LabelsReplace, w.put(paths)),
            Self::VrfLabel(label) => (C::VrfLabel, w.put(label)),
            Self::TableManagerConnect(owner) => (C::TableManagerConnect, w.put(owner)),
            Self::GetTableChunk { size } => (C::GetTableChunk, w.put(size)),
            Self::ReleaseTableChunk(tables) => (C::ReleaseTableChunk, w.put(tables)),
            Self::RuleAdd(rules) => (C::RuleAdd, w.put(&(rules.len() as u32)).list(rules)),
            Self::RuleDelete(rules) => (C::RuleDelete, w.put(&(rules.len() as u32)).list(rules)),
            Self::AdvertisementsEnable(on) => (C::AdvertisementsEnable, w.put(on)),
            Self::AdvertisementsDisable(on) => (C::AdvertisementsDisable, w.put(on)),
            Self::Unneeded { command, body } => (*command, w.bytes(body)),
            Self::Unknown { command, body } => {
                w.bytes(body);
                return Opcode::Raw(*command);
            }
        };
        command.into()
    }
}
