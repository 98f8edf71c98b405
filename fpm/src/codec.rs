//! Whole frames to messages and back.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::netlink::{MESSAGE_HEADER_LEN, take_record};
use crate::{
    DecodeError, EncodeError, Frame, Nexthop, NexthopId, Offload, Protocol, Route, RouteKey,
    Target, nexthop, protobuf, route,
};
use crate::{Label, LabelRoute, PolicyRule, label, rule};

const NLMSG_DONE: u16 = 3;
const RTM_NEWROUTE: u16 = 24;
const RTM_DELROUTE: u16 = 25;
const RTM_NEWRULE: u16 = 32;
const RTM_DELRULE: u16 = 33;
const RTM_NEWNEXTHOP: u16 = 104;
const RTM_DELNEXTHOP: u16 = 105;

const REQUEST: u16 = 0x001;
const REQUEST_CREATE_EXCLUSIVE: u16 = 0x601;
const REQUEST_CREATE_REPLACE: u16 = 0x501;

/// One change to a forwarding table.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Message {
    NewRoute(Route),
    /// The legacy module of FRR 10 sends table 0 here, whatever the route's table was.
    DeleteRoute(RouteKey),
    NewNexthop(Nexthop),
    DeleteNexthop(NexthopId),
    /// The sender's whole table has now been sent on this connection. It is a lone `NLMSG_DONE`,
    /// which zebra never sends, and which a server that does not know it skips.
    EndOfCopy,
    NewLabelRoute(LabelRoute),
    DeleteLabelRoute(Label),
    NewRule(PolicyRule),
    DeleteRule(PolicyRule),
}

/// What a stream cannot say about itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Dialect {
    pub inline_weights: InlineWeights,
    pub timer_unit: TimerUnit,
    /// The stream is a server's replies, in which a route may have an empty list of paths.
    pub replies: bool,
}

/// How `rtnh_hops` holds the weight of an inline path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum InlineWeights {
    /// The weight less one, as Linux and `dplane_fpm_nl` have it.
    #[default]
    Linux,
    /// The weight itself, with 0 for none, as zebra's `fpm:netlink` module has it.
    Legacy,
}

impl InlineWeights {
    pub(crate) fn decode(self, hops: u8) -> u16 {
        match self {
            Self::Linux => u16::from(hops) + 1,
            Self::Legacy => hops.max(1).into(),
        }
    }

    pub(crate) fn encode(self, weight: u16) -> Result<u8, EncodeError> {
        let hops = match (weight, self) {
            (0, _) => None,
            (_, Self::Linux) => u8::try_from(weight - 1).ok(),
            (_, Self::Legacy) => u8::try_from(weight).ok(),
        };
        hops.ok_or(EncodeError::Weight(weight))
    }
}

/// The unit of a resilient group's timers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum TimerUnit {
    /// Hundredths of a second, as Linux reads them.
    #[default]
    Linux,
    /// Thousandths of a second, as FRR writes them.
    Frr,
}

impl TimerUnit {
    fn milliseconds(self) -> u64 {
        match self {
            Self::Linux => 10,
            Self::Frr => 1,
        }
    }

    pub(crate) fn decode(self, count: u32) -> Duration {
        Duration::from_millis(u64::from(count) * self.milliseconds())
    }

    pub(crate) fn encode(self, timer: Duration) -> Result<u32, EncodeError> {
        u32::try_from(timer.as_millis() / u128::from(self.milliseconds()))
            .map_err(|_| EncodeError::Invalid("a timer is too long for its 32-bit field"))
    }
}

/// What a frame held that the decoder does not know.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Skipped {
    pub messages: u32,
    pub attributes: u32,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Decoder {
    dialect: Dialect,
}

impl Decoder {
    pub fn new(dialect: Dialect) -> Self {
        Self { dialect }
    }

    /// Appends all of the frame's messages to `messages`, or none if the frame is damaged.
    ///
    /// In netlink, a route that names a next-hop id, or a delete, allocates nothing.
    pub fn frame(&self, frame: Frame, messages: &mut Vec<Message>) -> Result<Skipped, DecodeError> {
        if frame.kind != Frame::NETLINK {
            return Self::other_frame(frame, messages);
        }
        let before = messages.len();
        self.payload(frame.payload, messages)
            .inspect_err(|_| messages.truncate(before))
    }

    #[cold]
    fn other_frame(frame: Frame, messages: &mut Vec<Message>) -> Result<Skipped, DecodeError> {
        if frame.kind != Frame::PROTOBUF {
            return Err(DecodeError::FrameType(frame.kind));
        }
        let message = protobuf::decode(frame.payload)?;
        let skipped = Skipped {
            messages: message.is_none().into(),
            attributes: 0,
        };
        messages.extend(message);
        Ok(skipped)
    }

    fn payload(&self, mut rest: &[u8], out: &mut Vec<Message>) -> Result<Skipped, DecodeError> {
        let mut skipped = Skipped::default();
        while !rest.is_empty() {
            let (header, body) =
                take_record::<MESSAGE_HEADER_LEN>(&mut rest, "a netlink message", |header| {
                    u32::from_ne_bytes([header[0], header[1], header[2], header[3]]) as usize
                })?;
            let message = match u16::from_ne_bytes([header[4], header[5]]) {
                kind @ (RTM_NEWROUTE | RTM_DELROUTE) if body.first() == Some(&label::AF_MPLS) => {
                    let delete = kind == RTM_DELROUTE;
                    Some(label::decode(body, delete, self.dialect, &mut skipped)?)
                }
                kind @ (RTM_NEWROUTE | RTM_DELROUTE) => {
                    route::decode(body, kind == RTM_DELROUTE, self.dialect, &mut skipped)?
                }
                kind @ (RTM_NEWNEXTHOP | RTM_DELNEXTHOP) => {
                    let delete = kind == RTM_DELNEXTHOP;
                    Some(nexthop::decode(body, delete, self.dialect, &mut skipped)?)
                }
                RTM_NEWRULE => rule::decode(body, &mut skipped)?.map(Message::NewRule),
                RTM_DELRULE => rule::decode(body, &mut skipped)?.map(Message::DeleteRule),
                NLMSG_DONE => Some(Message::EndOfCopy),
                _ => None,
            };
            match message {
                Some(message) => out.push(message),
                None => skipped.messages += 1,
            }
        }
        Ok(skipped)
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Encoder {
    dialect: Dialect,
}

impl Encoder {
    pub fn new(dialect: Dialect) -> Self {
        Self { dialect }
    }

    /// Appends one frame that holds all of `messages`, or nothing on an error.
    pub fn frame(&self, messages: &[Message], stream: &mut Vec<u8>) -> Result<(), EncodeError> {
        let mut payload = Vec::with_capacity(128);
        for message in messages {
            self.netlink(message, &mut payload)?;
        }
        let (kind, payload) = (Frame::NETLINK, payload.as_slice());
        Frame { kind, payload }.write(stream)
    }

    /// Appends one protobuf frame, or nothing on an error.
    ///
    /// What would change forwarding and has no field is an error. `onlink`, the preferred source
    /// and the offload flags are left out.
    pub fn protobuf_frame(message: &Message, stream: &mut Vec<u8>) -> Result<(), EncodeError> {
        let (kind, payload) = (Frame::PROTOBUF, &protobuf::encode(message)?);
        Frame { kind, payload }.write(stream)
    }

    /// Appends the frame with which a server tells zebra what became of a route.
    pub fn offload_reply(
        key: RouteKey,
        protocol: Protocol,
        offload: Offload,
        stream: &mut Vec<u8>,
    ) -> Result<(), EncodeError> {
        let mut route = Route::new(key, Target::Paths(Vec::new()));
        (route.protocol, route.offload) = (protocol, Some(offload));
        let encoder = Self::new(Dialect {
            replies: true,
            ..Dialect::default()
        });
        let mut payload = Vec::with_capacity(64);
        encoder.netlink(&Message::NewRoute(route), &mut payload)?;
        payload[6..8].copy_from_slice(&REQUEST.to_ne_bytes());
        let (kind, payload) = (Frame::NETLINK, payload.as_slice());
        Frame { kind, payload }.write(stream)
    }

    /// Appends one bare netlink request, as Linux takes it, or nothing on an error.
    pub fn netlink(&self, message: &Message, out: &mut Vec<u8>) -> Result<(), EncodeError> {
        let (kind, flags) = match message {
            Message::NewRoute(_) | Message::NewLabelRoute(_) => {
                (RTM_NEWROUTE, REQUEST_CREATE_REPLACE)
            }
            Message::DeleteRoute(_) | Message::DeleteLabelRoute(_) => (RTM_DELROUTE, REQUEST),
            Message::NewRule(_) => (RTM_NEWRULE, REQUEST_CREATE_EXCLUSIVE),
            Message::DeleteRule(_) => (RTM_DELRULE, REQUEST),
            Message::NewNexthop(_) => (RTM_NEWNEXTHOP, REQUEST_CREATE_REPLACE),
            Message::DeleteNexthop(_) => (RTM_DELNEXTHOP, REQUEST),
            Message::EndOfCopy => (NLMSG_DONE, 0),
        };
        let start = out.len();
        out.extend([0; 4]);
        out.extend(kind.to_ne_bytes());
        out.extend(flags.to_ne_bytes());
        out.resize(start + MESSAGE_HEADER_LEN, 0);
        match message {
            Message::NewRoute(new) => route::encode(out, new, self.dialect),
            Message::DeleteRoute(key) => route::encode_delete(out, key),
            Message::NewNexthop(new) => nexthop::encode(out, new, self.dialect),
            Message::DeleteNexthop(id) => nexthop::encode_delete(out, *id),
            Message::NewLabelRoute(new) => label::encode(out, new, self.dialect),
            Message::DeleteLabelRoute(old) => label::encode_key(out, *old, Protocol(0)),
            Message::NewRule(it) | Message::DeleteRule(it) => rule::encode(out, it),
            Message::EndOfCopy => {
                // The error code that ends one of Linux's dumps.
                out.extend(0_i32.to_ne_bytes());
                Ok(())
            }
        }
        .inspect_err(|_| out.truncate(start))?;
        let length = (out.len() - start) as u32;
        out[start..start + 4].copy_from_slice(&length.to_ne_bytes());
        Ok(())
    }
}
