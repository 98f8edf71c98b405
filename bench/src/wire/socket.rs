//! A packet socket on one link.

use std::io::IoSlice;
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::Duration;

use anyhow::{Context, Result};
use holdfast_tests::Netns;
use nix::errno::Errno;
use nix::ifaddrs::getifaddrs;
use nix::sys::socket::{
    self, AddressFamily, LinkAddr, MsgFlags, MultiHeaders, SockFlag, SockProtocol, SockType,
    sockopt,
};
use nix::sys::time::TimeVal;

use crate::workload::Flow;

const BATCH: usize = 64;
const PATIENCE: Duration = Duration::from_secs(5);

pub struct Sender(OwnedFd);

impl Sender {
    pub fn open(netns: &Netns, link: &str) -> Result<Self> {
        // With no protocol it receives nothing.
        open(netns, link, None).map(Self)
    }

    pub fn send(&self, frame: &[u8]) -> Result<()> {
        socket::send(self.0.as_raw_fd(), frame, MsgFlags::empty()).context("sending a frame")?;
        Ok(())
    }

    /// Sends the frames over and over, as fast as it can, until `stop` says so.
    pub fn flood(&self, frames: &[Vec<u8>], mut stop: impl FnMut() -> bool) -> Result<()> {
        let slices: Vec<_> = frames.iter().map(|frame| [IoSlice::new(frame)]).collect();
        let mut headers = MultiHeaders::<LinkAddr>::preallocate(BATCH, None);
        let mut next = 0;
        while !stop() {
            let batch = &slices[next..slices.len().min(next + BATCH)];
            let flags = MsgFlags::MSG_DONTWAIT;
            let sent = match socket::sendmmsg(
                self.0.as_raw_fd(),
                &mut headers,
                batch,
                [None; BATCH],
                [],
                flags,
            ) {
                Ok(results) => results.count(),
                // The other end is full, which is the aim.
                Err(Errno::ENOBUFS | Errno::EAGAIN) => 0,
                Err(error) => return Err(error).context("sending frames"),
            };
            next = (next + sent) % slices.len();
        }
        Ok(())
    }
}

pub struct Receiver(OwnedFd);

impl Receiver {
    pub fn open(netns: &Netns, link: &str) -> Result<Self> {
        let socket = open(netns, link, Some(SockProtocol::EthAll))?;
        socket::setsockopt(
            &socket,
            sockopt::ReceiveTimeout,
            &TimeVal::new(PATIENCE.as_secs() as _, 0),
        )?;
        Ok(Self(socket))
    }

    /// The next UDP frame.
    pub fn receive(&self) -> Result<Vec<u8>> {
        let mut buffer = [0; 256];
        loop {
            let length = socket::recv(self.0.as_raw_fd(), &mut buffer, MsgFlags::empty())
                .with_context(|| format!("no frame arrived within {PATIENCE:?}"))?;
            if Flow::of(&buffer[..length]).is_some() {
                return Ok(buffer[..length].into());
            }
        }
    }
}

fn open(netns: &Netns, link: &str, protocol: Option<SockProtocol>) -> Result<OwnedFd> {
    netns.enter(|| {
        let of_link = getifaddrs()?.filter(|it| it.interface_name == link);
        let address = of_link
            .filter_map(|it| it.address?.as_link_addr().copied())
            .next();
        let socket = socket::socket(
            AddressFamily::Packet,
            SockType::Raw,
            SockFlag::SOCK_CLOEXEC,
            protocol,
        )?;
        socket::bind(
            socket.as_raw_fd(),
            &address.with_context(|| format!("no link {link}"))?,
        )?;
        // Frames in flight count against this, and the router's ring should fill first.
        socket::setsockopt(&socket, sockopt::SndBufForce, &(16 << 20))?;
        Ok(socket)
    })
}
