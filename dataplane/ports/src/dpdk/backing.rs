//! Takes the interface under `net_af_packet` or `net_af_xdp` away from Linux's stack.
//!
//! Left alone, Linux would answer on it as well as on the TAP, and `net_af_packet` would receive
//! what Linux sends there. Both drivers send below tc and take their frames before it, so dropping
//! everything in tc silences Linux and nothing else.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use aya::Ebpf;
use aya::programs::xdp::XdpLink;
use aya::programs::{Xdp, XdpMode};
use nix::errno::Errno;
use rustix::net::{AddressFamily, SocketType};

use super::devargs::Family;
use super::tc::TcDrop;
use crate::error::Context;
use crate::sys::bpf::{self, os_error};
use crate::sys::interface::{Interface, Offload, WithoutOffloads};
use crate::{PortError, sys};

/// Everything is undone on drop. What a descriptor holds is undone even if the process is killed.
pub(super) struct Backing {
    pub interface: WithoutOffloads,
    original_mtu: u32,
    was_up: bool,
    _promiscuous: OwnedFd,
    _xdp_link: Option<XdpLink>,
    _tc: Option<TcDrop>,
}

impl Backing {
    pub fn claim(port: &str, interface: Interface, family: Family) -> Result<Self, PortError> {
        let ifindex = interface.index();
        let promiscuous = promiscuous(ifindex).context(port, "open a packet socket")?;
        let object = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/backing.o"));
        let mut programs = bpf::open(object).context(port, "load a tc program")?;
        // Any native XDP program on a veth stops the peer from sending GSO frames.
        let xdp_link = (family == Family::AfPacket && interface.driver() == "veth")
            .then(|| pass_in_xdp(&mut programs, ifindex))
            .transpose()
            .context(port, "attach an XDP program to turn the peer's GSO off")?;
        let tc = match TcDrop::attach(port, &interface, programs) {
            // Its XDP program already keeps the received frames from Linux.
            Err(error) if family == Family::AfXdp => {
                tracing::warn!("Linux may still send on {}: {error}", interface.name());
                None
            }
            attached => Some(attached?),
        };
        let offloads: &[_] = match family {
            Family::AfPacket => &[Offload::GRO, Offload::LRO],
            _ => &[Offload::VLAN_STRIPPING],
        };
        Ok(Self {
            original_mtu: interface.mtu().context(port, "read the MTU")?,
            was_up: interface
                .set_up(true)
                .context(port, "bring the interface up")?,
            interface: WithoutOffloads::new(interface, offloads),
            _promiscuous: promiscuous,
            _xdp_link: xdp_link,
            _tc: tc,
        })
    }
}

impl Drop for Backing {
    fn drop(&mut self) {
        // These fail only if the interface has gone.
        let _ = self.interface.set_mtu(self.original_mtu);
        let _ = self.interface.set_up(self.was_up);
    }
}

fn pass_in_xdp(programs: &mut Ebpf, ifindex: u32) -> io::Result<XdpLink> {
    let program: &mut Xdp = bpf::program(programs, "holdfast_pass");
    program.load().map_err(os_error)?;
    bpf::attach_xdp(program, ifindex, XdpMode::Driver)
}

/// Lets in multicast, and whatever MAC address the TAP is given, while the socket is open.
fn promiscuous(ifindex: u32) -> io::Result<OwnedFd> {
    let socket = sys::socket(AddressFamily::PACKET, SocketType::RAW)?;
    let membership = libc::packet_mreq {
        mr_ifindex: ifindex as _,
        mr_type: libc::PACKET_MR_PROMISC as _,
        mr_alen: 0,
        mr_address: [0; 8],
    };
    let (level, name) = (libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP);
    let (value, len) = (
        (&raw const membership).cast(),
        size_of_val(&membership) as _,
    );
    // SAFETY: the pointer and the length are those of `membership`.
    Errno::result(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, value, len) })?;
    Ok(socket)
}
