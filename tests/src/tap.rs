//! Raw frames in and out of an interface.

use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::os::fd::AsRawFd;
use std::time::Instant;

use nix::ifaddrs::getifaddrs;
use nix::libc::{
    BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, ETH_P_ALL, PACKET_OUTGOING, SKF_AD_OFF,
    SKF_AD_PKTTYPE, SKF_AD_VLAN_TAG,
};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{bind, setsockopt, sockopt};
use socket2::{Domain, SockFilter, Socket, Type};

use crate::{DEADLINE, Netns};

const BUFFER: usize = 32 << 20;
const LONGEST_FRAME: usize = 10_000;

/// A packet socket that hears what arrives on an interface, and sends frames as they are.
#[derive(Debug)]
pub struct Tap(Socket);

impl Tap {
    /// Hears untagged frames.
    pub fn open(netns: &Netns, interface: &str) -> Self {
        Self::on_vlan(netns, interface, 0)
    }

    /// Hears the frames with this 802.1Q tag, which Linux takes off before any socket sees them.
    pub fn on_vlan(netns: &Netns, interface: &str, tag: u16) -> Self {
        let tap = netns.enter(|| {
            let every_protocol = i32::from((ETH_P_ALL as u16).to_be());
            let socket = Socket::new(Domain::PACKET, Type::RAW, Some(every_protocol.into()))?;
            socket.attach_filter(&arrivals_with(tag))?;
            setsockopt(&socket, sockopt::RcvBufForce, &BUFFER)?;
            let address = getifaddrs()?
                .filter(|entry| entry.interface_name == interface)
                .find_map(|entry| entry.address?.as_link_addr().copied());
            bind(socket.as_raw_fd(), &address.ok_or(ErrorKind::NotFound)?)?;
            std::io::Result::Ok(Self(socket))
        });
        let tap = tap.unwrap_or_else(|error| panic!("cannot tap {interface}: {error}"));
        // Until it was bound, it heard every interface.
        tap.arrived();
        tap
    }

    #[track_caller]
    pub fn send(&self, frame: &[u8]) {
        match self.0.send(frame) {
            // A veth says so when its peer's ring is full, where a cable would just lose the frame.
            Err(error) if error.raw_os_error() == Some(nix::libc::ENOBUFS) => {}
            sent => assert_eq!(sent.expect("sending a frame"), frame.len()),
        }
    }

    /// The frames that have arrived since the last call.
    pub fn arrived(&self) -> Vec<Vec<u8>> {
        std::iter::from_fn(|| self.try_receive()).collect()
    }

    /// The frames that arrive, up to and including the first that is `wanted`.
    #[track_caller]
    pub fn until(&self, what: &str, wanted: impl Fn(&[u8]) -> bool) -> Vec<Vec<u8>> {
        let (start, mut frames) = (Instant::now(), Vec::new());
        loop {
            let expired = start.elapsed() > DEADLINE;
            while let Some(frame) = self.try_receive() {
                let is_wanted = wanted(&frame);
                frames.push(frame);
                if is_wanted {
                    return frames;
                }
            }
            assert!(!expired, "waited {DEADLINE:?} for {what}");
            // However this ends, the socket is read again.
            let _ = poll(&mut [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)], 100u8);
        }
    }

    fn try_receive(&self) -> Option<Vec<u8>> {
        let mut frame = [0; LONGEST_FRAME];
        let flags = nix::sys::socket::MsgFlags::MSG_DONTWAIT;
        match nix::sys::socket::recv(self.0.as_raw_fd(), &mut frame, flags) {
            Ok(length) => Some(frame[..length].to_vec()),
            Err(nix::errno::Errno::EAGAIN) => None,
            // Said once when the interface is set down. The socket hears again when it is up.
            Err(nix::errno::Errno::ENETDOWN) => self.try_receive(),
            Err(error) => panic!("receiving a frame: {error}"),
        }
    }
}

fn arrivals_with(tag: u16) -> [SockFilter; 6] {
    let load =
        |field| SockFilter::new((BPF_LD | BPF_ABS) as u16, 0, 0, (SKF_AD_OFF + field) as u32);
    let skip_if =
        |value, equal, other| SockFilter::new((BPF_JMP | BPF_JEQ) as u16, equal, other, value);
    let keep = |bytes| SockFilter::new(BPF_RET as u16, 0, 0, bytes);
    [
        load(SKF_AD_PKTTYPE),
        skip_if(PACKET_OUTGOING.into(), 3, 0),
        load(SKF_AD_VLAN_TAG),
        skip_if(tag.into(), 0, 1),
        keep(u32::MAX),
        keep(0),
    ]
}
