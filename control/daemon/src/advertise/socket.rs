//! One raw ICMPv6 socket for all links. Only opening it takes a capability.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{Ipv6Addr, SocketAddrV6};
use std::os::fd::{AsRawFd, OwnedFd};

use holdfast_fpm::IfIndex;
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrIn6, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use socket2::{Domain, Protocol, SockFilter, Type};
use tokio::io::{Interest, unix::AsyncFd};
use tracing::warn;

use super::message::{ADVERTISEMENT, HOP_LIMIT, SOLICITATION};

const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
const ALL_ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 2);

pub struct Packet {
    pub interface: IfIndex,
    pub source: Ipv6Addr,
    pub hop_limit: u8,
    /// From the ICMPv6 header on.
    pub bytes: Vec<u8>,
}

pub struct Socket {
    raw: socket2::Socket,
    readiness: AsyncFd<OwnedFd>,
}

/// Leaves all other ICMPv6 in Linux.
fn router_discovery_only() -> [SockFilter; 5] {
    use libc::{BPF_ABS, BPF_B, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET};
    [
        (BPF_LD | BPF_B | BPF_ABS, 0, 0),
        (BPF_JMP | BPF_JEQ, 2, SOLICITATION.into()),
        (BPF_JMP | BPF_JEQ, 1, ADVERTISEMENT.into()),
        (BPF_RET, 0, 0),
        (BPF_RET, 0, u32::MAX),
    ]
    .map(|(code, skip_if_equal, value)| SockFilter::new(code as u16, skip_if_equal, 0, value))
}

impl Socket {
    pub fn open() -> io::Result<Self> {
        let kind = Type::RAW.nonblocking();
        let raw = socket2::Socket::new(Domain::IPV6, kind, Some(Protocol::ICMPV6))?;
        raw.attach_filter(&router_discovery_only())?;
        raw.set_multicast_hops_v6(HOP_LIMIT.into())?;
        raw.set_multicast_loop_v6(false)?;
        raw.set_recv_hoplimit_v6(true)?;
        setsockopt(&raw, sockopt::Ipv6RecvPacketInfo, &true)?;
        let readiness = holdfast_linux::watch(&raw)?;
        Ok(Self { raw, readiness })
    }

    /// Linux joins the routers' group by itself only where it forwards.
    pub fn join(&self, index: IfIndex) {
        if let Err(error) = self.raw.join_multicast_v6(&ALL_ROUTERS, index.0) {
            warn!("cannot listen for router solicitations on interface {index}: {error}");
        }
    }

    pub fn leave(&self, index: IfIndex) {
        // It fails only if joining did.
        let _ = self.raw.leave_multicast_v6(&ALL_ROUTERS, index.0);
    }

    pub fn send(&self, index: IfIndex, source: Ipv6Addr, message: &[u8]) -> io::Result<()> {
        let from = libc::in6_pktinfo {
            ipi6_addr: libc::in6_addr {
                s6_addr: source.octets(),
            },
            ipi6_ifindex: index.0,
        };
        let to = SockaddrIn6::from(SocketAddrV6::new(ALL_NODES, 0, 0, index.0));
        sendmsg(
            self.raw.as_raw_fd(),
            &[IoSlice::new(message)],
            &[ControlMessage::Ipv6PacketInfo(&from)],
            MsgFlags::empty(),
            Some(&to),
        )?;
        Ok(())
    }

    pub async fn receive(&self) -> Packet {
        loop {
            let read = |_: &OwnedFd| self.try_receive();
            match self.readiness.async_io(Interest::READABLE, read).await {
                Ok(packet) => return packet,
                // A bad checksum, say, which concerns that packet alone.
                Err(_) => tokio::task::yield_now().await,
            }
        }
    }

    fn try_receive(&self) -> io::Result<Packet> {
        let mut bytes = vec![0; u16::MAX.into()];
        let mut control = nix::cmsg_space!(libc::in6_pktinfo, libc::c_int);
        let mut parts = [IoSliceMut::new(&mut bytes)];
        let (socket, flags) = (self.raw.as_raw_fd(), MsgFlags::empty());
        let message = recvmsg::<SockaddrIn6>(socket, &mut parts, Some(&mut control), flags)?;
        let (mut arrival, mut hop_limit) = (0, 0);
        for item in message.cmsgs()? {
            match item {
                ControlMessageOwned::Ipv6PacketInfo(info) => arrival = info.ipi6_ifindex,
                ControlMessageOwned::Ipv6HopLimit(limit) => hop_limit = limit as u8,
                _ => {}
            }
        }
        let source = message.address.ok_or(io::ErrorKind::InvalidData)?;
        let length = message.bytes;
        bytes.truncate(length);
        let scope = Some(source.scope_id()).filter(|&it| it != 0);
        Ok(Packet {
            interface: IfIndex(scope.unwrap_or(arrival)),
            source: source.ip(),
            hop_limit,
            bytes,
        })
    }
}
