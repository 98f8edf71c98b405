//! The netlink socket. Dumps and events share it, so that they arrive in the kernel's order.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use netlink_packet_core::{
    NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_MULTIPART, NLM_F_REQUEST, NetlinkBuffer, NetlinkMessage,
    NetlinkPayload,
};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_sys::Socket;
use socket2::{SockFilter, SockRef};
use tokio::io::{Interest, unix::AsyncFd};
use tracing::{debug, warn};

use super::names;

const DATAGRAM: usize = 64 << 10;
/// Bounds the time for which a flood of events keeps the other tasks waiting.
const EVENTS_A_TURN: usize = 1024;
const DUMP_SEQUENCE: u32 = 1;

const RTM_NEWNEXTHOP: u16 = 104;
const RTM_DELNEXTHOP: u16 = 105;
const RTM_GETNEXTHOP: u16 = 106;
const RTNLGRP_NEXTHOP: u32 = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Links,
    Addresses,
    Neighbours,
    Nexthops,
    Routes,
}

impl Kind {
    fn groups(self) -> &'static [u32] {
        match self {
            Self::Links => &[libc::RTNLGRP_LINK],
            Self::Addresses => &[libc::RTNLGRP_IPV4_IFADDR, libc::RTNLGRP_IPV6_IFADDR],
            Self::Neighbours => &[libc::RTNLGRP_NEIGH],
            Self::Nexthops => &[RTNLGRP_NEXTHOP],
            Self::Routes => &[libc::RTNLGRP_IPV4_ROUTE, libc::RTNLGRP_IPV6_ROUTE],
        }
    }

    fn dump_request(self) -> Vec<u8> {
        let request = match self {
            Self::Links => RouteNetlinkMessage::GetLink(Default::default()),
            Self::Addresses => RouteNetlinkMessage::GetAddress(Default::default()),
            Self::Neighbours => RouteNetlinkMessage::GetNeighbour(Default::default()),
            Self::Routes => RouteNetlinkMessage::GetRoute(Default::default()),
            // netlink-packet-route has no next-hop message. This one's own header is all zeros.
            Self::Nexthops => {
                const LENGTH: u32 = 24;
                let mut bytes = LENGTH.to_ne_bytes().to_vec();
                bytes.extend(RTM_GETNEXTHOP.to_ne_bytes());
                bytes.extend((NLM_F_REQUEST | NLM_F_DUMP).to_ne_bytes());
                bytes.extend(DUMP_SEQUENCE.to_ne_bytes());
                bytes.resize(LENGTH as usize, 0);
                return bytes;
            }
        };
        super::serialize(request, NLM_F_DUMP, DUMP_SEQUENCE)
    }
}

pub enum Event {
    DumpBegan(Kind),
    /// What has not been heard of since the dump began is gone.
    DumpEnded(Kind),
    Message {
        message: RouteNetlinkMessage,
        /// A process caused it, not the kernel's own timers.
        by_request: bool,
    },
    /// A whole message about a route or a next hop, for `holdfast-fpm` to decode.
    Routing(Vec<u8>),
}

#[derive(Default)]
struct Dumps {
    wanted: VecDeque<Kind>,
    running: Option<Kind>,
    /// The running dump may have missed something.
    spoilt: bool,
}

pub struct Monitor {
    socket: Arc<Socket>,
    readiness: AsyncFd<OwnedFd>,
    kinds: &'static [Kind],
    dumps: RefCell<Dumps>,
}

impl Monitor {
    /// Follows `kinds`, beginning with a dump of each in that order.
    pub fn open(kinds: &'static [Kind]) -> io::Result<Self> {
        let (socket, _) = super::open()?;
        for &group in kinds.iter().flat_map(|kind| kind.groups()) {
            socket.add_membership(group)?;
        }
        let dumps = Dumps {
            wanted: kinds.iter().copied().collect(),
            ..Dumps::default()
        };
        Ok(Self {
            readiness: crate::watch(&socket)?,
            socket: socket.into(),
            kinds,
            dumps: dumps.into(),
        })
    }

    pub fn set_buffer(&self, bytes: usize) -> io::Result<()> {
        super::set_buffer(&self.socket, bytes)
    }

    /// Has Linux drop the datagrams that a classic BPF program refuses.
    pub fn filter(&self, program: &[SockFilter]) -> io::Result<()> {
        SockRef::from(&self.socket).attach_filter(program)
    }

    pub fn is_synchronised(&self) -> bool {
        let dumps = self.dumps.borrow();
        dumps.wanted.is_empty() && dumps.running.is_none()
    }

    /// Waits for at least one event. It loses none if it is cancelled.
    pub async fn events(&self) -> io::Result<Vec<Event>> {
        let mut events = Vec::new();
        if !self.is_synchronised() {
            self.drain(&mut events)?;
        }
        while events.is_empty() {
            let mut ready = self
                .readiness
                .ready(Interest::READABLE | Interest::ERROR)
                .await?;
            if self.drain(&mut events)? {
                ready.clear_ready();
            }
        }
        Ok(events)
    }

    /// The events that have arrived, which may be none.
    pub fn events_so_far(&self) -> io::Result<Vec<Event>> {
        let mut events = Vec::new();
        self.drain(&mut events).map(|_| events)
    }

    /// Returns whether the socket is empty.
    fn drain(&self, events: &mut Vec<Event>) -> io::Result<bool> {
        let dumps = &mut *self.dumps.borrow_mut();
        let mut datagram = Vec::with_capacity(DATAGRAM);
        while events.len() < EVENTS_A_TURN {
            datagram.clear();
            match self.socket.recv(&mut datagram, 0) {
                Ok(_) => read_datagram(&datagram, dumps, events)?,
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                    warn!("netlink events were lost; reading the kernel's state again");
                    dumps.wanted = self.kinds.iter().copied().collect();
                    dumps.spoilt = true;
                }
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
                // Only now, or an old event could vouch for something whose deletion was lost.
                Err(_) => match dumps.wanted.front().filter(|_| dumps.running.is_none()) {
                    Some(&kind) => {
                        self.socket.send(&kind.dump_request(), 0)?;
                        (dumps.running, dumps.spoilt) = (dumps.wanted.pop_front(), false);
                        events.push(Event::DumpBegan(kind));
                    }
                    None => return Ok(true),
                },
            }
        }
        Ok(false)
    }

    pub fn requester(&self) -> Requester {
        Requester(Arc::clone(&self.socket))
    }
}

/// The sending side of a [`Monitor`], which any thread may use.
#[derive(Clone)]
pub struct Requester(Arc<Socket>);

impl Requester {
    /// Sends a request whose outcome is an event. A refusal is only logged.
    pub fn send(&self, request: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        let request = super::serialize(request, flags, 0);
        self.0.send(&request, 0).map(drop)
    }
}

fn read_datagram(mut rest: &[u8], dumps: &mut Dumps, events: &mut Vec<Event>) -> io::Result<()> {
    while let Ok(header) = NetlinkBuffer::new_checked(rest) {
        let length = header.length() as usize;
        let message = &rest[..length];
        rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        dumps.spoilt |= header.flags() & NLM_F_DUMP_INTR != 0;
        if let libc::RTM_NEWROUTE | libc::RTM_DELROUTE | RTM_NEWNEXTHOP | RTM_DELNEXTHOP =
            header.message_type()
        {
            events.push(Event::Routing(message.to_vec()));
            continue;
        }
        let parse = NetlinkMessage::<RouteNetlinkMessage>::deserialize;
        let parsed = parse(message).or_else(|error| parse(&names::as_text(message).ok_or(error)?));
        let (header, payload) = match parsed {
            Ok(message) => message.into_parts(),
            Err(error) => {
                warn!("skipped a netlink message from the kernel: {error}");
                continue;
            }
        };
        match payload {
            NetlinkPayload::InnerMessage(message) => events.push(Event::Message {
                message,
                by_request: header.port_number != 0 && header.flags & NLM_F_MULTIPART == 0,
            }),
            NetlinkPayload::Done(_) => match dumps.running.take() {
                Some(kind) if !dumps.spoilt => events.push(Event::DumpEnded(kind)),
                Some(kind) if !dumps.wanted.contains(&kind) => dumps.wanted.push_front(kind),
                _ => {}
            },
            // A dump that found the buffer full goes on by itself once there is room.
            NetlinkPayload::Error(error) if error.raw_code() == -libc::ENOBUFS => {}
            NetlinkPayload::Error(error) if header.sequence_number == DUMP_SEQUENCE => {
                return Err(error.to_io());
            }
            NetlinkPayload::Error(error) => debug!("Linux refused a request: {error}"),
            _ => {}
        }
    }
    Ok(())
}
