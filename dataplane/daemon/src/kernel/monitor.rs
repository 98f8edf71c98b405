//! The netlink socket. Dumps and events share it, so that they arrive in the kernel's order.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io;
use std::net::IpAddr;
use std::os::fd::OwnedFd;

use holdfast_fib::NeighbourKey;
use netlink_packet_core::{
    NLM_F_CREATE, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_MULTIPART, NLM_F_REQUEST, NetlinkBuffer,
    NetlinkMessage, NetlinkPayload,
};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use netlink_sys::{Socket, protocols::NETLINK_ROUTE};
use nix::sys::socket::{setsockopt, sockopt};
use tokio::io::{Interest, unix::AsyncFd};
use tracing::{debug, warn};

const RECEIVE_BUFFER: usize = 8 << 20;
const DATAGRAM: usize = 64 << 10;
/// Bounds the time for which a flood of events keeps the other tasks waiting.
const EVENTS_A_TURN: usize = 1024;
const DUMP_SEQUENCE: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Links,
    Addresses,
    Neighbours,
}

const KINDS: [Kind; 3] = [Kind::Links, Kind::Addresses, Kind::Neighbours];

pub enum Event {
    DumpBegan(Kind),
    /// What has not been heard of since the dump began is gone.
    DumpEnded(Kind),
    Message {
        message: RouteNetlinkMessage,
        /// A process caused it, not the kernel's own timers.
        by_request: bool,
    },
}

#[derive(Default)]
struct Dumps {
    wanted: VecDeque<Kind>,
    running: Option<Kind>,
    /// The running dump may have missed something.
    spoilt: bool,
}

pub struct Monitor {
    socket: Socket,
    readiness: AsyncFd<OwnedFd>,
    dumps: RefCell<Dumps>,
}

impl Monitor {
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        socket.set_non_blocking(true)?;
        // Without privilege the buffer stays within rmem_max, and overruns just come sooner.
        setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER)
            .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &RECEIVE_BUFFER))?;
        for group in [
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_NEIGH,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV6_IFADDR,
        ] {
            socket.add_membership(group)?;
        }
        let dumps = Dumps {
            wanted: KINDS.into(),
            ..Dumps::default()
        };
        Ok(Self {
            readiness: super::watch(&socket)?,
            socket,
            dumps: dumps.into(),
        })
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
                    (dumps.wanted, dumps.spoilt) = (KINDS.into(), true);
                }
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
                // Only now, or an old event could vouch for something whose deletion was lost.
                Err(_) => match dumps.wanted.front().filter(|_| dumps.running.is_none()) {
                    Some(&kind) => {
                        self.request_dump(kind)?;
                        (dumps.running, dumps.spoilt) = (dumps.wanted.pop_front(), false);
                        events.push(Event::DumpBegan(kind));
                    }
                    None => return Ok(true),
                },
            }
        }
        Ok(false)
    }

    fn request_dump(&self, kind: Kind) -> io::Result<()> {
        let request = match kind {
            Kind::Links => RouteNetlinkMessage::GetLink(Default::default()),
            Kind::Addresses => RouteNetlinkMessage::GetAddress(Default::default()),
            Kind::Neighbours => RouteNetlinkMessage::GetNeighbour(Default::default()),
        };
        self.send(request, NLM_F_DUMP, DUMP_SEQUENCE)
    }

    /// The outcome arrives as an event. A request that fails is repeated by its caller's timer.
    pub fn use_neighbour(&self, key: NeighbourKey) {
        let (family, address) = match key.address {
            IpAddr::V4(address) => (AddressFamily::Inet, NeighbourAddress::Inet(address)),
            IpAddr::V6(address) => (AddressFamily::Inet6, NeighbourAddress::Inet6(address)),
        };
        let mut message = NeighbourMessage::default();
        message.header.family = family;
        message.header.ifindex = key.interface.0;
        message.header.flags = NeighbourFlags::Use;
        message.attributes = vec![NeighbourAttribute::Destination(address)];
        if let Err(error) = self.send(RouteNetlinkMessage::NewNeighbour(message), NLM_F_CREATE, 0) {
            debug!("cannot ask Linux to resolve {}: {error}", key.address);
        }
    }

    fn send(&self, request: RouteNetlinkMessage, flags: u16, sequence: u32) -> io::Result<()> {
        let mut message = NetlinkMessage::from(request);
        message.header.flags = NLM_F_REQUEST | flags;
        message.header.sequence_number = sequence;
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);
        self.socket.send(&bytes, 0).map(drop)
    }
}

fn read_datagram(mut rest: &[u8], dumps: &mut Dumps, events: &mut Vec<Event>) -> io::Result<()> {
    while let Ok(header) = NetlinkBuffer::new_checked(rest) {
        let length = header.length() as usize;
        let parsed = NetlinkMessage::<RouteNetlinkMessage>::deserialize(&rest[..length]);
        rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        let (header, payload) = match parsed {
            Ok(message) => message.into_parts(),
            Err(error) => {
                warn!("skipped a netlink message from the kernel: {error}");
                continue;
            }
        };
        dumps.spoilt |= header.flags & NLM_F_DUMP_INTR != 0;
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
            NetlinkPayload::Error(error) => debug!("Linux would not resolve a neighbour: {error}"),
            _ => {}
        }
    }
    Ok(())
}
