//! Requests. Linux carries one out within the call that sends it, and makes each part of a dump as
//! the one before is read. So nothing here waits: an empty socket means that all is answered.

use std::os::fd::{AsFd, BorrowedFd};
use std::{fmt, io};

use netlink_packet_core::{NLM_F_DUMP, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer};
use nix::sys::socket::{setsockopt, sockopt};

use super::{HEADER_LEN, attribute, messages, raw_request};

const RECEIVE_BUFFER: usize = 8 << 20;
/// More than Linux puts in one datagram.
pub(super) const DATAGRAM: usize = 256 << 10;
/// So many refusals fit even the receive buffer of a user namespace.
const REQUESTS_A_CALL: usize = 128;
const BYTES_A_CALL: usize = 32 << 10;
const NLMSGERR_ATTR_MSG: u16 = 1;

/// Linux's answer to a request that it did not carry out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub errno: i32,
    pub reason: Option<String>,
}

impl Refusal {
    /// For a deletion, this is as good as success.
    pub fn is_absence(&self) -> bool {
        [libc::ESRCH, libc::ENOENT, libc::EADDRNOTAVAIL, libc::ENODEV].contains(&self.errno)
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.reason {
            Some(reason) => f.write_str(reason),
            None => io::Error::from_raw_os_error(self.errno).fmt(f),
        }
    }
}

impl std::error::Error for Refusal {}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        let (errno, reason) = (error.raw_os_error().unwrap_or(libc::EIO), None);
        Self { errno, reason }
    }
}

impl From<Refusal> for io::Error {
    fn from(refusal: Refusal) -> Self {
        Self::from_raw_os_error(refusal.errno)
    }
}

/// It stays in the network namespace of the thread that opened it.
#[derive(Debug)]
pub struct Socket {
    pub(super) inner: netlink_sys::Socket,
    port: u32,
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.inner.as_fd()
    }
}

impl Socket {
    /// For links, addresses, neighbours, routes and rules.
    pub fn route() -> io::Result<Self> {
        Self::open(libc::NETLINK_ROUTE)
    }

    pub(crate) fn open(protocol: i32) -> io::Result<Self> {
        let mut inner = netlink_sys::Socket::new(protocol as isize)?;
        let port = inner.bind_auto()?.port_number();
        inner.set_non_blocking(true)?;
        inner.set_cap_ack(true)?;
        inner.set_ext_ack(true)?;
        let socket = Self { inner, port };
        socket.set_buffer(RECEIVE_BUFFER)?;
        Ok(socket)
    }

    /// The events that this socket's requests cause carry this number.
    pub fn port(&self) -> u32 {
        self.port
    }

    /// Without privilege the buffer stays within rmem_max, and overruns just come sooner.
    pub(super) fn set_buffer(&self, bytes: usize) -> io::Result<()> {
        setsockopt(self, sockopt::RcvBufForce, &bytes)
            .or_else(|_| setsockopt(self, sockopt::RcvBuf, &bytes))
            .map_err(io::Error::from)
    }

    /// Gives `visit` each whole message of the answer.
    pub fn request(&self, request: &[u8], visit: impl FnMut(&[u8])) -> Result<(), Refusal> {
        let first = self.exchange(request, visit)?.into_iter().next();
        first.map_or(Ok(()), |(_, refusal)| Err(refusal))
    }

    /// `kind` is an `RTM_GET*`, and `family` an `AF_*` or 0 for all.
    pub fn dump(&self, kind: u16, family: i32, visit: impl FnMut(&[u8])) -> Result<(), Refusal> {
        self.request(&dump_request(kind, family), visit)
    }

    /// Sends changes in order, many to a system call, and returns the refusals by position.
    /// `encode` appends one message, or nothing if it fails.
    pub fn run<T>(
        &self,
        requests: &[T],
        encode: impl Fn(&T, &mut Vec<u8>) -> Result<(), Refusal>,
    ) -> io::Result<Vec<(usize, Refusal)>> {
        let (mut bytes, mut refusals) = (Vec::new(), Vec::new());
        for (position, request) in requests.iter().enumerate() {
            let (start, count) = (bytes.len(), position + 1);
            match encode(request, &mut bytes) {
                Ok(()) => {
                    NetlinkBuffer::new(&mut bytes[start..]).set_sequence_number(position as u32)
                }
                Err(refusal) => refusals.push((position, refusal)),
            }
            let is_full = bytes.len() >= BYTES_A_CALL || count % REQUESTS_A_CALL == 0;
            if (is_full || count == requests.len()) && !bytes.is_empty() {
                refusals.extend(self.exchange(&bytes, |_| ())?);
                bytes.clear();
            }
        }
        Ok(refusals)
    }

    /// Returns the refusals, each with its request's sequence number.
    fn exchange(
        &self,
        requests: &[u8],
        mut visit: impl FnMut(&[u8]),
    ) -> io::Result<Vec<(usize, Refusal)>> {
        self.inner.send(requests, 0)?;
        let (mut datagram, mut refusals) = (Vec::with_capacity(DATAGRAM), Vec::new());
        while self.receive(&mut datagram)? {
            for message in messages(&datagram) {
                match message.message_type() {
                    NLMSG_DONE | NLMSG_ERROR => refusals.extend(read_refusal(&message)),
                    _ => visit(message.into_inner()),
                }
            }
        }
        Ok(refusals)
    }

    /// Returns whether there was a datagram.
    pub(super) fn receive(&self, datagram: &mut Vec<u8>) -> io::Result<bool> {
        datagram.clear();
        match self.inner.recv(datagram, 0) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(false),
            received => received.map(|_| true),
        }
    }
}

/// The request's own header is all zeros but for the family, which comes first in each kind.
pub(super) fn dump_request(kind: u16, family: i32) -> Vec<u8> {
    let header_len = match kind {
        libc::RTM_GETLINK => 16,
        libc::RTM_GETADDR | crate::routing::RTM_GETNEXTHOP => 8,
        _ => 12,
    };
    let mut header = vec![0; header_len];
    header[0] = family as u8;
    raw_request(kind, NLM_F_DUMP, &header)
}

/// An error holds its code, the header of the request, and then attributes with the reason.
fn read_refusal(message: &NetlinkBuffer<&[u8]>) -> Option<(usize, Refusal)> {
    let (code, rest) = message.payload().split_first_chunk()?;
    let errno = i32::from_ne_bytes(*code).saturating_neg();
    let details = rest
        .get(HEADER_LEN..)
        .filter(|_| message.message_type() == NLMSG_ERROR);
    let reason = details.and_then(|it| attribute(it, NLMSGERR_ATTR_MSG));
    let reason = reason.map(|it| String::from_utf8_lossy(it).replace('\0', ""));
    let sequence = message.sequence_number() as usize;
    (errno != 0).then_some((sequence, Refusal { errno, reason }))
}
