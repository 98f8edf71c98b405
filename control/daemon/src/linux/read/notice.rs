//! What Linux says about a route or a next-hop object, and whose they are.

use holdfast_fpm::{
    DecodeError, Decoder, Frame, Message, Nexthop, Protocol, Route, TableId, Target,
};
use libc::{BPF_ABS, BPF_B, BPF_H, BPF_JEQ, BPF_JGE, BPF_JGT, BPF_JMP, BPF_LD, BPF_RET, BPF_W};
use netlink_packet_core::{NLM_F_APPEND, NLM_F_MULTIPART, NLM_F_REPLACE, NetlinkBuffer};
use socket2::SockFilter;

const BABEL: u8 = 42;
const FIRST_OF_FRR: u8 = 186;
const LAST_OF_FRR: u8 = 198;

/// The protocols whose routes zebra takes for its own.
pub const OWN_PROTOCOLS: [std::ops::RangeInclusive<u8>; 3] = [
    Protocol::ZEBRA.0..=Protocol::ZEBRA.0,
    BABEL..=BABEL,
    FIRST_OF_FRR..=LAST_OF_FRR,
];

pub fn is_own(protocol: Protocol) -> bool {
    OWN_PROTOCOLS.iter().any(|it| it.contains(&protocol.0))
}

const RTM_NEWNEXTHOP: u16 = 104;
const RTM_DELNEXTHOP: u16 = 105;

// Offsets in a route message.
const TYPE: usize = 4;
const PORT: usize = 12;
const TOS: usize = 19;
const PROTOCOL: usize = 21;
const ROUTE_TYPE: usize = 23;
const ROUTE_FLAGS: usize = 24;

/// Where a route goes among those of the same prefix and metric.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InsertPosition {
    First,
    InsteadOfFirst,
    Last,
}

pub struct Notice {
    pub subject: Subject,
    pub deleted: bool,
    pub position: InsertPosition,
    /// The socket that caused it, unless it is the kernel's own doing or part of a dump.
    pub requester: Option<u32>,
}

pub enum Subject {
    Route(Route),
    Object(Nexthop),
}

impl Notice {
    /// Gives `None` for a route that plain forwarding does not use.
    pub fn read(mut bytes: Vec<u8>) -> Result<Option<Self>, DecodeError> {
        let header = NetlinkBuffer::new_checked(&bytes[..]);
        let header = header.map_err(|_| DecodeError::Truncated("a netlink message"))?;
        let (kind, flags, port) = (header.message_type(), header.flags(), header.port_number());
        let (as_new, deleted) = match kind {
            libc::RTM_DELROUTE => (libc::RTM_NEWROUTE, true),
            RTM_DELNEXTHOP => (RTM_NEWNEXTHOP, true),
            kind => (kind, false),
        };
        // Read as an addition, a deletion keeps the metric and paths that say which route went.
        bytes[TYPE..TYPE + 2].copy_from_slice(&as_new.to_ne_bytes());
        let mut message = decode(&bytes)?;
        // A route over a blackhole object is told as a blackhole, yet lives and dies with the object.
        if matches!(&message, Some(Message::NewRoute(it)) if matches!(it.target, Target::Discard(_)))
        {
            bytes[ROUTE_TYPE] = libc::RTN_UNICAST;
            if let Ok(Some(Message::NewRoute(
                route @ Route {
                    target: Target::Nexthop(_),
                    ..
                },
            ))) = decode(&bytes)
            {
                message = Some(Message::NewRoute(route));
            }
        }
        let subject = match message {
            Some(Message::NewNexthop(object)) => Subject::Object(object),
            Some(Message::NewRoute(route)) if is_plain(&route, &bytes) => Subject::Route(route),
            _ => return Ok(None),
        };
        Ok(Some(Self {
            subject,
            deleted,
            position: match flags {
                _ if flags & NLM_F_REPLACE != 0 => InsertPosition::InsteadOfFirst,
                _ if flags & (NLM_F_APPEND | NLM_F_MULTIPART) != 0 => InsertPosition::Last,
                _ => InsertPosition::First,
            },
            requester: Some(port).filter(|&port| port != 0 && flags & NLM_F_MULTIPART == 0),
        }))
    }
}

fn decode(payload: &[u8]) -> Result<Option<Message>, DecodeError> {
    let (kind, mut messages) = (Frame::NETLINK, Vec::new());
    Decoder::default().frame(Frame { kind, payload }, &mut messages)?;
    Ok(messages.pop())
}

/// Connected routes are left out too, because the RIB derives them from the addresses.
fn is_plain(route: &Route, bytes: &[u8]) -> bool {
    let flags = bytes[ROUTE_FLAGS..].first_chunk().copied();
    let is_cached = flags.map_or(0, u32::from_ne_bytes) & libc::RTM_F_CLONED != 0;
    let is_derived = [libc::RTPROT_KERNEL, libc::RTPROT_REDIRECT].contains(&route.protocol.0);
    !is_cached && !is_derived && bytes[TOS] == 0 && route.key.table != TableId::LOCAL
}

/// Drops the notices of our own route changes, and of our routes going with their next hop or
/// link. A million of those would overrun any buffer, and tell us nothing new.
pub fn filter(own_port: Option<u32>) -> Vec<SockFilter> {
    const DROP: u8 = 11;
    const KEEP: u8 = 12;
    let load =
        |size, offset| SockFilter::new((BPF_LD | size | BPF_ABS) as u16, 0, 0, offset as u32);
    // A jump counts from the next instruction, so each is told where it stands.
    let jump = |at: u8, test, value: u32, yes: u8, no: u8| {
        SockFilter::new((BPF_JMP | test) as u16, yes - at - 1, no - at - 1, value)
    };
    let verdict = |length| SockFilter::new(BPF_RET as u16, 0, 0, length);
    // Loads are big-endian, while netlink is in the host's order.
    vec![
        load(BPF_H, TYPE),
        jump(1, BPF_JEQ, libc::RTM_NEWROUTE.to_be().into(), 3, 2),
        jump(2, BPF_JEQ, libc::RTM_DELROUTE.to_be().into(), 3, KEEP),
        load(BPF_W, PORT),
        jump(4, BPF_JEQ, 0, 6, 5),
        jump(5, BPF_JEQ, own_port.unwrap_or(0).to_be(), DROP, KEEP),
        load(BPF_B, PROTOCOL),
        jump(7, BPF_JEQ, Protocol::ZEBRA.0.into(), DROP, 8),
        jump(8, BPF_JEQ, BABEL.into(), DROP, 9),
        jump(9, BPF_JGE, FIRST_OF_FRR.into(), 10, KEEP),
        jump(10, BPF_JGT, LAST_OF_FRR.into(), KEEP, DROP),
        verdict(0),
        verdict(u32::MAX),
    ]
}
