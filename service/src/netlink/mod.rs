//! Following Linux over netlink.

mod address;
mod links;
mod monitor;
mod names;

use std::io;

use netlink_packet_core::{NLM_F_REQUEST, NetlinkMessage};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_sys::{Socket, protocols::NETLINK_ROUTE};
use nix::sys::socket::{setsockopt, sockopt};

pub use address::{Address, AddressOptions};
pub use links::{KernelLink, Links};
pub use monitor::{Event, Kind, Monitor, Requester};

const RECEIVE_BUFFER: usize = 8 << 20;

/// A non-blocking routing socket, and its port number.
pub fn open() -> io::Result<(Socket, u32)> {
    let mut socket = Socket::new(NETLINK_ROUTE)?;
    let port = socket.bind_auto()?.port_number();
    socket.set_non_blocking(true)?;
    set_buffer(&socket, RECEIVE_BUFFER)?;
    Ok((socket, port))
}

/// Without privilege the buffer stays within rmem_max, and overruns just come sooner.
fn set_buffer(socket: &Socket, bytes: usize) -> io::Result<()> {
    setsockopt(socket, sockopt::RcvBufForce, &bytes)
        .or_else(|_| setsockopt(socket, sockopt::RcvBuf, &bytes))
        .map_err(io::Error::from)
}

/// A request as Linux takes it.
pub fn serialize(request: RouteNetlinkMessage, flags: u16, sequence: u32) -> Vec<u8> {
    let mut message = NetlinkMessage::from(request);
    message.header.flags = NLM_F_REQUEST | flags;
    message.header.sequence_number = sequence;
    message.finalize();
    let mut bytes = vec![0; message.buffer_len()];
    message.serialize(&mut bytes);
    bytes
}
