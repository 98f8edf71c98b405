//! Linux's messages about routes and next-hop objects. `holdfast-fpm` decodes their bodies.

use holdfast_fpm::{DecodeError, Decoder, Frame, Message, Nexthop, Route, TableId, Target};
use netlink_packet_core::{NLM_F_APPEND, NLM_F_MULTIPART, NLM_F_REPLACE, NetlinkBuffer};

pub const RTM_NEWNEXTHOP: u16 = 104;
pub const RTM_DELNEXTHOP: u16 = 105;
pub const RTM_GETNEXTHOP: u16 = 106;

// Offsets in a route message.
pub const TYPE: usize = 4;
pub const PORT: usize = 12;
const TOS: usize = 19;
pub const PROTOCOL: usize = 21;
pub const SCOPE: usize = 22;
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
    /// Gives `None` for a route that plain forwarding does not use, or that an address implies.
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
            Some(Message::NewRoute(route)) if is_plain(&bytes) && !is_derived(&route) => {
                Subject::Route(route)
            }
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

/// `None` for the types of route that forward nothing, such as `local` and `multicast`.
pub fn decode(payload: &[u8]) -> Result<Option<Message>, DecodeError> {
    let (kind, mut messages) = (Frame::NETLINK, Vec::new());
    Decoder::default().frame(Frame { kind, payload }, &mut messages)?;
    Ok(messages.pop())
}

/// Whether a route is neither for one TOS only, nor a cached exception.
pub fn is_plain(route: &[u8]) -> bool {
    let flags = route.get(ROUTE_FLAGS..).and_then(<[u8]>::first_chunk);
    flags.is_some_and(|&it| u32::from_ne_bytes(it) & libc::RTM_F_CLONED == 0 && route[TOS] == 0)
}

/// Whether Linux made the route itself, from an address or a redirect.
fn is_derived(route: &Route) -> bool {
    [libc::RTPROT_KERNEL, libc::RTPROT_REDIRECT].contains(&route.protocol.0)
        || route.key.table == TableId::LOCAL
}
