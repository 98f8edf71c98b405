//! A netlink socket for changes. Linux carries a request out within the call that sends it, so its
//! refusals can be read straight afterwards, and silence is success.

use std::{fmt, io};

use holdfast_service::netlink;
use netlink_packet_core::{NLMSG_ERROR, NetlinkBuffer, NlasIterator};
use netlink_sys::Socket;

/// So many refusals fit even the receive buffer of a user namespace.
const REQUESTS_A_CALL: usize = 128;
const BYTES_A_CALL: usize = 32 << 10;
const SEQUENCE: std::ops::Range<usize> = 8..12;
/// An error's code, and the header of the request that caused it.
const ERROR_LEN: usize = 20;
const NLMSGERR_ATTR_MSG: u16 = 1;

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

pub struct Channel {
    socket: Socket,
    pub port: u32,
}

impl Channel {
    pub fn open() -> io::Result<Self> {
        let (socket, port) = netlink::open()?;
        socket.set_cap_ack(true)?;
        socket.set_ext_ack(true)?;
        Ok(Self { socket, port })
    }

    /// Sends the requests in order, and returns the refusals by position. `encode` appends one
    /// message, or nothing if it fails.
    pub fn run<T>(
        &self,
        requests: &[T],
        encode: impl Fn(&T, &mut Vec<u8>) -> Result<(), Refusal>,
    ) -> io::Result<Vec<(usize, Refusal)>> {
        let (mut bytes, mut refusals) = (Vec::new(), Vec::new());
        for (position, request) in requests.iter().enumerate() {
            let start = bytes.len();
            match encode(request, &mut bytes) {
                Ok(()) => {
                    bytes[start..][SEQUENCE].copy_from_slice(&(position as u32).to_ne_bytes())
                }
                Err(refusal) => refusals.push((position, refusal)),
            }
            if bytes.len() >= BYTES_A_CALL || (position + 1) % REQUESTS_A_CALL == 0 {
                self.exchange(&mut bytes, &mut refusals)?;
            }
        }
        self.exchange(&mut bytes, &mut refusals)?;
        Ok(refusals)
    }

    pub fn run_one(&self, request: &[u8]) -> Result<(), Refusal> {
        let mut refusals = Vec::new();
        if let Err(error) = self.exchange(&mut request.to_vec(), &mut refusals) {
            let (errno, reason) = (error.raw_os_error().unwrap_or(libc::EIO), None);
            return Err(Refusal { errno, reason });
        }
        refusals.pop().map_or(Ok(()), |(_, refusal)| Err(refusal))
    }

    fn exchange(
        &self,
        bytes: &mut Vec<u8>,
        refusals: &mut Vec<(usize, Refusal)>,
    ) -> io::Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        self.socket.send(bytes, 0)?;
        bytes.reserve(4096);
        loop {
            bytes.clear();
            match self.socket.recv(bytes, 0) {
                Ok(_) => refusals.extend(read_refusal(bytes)),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(()),
                Err(error) => return Err(error),
            }
        }
    }
}

fn read_refusal(datagram: &[u8]) -> Option<(usize, Refusal)> {
    let message = NetlinkBuffer::new_checked(datagram).ok()?;
    let errno = -i32::from_ne_bytes(*message.payload().first_chunk()?);
    let details = message.payload().get(ERROR_LEN..).unwrap_or_default();
    let mut details = NlasIterator::new(details).map_while(Result::ok);
    let reason = details.find(|it| it.kind() == NLMSGERR_ATTR_MSG);
    let reason = reason.map(|it| String::from_utf8_lossy(it.value()).replace('\0', ""));
    (message.message_type() == NLMSG_ERROR && errno != 0).then_some((
        message.sequence_number() as usize,
        Refusal { errno, reason },
    ))
}
