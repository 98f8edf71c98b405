//! The daemon's calls to the kernel that have no safe wrapper.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use holdfast_fpm::IfIndex;
use nix::errno::Errno;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, setsockopt, socket, sockopt};

/// Room for everything that can be held for one neighbour, which is released at once.
const SEND_BUFFER: usize = 4 << 20;

/// Makes the calling thread run as soon as it wakes, ahead of every ordinary thread.
pub fn run_in_real_time() -> io::Result<()> {
    let lowest = libc::sched_param { sched_priority: 1 };
    // SAFETY: the pointer is to a whole `sched_param`, which is only read.
    let result = unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &raw const lowest) };
    Ok(Errno::result(result).map(drop)?)
}

/// Sends packets out of any Linux interface, past Linux's routing.
pub struct PacketSocket(OwnedFd);

impl PacketSocket {
    /// With no protocol, the socket receives nothing.
    pub fn open() -> io::Result<Self> {
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let socket = socket(AddressFamily::Packet, SockType::Datagram, flags, None)?;
        setsockopt(&socket, sockopt::SndBufForce, &SEND_BUFFER)
            .or_else(|_| setsockopt(&socket, sockopt::SndBuf, &SEND_BUFFER))?;
        Ok(Self(socket))
    }

    /// Linux adds the link header.
    pub fn send(
        &self,
        interface: IfIndex,
        [a, b, c, d, e, f]: [u8; 6],
        ethertype: u16,
        packet: &[u8],
    ) -> io::Result<()> {
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: ethertype.to_be(),
            sll_ifindex: interface.0 as i32,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 6,
            sll_addr: [a, b, c, d, e, f, 0, 0],
        };
        // SAFETY: both pointers are valid for the lengths given with them, and are only read.
        let sent = unsafe {
            libc::sendto(
                self.0.as_raw_fd(),
                packet.as_ptr().cast(),
                packet.len(),
                0,
                (&raw const address).cast(),
                size_of_val(&address) as libc::socklen_t,
            )
        };
        Ok(Errno::result(sent).map(drop)?)
    }
}

/// The packets that a packet socket has had no room for since the last call.
pub fn take_packet_drops(socket: &impl AsRawFd) -> io::Result<u32> {
    let mut statistics = libc::tpacket_stats {
        tp_packets: 0,
        tp_drops: 0,
    };
    let mut length = size_of_val(&statistics) as libc::socklen_t;
    // SAFETY: Linux writes at most `length` bytes, and any bytes make a valid `tpacket_stats`.
    let result = unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_PACKET,
            libc::PACKET_STATISTICS,
            (&raw mut statistics).cast(),
            &raw mut length,
        )
    };
    Ok(Errno::result(result).map(|_| statistics.tp_drops)?)
}
