//! Follows Linux. Dumps and events share one socket, so that they arrive in the kernel's order.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use netlink_packet_core::{NLM_F_DUMP_INTR, NLM_F_MULTIPART, NetlinkBuffer, NetlinkPayload};
use netlink_packet_route::RouteNetlinkMessage;
use socket2::{SockFilter, SockRef};
use tokio::io::{Interest, unix::AsyncFd};
use tracing::{debug, warn};

use super::socket::{DATAGRAM, Socket, dump_request};
use super::{messages, parse, serialize};
use crate::routing::{RTM_DELNEXTHOP, RTM_GETNEXTHOP, RTM_NEWNEXTHOP};

/// Bounds the time for which a flood of events keeps the other tasks waiting.
const EVENTS_A_TURN: usize = 1024;
const DUMP_SEQUENCE: u32 = 1;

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
        let kind = match self {
            Self::Links => libc::RTM_GETLINK,
            Self::Addresses => libc::RTM_GETADDR,
            Self::Neighbours => libc::RTM_GETNEIGH,
            Self::Nexthops => RTM_GETNEXTHOP,
            Self::Routes => libc::RTM_GETROUTE,
        };
        let mut request = dump_request(kind, libc::AF_UNSPEC);
        NetlinkBuffer::new(&mut request).set_sequence_number(DUMP_SEQUENCE);
        request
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
    /// A whole message about a route or a next hop, for [`crate::routing`] to read.
    Routing(Vec<u8>),
    /// The socket's buffer overflowed.
    Lost,
}

#[derive(Default)]
struct Dumps {
    wanted: VecDeque<Kind>,
    running: Option<Kind>,
    /// The running dump may have missed something.
    is_incomplete: bool,
}

pub struct Monitor {
    socket: Arc<Socket>,
    readiness: AsyncFd<OwnedFd>,
    /// What is dumped again after lost events.
    kinds: &'static [Kind],
    dumps: RefCell<Dumps>,
}

impl Monitor {
    /// Follows `kinds`, beginning with a dump of each in that order.
    pub fn open(kinds: &'static [Kind]) -> io::Result<Self> {
        let mut monitor = Self::without_dumps(kinds)?;
        monitor.kinds = kinds;
        monitor.dumps.get_mut().wanted.extend(kinds);
        Ok(monitor)
    }

    /// Follows only the changes.
    pub fn without_dumps(kinds: &[Kind]) -> io::Result<Self> {
        let socket = Socket::route()?;
        for &group in kinds.iter().flat_map(|kind| kind.groups()) {
            socket.inner.add_membership(group)?;
        }
        Ok(Self {
            readiness: crate::watch(&socket)?,
            socket: socket.into(),
            kinds: &[],
            dumps: RefCell::default(),
        })
    }

    pub fn set_buffer(&self, bytes: usize) -> io::Result<()> {
        self.socket.set_buffer(bytes)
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
            match self.socket.receive(&mut datagram) {
                Ok(true) => read_datagram(&datagram, dumps, events)?,
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                    if !self.kinds.is_empty() {
                        warn!("netlink events were lost; reading the kernel's state again");
                    }
                    events.push(Event::Lost);
                    dumps.wanted = self.kinds.iter().copied().collect();
                    dumps.is_incomplete = true;
                }
                Err(error) => return Err(error),
                // A dump starts only on an empty socket. Otherwise an older event could keep alive
                // something whose deletion was lost.
                Ok(false) => match dumps.wanted.front().filter(|_| dumps.running.is_none()) {
                    Some(&kind) => {
                        self.socket.inner.send(&kind.dump_request(), 0)?;
                        (dumps.running, dumps.is_incomplete) = (dumps.wanted.pop_front(), false);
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
        self.0.inner.send(&serialize(request, flags), 0).map(drop)
    }
}

fn read_datagram(datagram: &[u8], dumps: &mut Dumps, events: &mut Vec<Event>) -> io::Result<()> {
    for header in messages(datagram) {
        dumps.is_incomplete |= header.flags() & NLM_F_DUMP_INTR != 0;
        if let libc::RTM_NEWROUTE | libc::RTM_DELROUTE | RTM_NEWNEXTHOP | RTM_DELNEXTHOP =
            header.message_type()
        {
            events.push(Event::Routing(header.into_inner().to_vec()));
            continue;
        }
        let (header, payload) = match parse(header.into_inner()) {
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
                Some(kind) if !dumps.is_incomplete => events.push(Event::DumpEnded(kind)),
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
